"""The co-expression channels, against a separate regression for each gene."""

import numpy as np
import pytest
import torch

import rids_torch as rt
from rids_torch.de.estimate import estimate_effects
from rids_torch.features.coexpression import covariation
from rids_torch.training.scaled_data import standardise

REGULATORS = np.array([9, 0, 3, 4, 7, 12, 1, 10])


@pytest.fixture(scope="module", params=[4, 14], ids=["fewer samples than regulators", "more"])
def scaled(request):
    data = rt.read(rt.simulate(14, request.param, degree=2, noise=0.05, signed=True).expression)
    return standardise(data, estimate_effects(data))


@pytest.fixture(scope="module")
def coexpressed(scaled):
    return covariation(scaled, REGULATORS, torch.zeros(1, dtype=torch.float64))


def test_the_correlation_of_an_unperturbed_gene_is_pearsons(scaled, coexpressed):
    unperturbed, channel = scaled.known.all(0), coexpressed.channels(slice(None))["correlation"].numpy()
    pearson = np.corrcoef(scaled.levels.T)[:, REGULATORS]
    np.testing.assert_allclose(channel[unperturbed], pearson[unperturbed] * len(scaled.levels) ** 0.5, atol=1e-6)


@pytest.mark.parametrize(("name", "penalty"), [("partial", 1.0), ("partial_weak_ridge", 0.1)])
def test_the_ridge_leaves_the_targets_own_column_out(coexpressed, name, penalty):
    """Each coefficient is over its posterior deviation. One deviation, that of the whole design, serves all targets."""
    X, channel = coexpressed.sources.numpy().T, coexpressed.channels(slice(None))[name].numpy()
    shrunk = penalty * np.diag(np.linalg.inv(X.T @ X + penalty * np.eye(len(REGULATORS))))
    for gene, y in enumerate(coexpressed.targets.numpy()):
        others = gene != REGULATORS
        design = X[:, others]
        weights = np.linalg.solve(design.T @ design + penalty * np.eye(others.sum()), design.T @ y)
        variance = y @ (y - design @ weights) / len(y)
        error = np.sqrt(variance / penalty * shrunk * (1 - shrunk))
        np.testing.assert_allclose(channel[gene, others], weights / error[others], rtol=1e-5, atol=1e-7)
