"""The fits and the prior, against answers that were reached another way."""

import numpy as np
import pytest
from scipy import optimize, stats

from rids_torch.de.design import Design
from rids_torch.de.least_squares import fit_least_squares
from rids_torch.de.moderation import fit_variance_prior
from rids_torch.de.negative_binomial import fit_negative_binomial
from rids_torch.de.observations import Observations, sum_of_squares

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BALANCED = np.tile(np.arange(4), 3), np.repeat(np.arange(3), 4)
# One control a batch, and each of 20 perturbations in two batches of three.
UNBALANCED = np.r_[0, 0, 0, 1:21, 1:21], np.r_[0, 1, 2, np.arange(20) % 3, (np.arange(20) + 1) % 3]


def observe(condition, batch, values, exposure=None):
    conditions = tuple(((f"G{number:02}", "knockout"),) if number else () for number in condition)
    design = Design.of(conditions, tuple(map(str, batch)))
    return Observations(design, values, np.ones(values.shape), np.ones(values.shape, bool), exposure)


def design_matrix(condition, batch):
    return np.hstack([np.eye(condition.max() + 1)[condition, 1:], np.eye(batch.max() + 1)[batch]])


def test_two_groups_give_students_t():
    values = np.random.default_rng(0).normal(size=(7, 5))
    observed = observe(np.repeat([0, 1], [4, 3]), np.zeros(7, int), values)
    fit = fit_least_squares(observed)
    rss, df = sum_of_squares(observed, fit, unreplicated=False)
    expected = stats.ttest_ind(values[4:], values[:4]).statistic
    np.testing.assert_allclose(fit.statistic[1] / np.sqrt(rss / df), expected)


@pytest.mark.parametrize(("design", "slack"), [(BALANCED, 1), (UNBALANCED, 1.15)])
def test_batches_are_fitted_by_least_squares(design, slack):
    matrix, count = design_matrix(*design), design[0].max()
    values = np.random.default_rng(0).normal(size=(len(matrix), 5)) + 3 * design[1][:, None]
    observed = observe(*design, values)
    fit = fit_least_squares(observed)
    coefficients, rss, rank, _ = np.linalg.lstsq(matrix, values, rcond=None)
    np.testing.assert_allclose(fit.coefficients[1:], coefficients[:count], atol=1e-3)
    np.testing.assert_allclose(sum_of_squares(observed, fit, unreplicated=False)[0], rss, rtol=1e-4)
    assert (observed.design.residual_df(observed.informs_variance) == len(matrix) - rank).all()
    excess = fit.unscaled_se[1:, 0] / np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix))[:count])
    assert 1 - 1e-9 < excess.min() <= excess.max() < slack + 1e-9


def maximum_likelihood(matrix, counts, depth, dispersion):
    def cost(coefficients):
        mean = depth * np.exp(matrix @ coefficients)
        return -stats.nbinom.logpmf(counts, 1 / dispersion, 1 / (1 + dispersion * mean)).sum()

    return optimize.minimize(cost, np.linalg.lstsq(matrix, np.log(counts / depth), rcond=None)[0])


@pytest.mark.parametrize("design", [BALANCED, UNBALANCED])
def test_counts_are_fitted_by_maximum_likelihood(design):
    rng, matrix = np.random.default_rng(0), design_matrix(*design)
    depth = rng.uniform(0.3, 2, (len(matrix), 1))
    counts = 1 + rng.poisson(30 * depth * rng.gamma(5, 0.2, depth.shape) * (1 + design[1][:, None]))
    fit = fit_negative_binomial(observe(*design, counts / depth, depth), np.array([0.1]))
    best = maximum_likelihood(matrix, counts[:, 0], depth[:, 0], 0.1)
    np.testing.assert_allclose(fit.coefficients[1:, 0], best.x[: design[0].max()], atol=2e-3)


@pytest.mark.parametrize("perturbed", [[1, 1, 2], [30, 41, 52], [300, 410, 380]])
def test_the_statistic_of_counts_is_the_root_of_the_likelihood_ratio(perturbed):
    counts, condition = np.array([60, 75, 58, 80, *perturbed]), np.repeat([0, 1], [4, 3])
    matrix, depth = design_matrix(condition, 0 * condition), np.ones((7, 1))
    fit = fit_negative_binomial(observe(condition, 0 * condition, counts[:, None] / depth, depth), np.array([0.05]))
    gain = maximum_likelihood(matrix[:, 1:], counts, 1, 0.05).fun - maximum_likelihood(matrix, counts, 1, 0.05).fun
    assert fit.statistic[1, 0] ** 2 == pytest.approx(2 * gain, rel=1e-5)


def test_the_prior_recovers_the_distribution_of_the_variances():
    rng = np.random.default_rng(0)
    level = rng.uniform(0, 2, 20_000)
    variance = np.exp(-level)
    rss = variance * 8 / rng.chisquare(8, len(level)) * rng.chisquare(4, len(level))
    prior = fit_variance_prior(rss, np.full(len(level), 4.0), level, 0.0)
    assert prior.df == pytest.approx(8, rel=0.15)
    np.testing.assert_allclose(prior.variance, variance, rtol=0.15)
