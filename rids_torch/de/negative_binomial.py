"""Counts: a negative binomial whose mean is exposure × the batch's level × the perturbation's ratio.

Its variance is μ + φμ², with a dispersion φ that genes of like expression share. What a gene's own noise has beyond
that is a factor on the variance, as in the quasi-likelihood test of Lund and others (2012).
"""

from __future__ import annotations

import numpy as np

from rids_torch.de.moderation import smooth
from rids_torch.de.observations import Comparison, Observations, in_blocks, scatter
from rids_torch.stats import safe_divide

USUAL_DISPERSION = 0.04  # replicates that differ by a fifth; only a start
_DISPERSIONS = (1e-5, 10.0)  # from all but Poisson to more than any library shows
_ROUNDS = 3  # the trend hardly moves after the second
_TREND_VALUES, _TREND_GENES = 300_000, 1000  # more than both add nothing to a trend of some twenty points
_LEAST_DISPERSION = 1e-8  # Poisson in effect, while the formulas still divide by it
_REWEIGHTINGS = 2  # the weights depend on the fit only where depths differ


def shared_dispersion(observed: Observations, mean_count: np.ndarray, *, lean_on_others: bool) -> np.ndarray:
    """[genes], the φ at which the genes around each one's ``mean_count`` scatter as the model says."""
    dispersion, level = np.full(len(mean_count), USUAL_DISPERSION), np.log(mean_count)
    step = max(min(observed.values.size // _TREND_VALUES, len(level) // _TREND_GENES), 1)
    some = np.arange(len(level))
    if step > 1:  # evenly along the levels; their spread settles the order of genes with equal totals
        some = np.lexsort((observed.values.var(0), level.astype(np.float32)))[::step]
        observed = observed.of_genes(some)
    for _ in range(_ROUNDS):
        fit = compare_counts(observed, dispersion[some])
        squares, freedom = scatter(observed, fit, lean_on_others=lean_on_others)
        if not (told := (freedom > 0) & (squares > 0)).any():
            break
        excess = smooth(level[some][told], squares[told] / freedom[told], level)
        dispersion = (excess * (1 / mean_count + dispersion) - 1 / mean_count).clip(*_DISPERSIONS)
    return dispersion


def compare_counts(observed: Observations, dispersion: np.ndarray) -> Comparison:
    """Solve the likelihood equations by iteration. The values must be above zero."""
    return in_blocks(_compare, observed, dispersion)


def _compare(observed: Observations, dispersion: np.ndarray) -> Comparison:
    layout, values, exposure = observed.layout, observed.values, observed.exposure
    assert exposure is not None
    trust = counted = observed.weights * exposure  # and over 1 + φμ, once there is a μ
    base = safe_divide(layout.of_controls(trust * values), layout.of_controls(trust), values.mean(0))
    crowding = dispersion * exposure
    for _ in range(layout.sweeps + _REWEIGHTINGS + 1):
        seen = trust * values
        fold = safe_divide(layout.by_condition(seen), layout.by_condition(trust * base[layout.batch]), 1.0)
        base = safe_divide(layout.by_batch(seen), layout.by_batch(trust * fold[layout.condition]), base)
        expected = base[layout.batch] * fold[layout.condition]
        trust = counted / (1 + crowding * expected)
    base, fold = base * fold[0], fold / fold[0]  # only now, since a control that is held makes the sweeps crawl
    information = trust * expected  # on the logarithm of each mean
    variance = layout.variance(information)
    residuals = (values / expected - 1) * np.sqrt(information)

    unperturbed = counted * base[layout.batch]
    own = layout.by_condition(unperturbed), safe_divide(np.ones(1), layout.by_condition(information))
    control = layout.over_batches(layout.of_controls(unperturbed)), variance - own[1]
    statistic = np.zeros_like(fold)
    known = np.isfinite(variance)
    statistic[known] = _signed_root(fold[known], *(side[known] for side in (*own, *control)))
    return Comparison(base, np.log(fold), np.sqrt(variance), statistic, residuals)


def _signed_root(
    fold: np.ndarray, own: np.ndarray, own_variance: np.ndarray, control: np.ndarray, control_variance: np.ndarray
) -> np.ndarray:
    """The signed root of the likelihood ratio, which, unlike change / error, stays large when a gene is switched off.

    Each side is one negative-binomial count: ``own`` and ``control`` are their means if nothing changed, and their
    dispersions are those that give the variances of their logarithms.
    """
    own_dispersion = (own_variance - 1 / (own * fold)).clip(min=_LEAST_DISPERSION)
    control_dispersion = (control_variance - 1 / control).clip(min=_LEAST_DISPERSION)
    # The level that both share under the null solves a·m² − b·m − c = 0.
    a = own * control * (own_dispersion + control_dispersion)
    b = own * control * (fold * control_dispersion + own_dispersion) - own - control
    c = own * fold + control
    shared = (b + np.sqrt(b**2 + 4 * a * c)) / (2 * a)
    deviance = _deviance(own * fold, own * shared, own_dispersion)
    deviance += _deviance(control, control * shared, control_dispersion)
    return np.sign(fold - 1) * np.sqrt(deviance.clip(min=0))


def _deviance(count: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    overdispersed = np.log1p(dispersion * count) - np.log1p(dispersion * mean)
    return 2 * (count * np.log(count / mean) - (count + 1 / dispersion) * overdispersed)
