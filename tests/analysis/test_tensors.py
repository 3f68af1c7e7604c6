"""From a result to tensors and back, and to a new result from a network that was trained further."""

from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import torch

import rids_torch as rt

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def table():
    return rt.simulate(10, 7, degree=2, noise=0.005, signed=True).expression


@pytest.fixture(scope="module")
def result(table):
    return rt.fit(table, steps=100)


def test_tensors_turn_back_into_the_study(result, table):
    levels, clamps, weights = result.tensors(table)
    clamped = np.array([[label == gene for gene in result.genes] for label in table["perturbation"]])
    assert np.array_equal(~clamps.isnan(), clamped) and np.array_equal(weights == 0, clamped)
    assert not clamps[torch.tensor(clamped)].any()
    np.testing.assert_allclose(
        result.to_table(levels).to_numpy()[~clamped], table.iloc[:, 1:].to_numpy()[~clamped], 1e-5
    )


def test_tensors_follow_the_networks_order_of_genes(result, table):
    shuffled = table[table.columns[::-1]].assign(extra=np.linspace(1, 2, len(table)))
    torch.testing.assert_close(result.tensors(shuffled).levels, result.tensors(table).levels)


def test_a_deeper_study_of_counts_gives_the_same_levels():
    rng = np.random.default_rng(0)
    counts = pd.DataFrame(rng.poisson(rng.uniform(20, 500, 600), (6, 600))).add_prefix("G")
    labels = ["control", "control", "G1", "G1", "G2", "G2"]
    study = counts.assign(perturbation=labels)
    result = rt.fit(study, regulators=["G1", "G2"], steps=2)
    deeper = result.tensors((3 * counts).assign(perturbation=labels))
    torch.testing.assert_close(deeper.levels, result.tensors(study).levels, atol=1e-3, rtol=0)


def test_a_study_that_does_not_suit_the_network_is_refused(result, table):
    with pytest.raises(rt.InputError, match=r"lacks 1 .*G3"):
        result.tensors(table.drop(columns="G3"))
    with pytest.raises(rt.InputError, match="scale is log"):
        result.tensors(rt.read(table, scale="log"))
    with pytest.raises(rt.InputError, match=r"10 genes.*\(3, 4\)"):
        result.to_table(torch.zeros(3, 4))


def test_a_changed_network_is_saved_only_with_its_own_edges(result, table, tmp_path):
    changed = deepcopy(result)
    changed.network.double()
    changed.save(tmp_path / "wider")
    changed.network.A.data.neg_()
    with pytest.raises(rt.InputError, match="with_network"):
        changed.save(tmp_path / "run")
    changed.with_network(changed.network, table).save(tmp_path / "run")
    both = rt.load(tmp_path / "run").edges.merge(result.edges, on=["source", "target"])
    assert len(both) == result.network.weight.count_nonzero() and (both["weight_x"] * both["weight_y"] < 0).all()
    with pytest.raises(rt.InputError, match="cannot resume"):
        rt.fit(table, steps=100, out=tmp_path / "run", resume=True)


def test_a_custom_network_is_saved_with_its_response(result, table, tmp_path):
    network = rt.Network(10, rt.MonotoneSpline(4), b="shared")
    network.A.data.copy_(0.3 * result.network.weight)
    network.response.log_slopes.data.copy_(torch.linspace(1, -1, 5))
    tuned = result.with_network(network, table)
    tuned.save(tmp_path)
    tuned.report(tmp_path / "page.html")
    assert isinstance(tuned.response, rt.MonotoneSpline) and isinstance(result.response, rt.PowerLaw)
    np.testing.assert_allclose(rt.load(tmp_path).predict("G1+G2"), tuned.predict("G1+G2"), atol=1e-3)
