"""The spike-and-slab posterior, against quadrature and against a sum over every set of regulators."""

from itertools import product

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from rids_torch.features.regression.candidate_lists import CandidateLists
from rids_torch.features.regression.eigenbasis import DesignBuilder
from rids_torch.features.regression.expectation_propagation import LeadingRegression, expectation_propagation
from rids_torch.features.regression.spike_and_slab import SpikeAndSlab


def prior(slab_variance, activating=0.5):
    return SpikeAndSlab(torch.tensor(0.2), slab_variance, activating, torch.zeros(1, 0))


@pytest.mark.parametrize(
    ("precision", "precision_mean", "activating"), [(0, 0, 0.5), (3, 2, 0.5), (40, -15, 0.9), (5, 1, 0.1)]
)
def test_the_slab_against_quadrature(precision, precision_mean, activating):
    def integral(power, low=-10):
        def density(a):
            side = 2 * (activating if a > 0 else 1 - activating)
            return a**power * side * stats.norm.pdf(a, scale=0.5) * np.exp(precision_mean * a - precision * a**2 / 2)

        return integrate.quad(density, low, 10, points=[0])[0]

    mass = integral(0)
    expected = [np.log(mass), integral(1) / mass, integral(2) / mass, integral(0, low=0) / mass]
    found = prior(0.25, activating).posterior(
        *(torch.tensor(value, dtype=torch.float64) for value in (precision, precision_mean))
    )
    assert [float(value) for value in found] == pytest.approx(expected, abs=1e-7)


def test_expectation_propagation_against_every_set_of_regulators():
    rng, (targets, samples, regulators), noise = np.random.default_rng(0), (30, 8, 7), 0.3
    H = rng.standard_normal((samples, regulators))
    truth = rng.standard_normal((targets, regulators)) * (rng.random((targets, regulators)) < 0.2)
    y = truth @ H.T + noise**0.5 * rng.standard_normal((targets, samples))
    sets = np.array(list(product([0, 1], repeat=regulators)))
    likelihoods = [stats.multivariate_normal(cov=H * s @ H.T + noise * np.eye(samples)).logpdf(y) for s in sets]
    exact = special.softmax(np.array(likelihoods).T + special.logit(0.2) * sets.sum(1), axis=1) @ sets

    zero = torch.zeros(targets, regulators, dtype=torch.float64)
    covariance = noise * torch.eye(samples, dtype=torch.float64).repeat(targets, 1, 1)
    data = LeadingRegression(
        torch.tensor(H.T), CandidateLists(None, regulators), torch.tensor(y), covariance, zero[:, :1], zero, zero
    )
    logits = zero + special.logit(0.2)
    found = (expectation_propagation(data, prior(1.0), logits, zero == 0) + logits).sigmoid().numpy()
    assert np.abs(found - exact).mean() < 0.02 < np.abs(0.2 - exact).mean() / 5


def test_a_truncated_basis_keeps_inner_products_and_leads_with_the_shared_direction():
    """1,600 samples are enough for subspace iteration."""
    generator = torch.Generator().manual_seed(0)
    shared = torch.randn(1600, generator=generator)
    h = torch.randn(1600, 200, generator=generator) + shared[:, None] * torch.randn(200, generator=generator)
    centred = (h - h.mean(0)).T
    build = DesignBuilder(lambda _: (centred, centred.norm(dim=1)), torch.ones(1600), truncated=True)
    design = build(torch.zeros(1, 1), None, learning=False)
    torch.testing.assert_close(design.rotated @ design.rotated.T, centred @ centred.T, atol=1e-4, rtol=0)
    torch.testing.assert_close(design.columns(torch.tensor([3, 900])), centred[:, [3, 900]], atol=1e-6, rtol=0)
    leading = torch.linalg.svd(centred, full_matrices=False).Vh[0]
    assert abs(leading @ design.basis.vectors[:, -1]) == pytest.approx(1, abs=1e-4)
