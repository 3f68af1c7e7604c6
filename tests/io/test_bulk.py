"""Scales, depth and modes of bulk samples."""

import numpy as np
import pandas as pd
import pytest

from rids_torch.errors import InputError
from rids_torch.io.read import read
from rids_torch.simulation.simulate import simulate


def study(values, labels=None):
    labels = labels or ["control"] * 3 + [f"G{number}" for number in range(len(values) - 3)]
    return pd.DataFrame(values, index=pd.Index(labels, name="perturbation")).add_prefix("G")


def modes(data):
    return [condition[0].mode for condition in data.conditions if condition]


def test_scales():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(3, 2, 1000) * rng.lognormal(0, 0.1, (12, 1000)))
    array = rng.normal(8, 1.5, 1000) + rng.normal(0, 0.3, (12, 1000))
    cases = [
        ("counts", counts),
        ("linear", counts / 7.3),
        ("linear", counts / 7.3e6),
        ("linear", 2**array),
        ("linear", 2**array - rng.uniform(0, 40, array.shape)),
        ("log", np.log2(counts + 1)),
        ("log", np.log2((counts + 0.5) / 8)),
        ("log", array),
        ("log", array * np.log10(2)),
        ("logfc", array - array[0]),
        ("logfc", array - array[:3].mean(axis=0)),
    ]
    assert [read(study(values)).scale for _, values in cases] == [scale for scale, _ in cases]


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize(("graph", "signed"), [("er", False), ("regular", False), ("scale-free", True)])
def test_simulated_knockouts_in_any_unit(graph, signed, noise):
    table = simulate(40, 12, graph=graph, signed=signed, noise=noise).expression.set_index("perturbation")
    for unit in (1e-3, 1, 1e3):
        data = read(table * unit)
        assert (data.scale, set(modes(data))) == ("linear", {"knockout"})


def test_the_scale_can_be_given_but_must_be_possible(plain):
    table = plain.set_index("perturbation")
    assert read(table / 100, scale="log").scale == "log"
    with pytest.raises(InputError, match="cannot be a logarithm"):
        read(table, scale="log")
    with pytest.raises(InputError, match="negative values"):
        read(-table, scale="counts")
    table.iloc[2, 0] = -0.5
    assert read(table).values.min() == 0


def test_depth_is_removed_though_an_abundant_gene_responds():
    rng = np.random.default_rng(1)
    means = np.tile(rng.uniform(500, 2000, 50), (5, 1))
    means[4, 49] *= 100
    data = read(study(rng.poisson(means * np.array([[1], [3], [0.5], [2], [1]]))))
    np.testing.assert_allclose((data.values / data.values[0])[:, :49].mean(axis=1), 1, atol=0.02)


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_modes_follow_the_expression_of_the_target(scale):
    values = np.random.default_rng(2).normal(100, 2, (10, 6))
    values[np.arange(3, 10), [0, 0, 0, 1, 1, 2, 3]] = [1, 45, 55, 400, 430, 95, 30]
    labels = ["control"] * 3 + ["G0", "G0", "G0", "G1", "G1", "G2", "absent"]
    table = study(np.log2(values) if scale == "log" else values, labels)
    expected = ["knockout", "knockdown", "knockdown", "overexpression", "overexpression", "knockout", "knockout"]
    assert modes(read(table, scale=scale)) == expected
    assert modes(read(table.iloc[::-1, ::-1], scale=scale)) == expected[::-1]


@pytest.mark.parametrize(("level", "mode"), [(0, "knockout"), (0.5, "knockdown")])
def test_noisy_replicates_share_a_mode(level, mode):
    means = np.vstack([np.ones((3, 20)), np.repeat(1 - (1 - level) * np.eye(20), 3, axis=0)])
    values = np.random.default_rng(3).normal(means, 0.12).clip(min=0)
    assert set(modes(read(study(values, ["control"] * 3 + [f"G{row // 3}" for row in range(60)])))) == {mode}


def test_a_mode_column_comes_before_the_option(plain):
    data = read(plain.assign(mode=["none", "", "KD", "", "ko+CRISPRa", None]), mode="overexpression")
    assert modes(data) == ["knockdown", "overexpression", "knockout", "overexpression"]
    assert data.conditions[4][1] == ("modE", "overexpression")
    with pytest.raises(InputError, match="mode of STAT1 is 'gone'"):
        read(plain.assign(mode="gone"))


def test_a_series_of_doses_is_not_taken_for_knockouts():
    rng, doses = np.random.default_rng(0), np.linspace(0.25, 2, 15)
    table = pd.DataFrame(1 + 0.02 * rng.standard_normal((20, 6)), columns=list("ABCDEF"))
    table.loc[5:, "A"] = doses
    modes = [c[0].mode for c in read(table.assign(perturbation=["control"] * 5 + ["A"] * 15)).conditions[5:]]
    assert modes == ["knockdown"] * 10 + ["overexpression"] * 5
