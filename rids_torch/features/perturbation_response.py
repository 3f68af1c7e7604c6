"""What the perturbation of a regulator says about its targets: the soft form of the paper's zero set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit

from rids_torch.data.dataset import perturbed_mask
from rids_torch.de.estimate import Effects
from rids_torch.stats import safe_divide
from rids_torch.training.scaled_data import ScaledData

_DOSE = {"knockout": -1.0, "knockdown": -0.35, "overexpression": 0.6}  # the expected effect, beside a knockout's
_EVEN = 10  # responding genes of both signs that a regulator's lean starts from
_SHARPEST = 12  # the most that the 99th percentile of the z-scores may be
_TAILS = 4  # degrees of freedom of the Student law that a z-score follows
_RESPONDING = 0.05  # the share of genes that are expected to respond, before the data are seen
_SIGNATURES, _PERTURBATIONS_A_SIGNATURE = 2, 8  # such as slow growth and stress; fewer perturbations cannot show them


@dataclass(frozen=True, eq=False)
class PerturbationResponse:
    """How each gene followed each regulator that was perturbed.

    Attributes:
        columns: the positions of those regulators among all.
        planes: each [genes, columns], positive for activation and NaN where nothing was seen. ``response`` is in
            standard errors; ``perturbation_response`` says what the others are.
        width: how many times wider the response of a gene that responds is spread than that of the others.
        lean: [columns], from −1 for a regulator that only represses to 1 for one that only activates.
        sharpness: what divides the response, where it is indirect effects and not noise that it must stand out from.
    """

    columns: np.ndarray
    planes: dict[str, np.ndarray]
    width: float
    lean: np.ndarray
    sharpness: float

    def plane(self, name: str, rows: slice, regulators: int) -> np.ndarray:
        """[rows, regulators], zero where nothing is known."""
        return self._widened(self.planes[name][rows], regulators)

    def evidence(self, rows: slice, regulators: int) -> np.ndarray:
        """[rows, regulators]: the log Bayes factor that the gene responds."""
        z = self.planes["response"][rows] / self.sharpness
        return self._widened(_log_bayes_factor(z, self.width) + np.log1p(self.lean * np.tanh(z)), regulators)

    def usual(self, regulators: int) -> np.ndarray:
        """[regulators], the root mean square of each one's responses, and no less than noise gives."""
        squares = np.nan_to_num(self.planes["response"]) ** 2
        return self._widened(np.sqrt(squares.mean(0))[None], regulators)[0].clip(min=1)

    def _widened(self, values: np.ndarray, regulators: int) -> np.ndarray:
        wide = np.zeros((len(values), regulators), np.float32)
        wide[:, self.columns] = np.nan_to_num(values)
        return wide


def perturbation_response(effects: Effects, scaled: ScaledData, regulators: np.ndarray) -> PerturbationResponse:
    """Pool, for each regulator, every effect of perturbing it. Doses only weigh one perturbation against another."""
    doses = _doses(effects, [scaled.genes[gene] for gene in regulators])
    columns = np.unique(doses.nonzero()[0])
    doses = doses[columns]
    z, log2fc = (np.full(scaled.contrasts.change.shape, np.nan, np.float32) for _ in range(2))
    z[:, : scaled.measured], log2fc[:, : scaled.measured] = effects.statistic, effects.log2fc
    z[perturbed_mask(effects.conditions, scaled.genes)] = np.nan
    seen = (~np.isnan(z)).astype(np.float32)
    information = doses.power(2) @ seen
    z = np.nan_to_num(z)

    def in_errors(values: np.ndarray, weights: sparse.csr_array = doses) -> np.ndarray:
        return safe_divide(weights @ values, np.sqrt(weights.power(2) @ seen), np.nan).T.astype(np.float32)

    def averaged(values: np.ndarray) -> np.ndarray:
        signed = doses.multiply(abs(doses)) @ (np.nan_to_num(values) * seen)
        return safe_divide(signed, information, np.nan).T.astype(np.float32)

    response, fold_change = in_errors(z), averaged(log2fc)
    planes = {
        "response": response,
        "response_specific": in_errors(z - _shared_part(z)),  # without what many mutants have in common
        "response_confirmed": in_errors(z, _but_the_surest(doses)),  # by the regulator's other perturbations
        "response_size": averaged(scaled.contrasts.change),  # as a share of the gene's range
        "fold_change": fold_change / _high(fold_change),
    }
    sharpness = max(1, _high(response) / _SHARPEST)
    width = _width(response[~np.isnan(response)] / sharpness)
    chance = expit(_log_bayes_factor(response / sharpness, width) + np.log(_RESPONDING))
    responding = np.nan_to_num(np.sign(response) * chance)
    return PerturbationResponse(
        columns, planes, width, responding.sum(0) / (np.abs(responding).sum(0) + _EVEN), sharpness
    )


def _doses(effects: Effects, regulators: list[str]) -> sparse.csr_array:
    """[regulators, perturbations]: the signed effect to expect, in standard errors. A combination shares it out."""
    column = {gene: place for place, gene in enumerate(regulators)}
    doses = sparse.lil_array((len(regulators), len(effects.conditions)), dtype=np.float32)
    for row, condition in enumerate(effects.conditions):
        for gene, mode in condition:
            if gene in column:
                doses[column[gene], row] = _DOSE[mode] / effects.error[row] / len(condition)
    return doses.tocsr()


def _but_the_surest(doses: sparse.csr_array) -> sparse.csr_array:
    """Perturbations that are as sure as one another all stay, so that their order cannot matter."""
    rest = doses.copy()
    for row in np.split(rest.data, rest.indptr[1:-1]) if rest.nnz else ():
        surest = np.abs(row) >= 0.99 * np.abs(row).max()
        row[surest & (surest.sum() == 1)] = 0
    return rest


def _shared_part(z: np.ndarray) -> np.ndarray:
    """The leading components of [perturbations, genes], once the largest values are tamed."""
    count = min(_SIGNATURES, len(z) // _PERTURBATIONS_A_SIGNATURE)
    if not count:
        return np.zeros_like(z)
    tamed = 3 * np.arcsinh(z / 3)
    leading = np.linalg.eigh((tamed @ tamed.T).astype(float))[1][:, -count:].astype(np.float32)
    return leading @ (leading.T @ tamed)


def _high(values: np.ndarray) -> float:
    """The 99th percentile of the sizes."""
    sizes = np.abs(values[~np.isnan(values)])
    return (float(np.quantile(sizes, 0.99)) if len(sizes) else 0.0) or 1.0


def _log_bayes_factor(z: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    return (_TAILS + 1) / 2 * (np.log1p(z**2 / _TAILS) - np.log1p((z / width) ** 2 / _TAILS)) - np.log(width)


def _width(z: np.ndarray) -> float:
    """The most likely width in a mixture of responding and unmoved genes."""
    widths, shares = np.geomspace(3, 200, 40), np.geomspace(0.005, 0.16, 11)
    if not len(z):
        return float(widths[0])
    ordered = np.sort(np.abs(z))
    sample = ordered[((np.arange(2000) + 0.5) / 2000 * len(ordered)).astype(int)]
    ratios = np.exp(_log_bayes_factor(sample, widths[:, None]))
    likelihood = np.log1p(shares[:, None, None] * (ratios - 1)).sum(2).max(0)
    return float(widths[likelihood.argmax()])
