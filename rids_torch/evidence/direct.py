"""What the perturbation of a regulator says about its targets: the soft form of the paper's zero set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit

from rids_torch.evidence.effects.estimate import Effects
from rids_torch.study.dataset import held

_DOSE = {"knockout": -1.0, "knockdown": -0.35, "overexpression": 0.6}  # the expected effect, beside a knockout's
_EVEN = 10  # responding genes of both signs that a regulator's lean starts from
_SHARPEST = 12  # the most that the 99th percentile of the z-scores may be
_TAILS = 4  # degrees of freedom of the Student law that a z-score follows


@dataclass(frozen=True, eq=False)
class DirectResponse:
    """How each gene followed each regulator that was perturbed.

    Attributes:
        columns: the positions of those regulators among all.
        z: [genes, columns], in standard errors; positive for activation, NaN where nothing was seen.
        width: how many times wider the z of a responding gene is spread than that of the others.
        lean: [columns], from −1 for a regulator that only represses to 1 for one that only activates.
    """

    columns: np.ndarray
    z: np.ndarray
    width: float
    lean: np.ndarray

    def evidence(self, rows: slice, regulators: int) -> np.ndarray:
        """[rows, regulators]: the log Bayes factor that the gene responds; zero where nothing is known."""
        z = self.z[rows]
        evidence = np.zeros((len(z), regulators))
        evidence[:, self.columns] = np.nan_to_num(_log_bayes_factor(z, self.width) + np.log1p(self.lean * np.tanh(z)))
        return evidence


def direct_response(effects: Effects, genes: tuple[str, ...], regulators: np.ndarray) -> DirectResponse:
    """Pool, for each regulator, every effect of perturbing it. Doses only weigh one perturbation against another."""
    column = {genes[gene]: place for place, gene in enumerate(regulators)}
    z = np.full((len(effects.conditions), len(genes)), np.nan)
    z[:, : len(effects.control)] = effects.statistic
    z[held(effects.conditions, genes)] = np.nan
    doses = sparse.lil_array((len(regulators), len(z)))
    for row, condition in enumerate(effects.conditions):
        for gene, mode in condition:
            if gene in column:
                doses[column[gene], row] = _DOSE[mode] / effects.error[row] / len(condition)
    columns = np.unique(doses.nonzero()[0])
    doses = doses.tocsr()[columns]
    information = doses.power(2) @ (1.0 - np.isnan(z))
    pooled = (doses @ np.nan_to_num(z) / np.sqrt(np.where(information > 0, information, np.nan))).T
    # Where measurements are very clean, it is indirect effects and not noise that a direct one must stand out from.
    seen = ~np.isnan(pooled)
    pooled /= max(1, np.quantile(np.abs(pooled[seen]), 0.99) / _SHARPEST) if seen.any() else 1
    width = _width(pooled[seen])
    responding = np.nan_to_num(np.sign(pooled) * expit(_log_bayes_factor(pooled, width) - 3))
    return DirectResponse(columns, pooled, width, responding.sum(0) / (np.abs(responding).sum(0) + _EVEN))


def _log_bayes_factor(z: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    return (_TAILS + 1) / 2 * (np.log1p(z**2 / _TAILS) - np.log1p((z / width) ** 2 / _TAILS)) - np.log(width)


def _width(z: np.ndarray) -> float:
    """The most likely width in a mixture of responding and unmoved genes."""
    widths, shares = np.geomspace(3, 200, 40), np.geomspace(0.005, 0.16, 11)
    if not len(z):
        return float(widths[0])
    sample = np.quantile(np.abs(z), (np.arange(2000) + 0.5) / 2000)
    ratios = np.exp(_log_bayes_factor(sample, widths[:, None]))
    likelihood = np.log1p(shares[:, None, None] * (ratios - 1)).sum(2).max(0)
    return float(widths[likelihood.argmax()])
