"""Weighted least squares with covariates, and the check that such a design can be estimated.

The condition factor may have thousands of levels, so it is absorbed: by the Frisch–Waugh–Lovell theorem, the other
coefficients follow from values and covariates that are centred within each condition.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.de.design import Design
from rids_torch.errors import InputError
from rids_torch.sheet.schema import model_matrix
from rids_torch.stats import group_sums, safe_divide

_COLLINEAR = 1e-7  # of a column's length: what may be left of it after the others are projected out, as in R's lm
_RIDGE = 1e-10  # of the total weight; it keeps the equations solvable for a gene whose missing values leave a gap
_UNKNOWN = 1e6  # times the variance without covariates, from which an effect counts as not estimable


class CovariateFit:
    """The normal equations of value = batch + condition + covariates, for fixed weights [samples, genes]."""

    def __init__(self, design: Design, weights: np.ndarray) -> None:
        self.design, self.weights = design, weights
        self.columns = np.hstack([np.eye(len(design.batches))[design.batch][:, 1:], design.covariates])  # [samples, k]
        self.totals = design.sum_by_condition(weights)  # [conditions, genes]
        weighted = weights[:, :, None] * self.columns[:, None]  # [samples, genes, k]
        sums = design.sum_by_condition(weighted.reshape(len(weights), -1)).reshape(*self.totals.shape, -1)
        self.means = safe_divide(sums, self.totals[:, :, None])  # [conditions, genes, k]
        gram = weighted.transpose(1, 2, 0) @ self.columns - sums.transpose(1, 2, 0) @ self.means.transpose(1, 0, 2)
        ridge = _RIDGE * (weights.sum(0) + _RIDGE)[:, None, None] * np.eye(self.columns.shape[1])
        self.inverse = np.linalg.inv(gram + ridge)  # [genes, k, k]

    def solve(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the baselines [batches, genes], the conditions' coefficients, and the covariates' [k, genes]."""
        design, n_batches = self.design, len(self.design.batches)
        level = safe_divide(design.sum_by_condition(self.weights * values), self.totals)
        centred = self.weights * (values - level[design.condition])
        slopes = np.einsum("gkl,lg->kg", self.inverse, self.columns.T @ centred)
        level -= np.einsum("cgk,kg->cg", self.means, slopes)
        baseline = level[0] + np.vstack([np.zeros(values.shape[1]), slopes[: n_batches - 1]])
        return baseline, level - level[0], slopes[n_batches - 1 :]

    def contrast_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the variances of the conditions' coefficients, and of the interactions."""
        conditions = np.arange(len(self.totals))
        return self._variance(conditions, 0 * conditions), self._variance(*self.design.interactions)

    def epistasis_variance(self) -> np.ndarray:
        """Return the variance of pair − first − second + control for the design's ``pairs``, [pairs, genes]."""
        pair, first, second = self.design.pairs
        sampling = safe_divide(np.ones(1), self.totals, np.inf)
        plain = sampling[pair] + sampling[first] + sampling[second] + sampling[0]
        return self._adjusted(plain, self.means[pair] - self.means[first] - self.means[second] + self.means[0])

    def _variance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the variance of the differences between pairs of conditions, [pairs, genes]; infinite if unknown."""
        sampling = safe_divide(np.ones(1), self.totals, np.inf)
        variance = self._adjusted(sampling[first] + sampling[second], self.means[first] - self.means[second])
        return np.where((first != second)[:, None], variance, np.inf)

    def _adjusted(self, plain: np.ndarray, imbalance: np.ndarray) -> np.ndarray:
        """Add to the ``plain`` variance of contrasts what their ``imbalance`` in the other columns costs."""
        gap = imbalance.transpose(1, 0, 2)  # [genes, contrasts, k]
        added = ((gap @ self.inverse) * gap).sum(2).T
        return np.where(added < _UNKNOWN * plain, plain + added, np.inf)


def estimable_covariates(annotations: pd.DataFrame, design: Design) -> np.ndarray:
    """Return the covariates' centred model matrix, [samples, k], without the columns that others determine.

    Raises:
        InputError: if a covariate cannot be told apart from a perturbation.
    """
    matrix = model_matrix(annotations)
    columns = matrix.to_numpy(dtype=float)
    batches = np.eye(len(design.batches))[design.batch]
    needed = _independent(columns, given=batches)
    within = _independent(_centred(columns * needed, design), given=_centred(batches, design))
    if (confounded := needed & ~within).any():
        names = ", ".join(dict.fromkeys(str(name).split(" (")[0] for name in matrix.columns[confounded]))
        raise InputError(
            f"the design cannot be estimated: the column {names} is confounded with the perturbation, alone or with "
            "the other columns, so their effects cannot be told apart; leave it out, or give it to --unit if it names "
            "clones or animals that each have one genotype"
        )
    return (columns - columns.mean(0))[:, needed]


def _centred(columns: np.ndarray, design: Design) -> np.ndarray:
    count = len(design.conditions)
    sizes = np.bincount(design.condition, minlength=count)[:, None]
    return columns - safe_divide(group_sums(columns, design.condition, count), sizes)[design.condition]


def _independent(columns: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Mask the columns that are no linear combination of ``given`` and of earlier ones, by Gram–Schmidt."""
    basis, kept = np.empty((len(columns), 0)), []
    for column in np.hstack([given, columns]).T:
        rest = column - basis @ (basis.T @ column)
        kept.append(np.linalg.norm(rest) > _COLLINEAR * max(float(np.linalg.norm(column)), 1))
        if kept[-1]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.array(kept[given.shape[1] :], dtype=bool)
