"""Likelihood ratio tests between groups of samples, each treated as one negative binomial count.

The statistics are signed roots, and so standard normal under the null hypothesis. Unlike Wald statistics, they stay
large when a gene is switched off.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_MIN_DISPERSION = 1e-8  # Poisson in effect, while the formulas still divide by it
_MAX_NEWTON_STEPS = 40  # far more than the handful that even a gene that is switched off takes
_CONVERGED = 1e-6  # a relative step of Newton's method, which leaves an error of about its square
_MAX_LOG_CHANGE = np.log(1e12)  # of a mean; beyond that, little but rounding is left of it


class Group(NamedTuple):
    """The summed count of a group of samples, and its dispersion. Both are [conditions, genes]."""

    total: np.ndarray
    dispersion: np.ndarray

    @staticmethod
    def of(total: np.ndarray, log_variance: np.ndarray, known: np.ndarray) -> Group:
        """Choose the dispersion that gives log(total) this variance. What is not ``known`` gets a harmless value."""
        total = np.where(known & (total > 0), total, 1)
        return Group(total, (np.where(known, log_variance, 0) - 1 / total).clip(min=_MIN_DISPERSION))

    def rows(self, rows: np.ndarray) -> Group:
        return Group(self.total[rows], self.dispersion[rows])

    def deviance(self, mean: np.ndarray) -> np.ndarray:
        """Return the unit deviance of the negative binomial."""
        overdispersed = np.log1p(self.dispersion * self.total) - np.log1p(self.dispersion * mean)
        return 2 * (self.total * np.log(self.total / mean) - (self.total + 1 / self.dispersion) * overdispersed)


def ratio_statistic(fold: np.ndarray, perturbed: Group, control: Group) -> np.ndarray:
    """Test whether the ``fold`` change between two groups is 1."""
    unchanged = perturbed.total / fold
    # The level that both share under the null solves a·m² − b·m − c = 0.
    product = unchanged * control.total
    a = product * (perturbed.dispersion + control.dispersion)
    b = product * (fold * control.dispersion + perturbed.dispersion) - unchanged - control.total
    shared = (b + np.sqrt(b**2 + 4 * a * (perturbed.total + control.total))) / (2 * a)
    deviance = perturbed.deviance(unchanged * shared) + control.deviance(control.total * shared)
    return np.sign(fold - 1) * np.sqrt(deviance.clip(min=0))


def interaction_statistic(ratio: np.ndarray, *groups: Group) -> np.ndarray:
    """Test whether the ``ratio`` of two fold changes is 1.

    ``groups`` are the perturbed and the control of the first fold change, and then those of the second. Under the null,
    their scores (y − m) / (1 + φm) are one Lagrange multiplier up to sign, which is found by Newton's method.
    """
    signs = [sign * np.where(ratio > 1, 1, -1) for sign in (1, -1, -1, 1)]  # +1 where the null lowers the mean
    pairs = list(zip(signs, groups, strict=True))

    def means(multiplier: np.ndarray) -> list[np.ndarray]:
        return [(group.total - s * multiplier) / (1 + s * multiplier * group.dispersion) for s, group in pairs]

    # The multiplier is limit × (1 − exp(−u)). What it removes from the log ratio is concave in u, so Newton's steps
    # rise to the solution and never pass it.
    limit = np.minimum.reduce([np.where(s > 0, group.total, 1 / group.dispersion) for s, group in pairs])
    u, multiplier, target = np.zeros_like(ratio), np.zeros_like(ratio), np.abs(np.log(ratio))
    for _ in range(_MAX_NEWTON_STEPS):
        removed, slope = np.zeros((2, *ratio.shape))
        for (s, group), mean in zip(pairs, means(multiplier), strict=True):
            removed += s * np.log(group.total / mean)
            slope += (1 / mean + group.dispersion) / (1 + s * multiplier * group.dispersion)
        previous, u = u, np.minimum(u + (target - removed) / (slope * (limit - multiplier)), _MAX_LOG_CHANGE)
        multiplier = -limit * np.expm1(-u)
        if (u - previous <= _CONVERGED * u).all():
            break
    deviance = np.sum([group.deviance(mean) for group, mean in zip(groups, means(multiplier), strict=True)], axis=0)
    return np.sign(ratio - 1) * np.sqrt(deviance.clip(min=0))
