"""Predictions and the held-out error, against the simulator."""

from itertools import pairwise

import numpy as np
import pytest
import torch

import rids_torch as rt
from rids_torch.nn.stability import HIGHEST_LOOP_GAIN, loop_gain, stabilise


def relative_error(study, result, knockouts):
    """Return the squared error over the unclamped genes, relative to that of no change."""
    indices = [tuple(study.genes.index(gene) for gene in genes) for genes in knockouts]
    control, *true = study.system.steady_states([(), *indices])
    predicted, free = result.predict("+".join(genes) for genes in knockouts), np.array(true) > 0
    assert all(predicted.attrs["settled"]) and not predicted.to_numpy()[~free].any()
    return ((predicted.to_numpy() - true)[free] ** 2).mean() / ((control - true)[free] ** 2).mean()


def test_double_knockouts(study, result):
    assert relative_error(study, result, list(pairwise(study.expression["perturbation"][1:]))) < 0.02


def test_knockouts_of_genes_that_were_never_perturbed(study, result):
    untried = sorted(set(study.genes) - set(study.expression["perturbation"]))
    assert relative_error(study, result, [(gene,) for gene in untried]) < 0.7


def test_amounts_are_in_the_units_of_the_input(study, result):
    gene, other = study.expression["perturbation"][1:3]
    control = study.expression.iloc[0, 1:].astype(float)
    table = result.predict([f"{gene}=1x", f"{gene}=0.2x", f"{gene}=0.3+{other}=2x", gene])
    assert table.iloc[0].to_numpy() == pytest.approx(control.to_numpy(), abs=0.01)
    assert table[gene].tolist() == pytest.approx([control[gene], 0.2 * control[gene], 0.3, 0], abs=0.01)
    assert table[other].iloc[2] == pytest.approx(2 * control[other], abs=0.02)
    partial, whole = ((table.iloc[row] - control).drop(gene).abs().sum() for row in (1, 3))
    assert 0.1 * whole < partial < whole


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ("G99", "none of the run's 40 genes"),
        ("G1=half", "write an amount"),
        ("G1=-1x", "zero or more"),
        ("", "a label"),
    ],
)
def test_a_bad_label_is_refused(result, label, message):
    with pytest.raises(rt.InputError, match=message):
        result.predict(label)


def test_a_system_that_diverges_is_flagged(study, fit_small):
    result = fit_small(study.expression, response="linear", chunk=40, steps=2)
    result.network.A.data.fill_(1)
    with pytest.warns(UserWarning, match="did not settle under G1"):
        table = result.predict("G1")
    assert table.attrs["settled"] == [False] and table.isna().all(axis=None)


@pytest.mark.filterwarnings("ignore:held-out")
def test_the_held_out_error_separates_signal_from_noise(study):
    found = rt.fit(study.expression, holdout=True, device="cpu").info["holdout"]
    assert found["conditions"] == 5 and found["error"] < found["no_change"]
    noisy = rt.simulate(40, 25, degree=3, noise=0.3, signed=True).expression
    found = rt.fit(noisy, holdout=True, device="cpu", scale="linear").info["holdout"]
    assert found["error"] == pytest.approx(found["no_change"], rel=0.1)


def test_the_loop_gain_is_the_spectral_radius_and_damping_scales_it():
    network, state = rt.Network(12, rt.Linear()).double(), torch.ones(12, dtype=torch.float64)
    network.A.data.copy_(torch.randn(12, 12, generator=torch.Generator().manual_seed(0)))
    radius, production = torch.linalg.eigvals(network.weight).abs().max().item(), network(state)
    assert loop_gain(network, state) == pytest.approx(radius, rel=0.03)
    assert stabilise(network, state) == pytest.approx(radius, rel=0.03)
    assert loop_gain(network, state) == pytest.approx(HIGHEST_LOOP_GAIN)
    assert torch.allclose(network(state), production)
    network.gain /= 2
    assert stabilise(network, state) == pytest.approx(HIGHEST_LOOP_GAIN / 2)
    assert loop_gain(network, state) == pytest.approx(HIGHEST_LOOP_GAIN / 2)
