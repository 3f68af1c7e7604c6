"""Each gene's response to the perturbation of each regulator: the soft form of the paper's zero set."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit

from rids_torch.de.estimate import Effects
from rids_torch.eigenvectors import leading_directions
from rids_torch.features.regression.candidate_lists import CandidateLists
from rids_torch.runtime.parallel import by_columns, column_runs, joined, parallel_results
from rids_torch.sheet.conditions import perturbed_mask
from rids_torch.stats import safe_divide
from rids_torch.training.scaled_data import ScaledData

# Rules of thumb.
# The expected effect, relative to a knockout's. A protein that is switched on or off acts as its gene would.
_DOSE = {"knockout": -1.0, "knockdown": -0.35, "overexpression": 0.6, "activation": 0.6, "inhibition": -1.0}
_SIGN_PSEUDOCOUNT = 10  # responding genes, half of each sign, that shrink a regulator's sign balance toward zero
_MAX_PERCENTILE_99 = 12  # of |z|; larger z-scores are scaled down to it
_DEGREES_OF_FREEDOM = 4  # of the Student's t distribution that a z-score is taken to follow
_RESPONDING = 0.05  # the prior odds that a gene responds
_SHARED_COMPONENTS = 2  # responses that many perturbations share, such as slow growth and stress
_PERTURBATIONS_PER_COMPONENT = 8  # fewer cannot show one

_CHANNELS = (
    "response",
    "response_specific",  # without what many mutants have in common
    "response_confirmed",  # by the regulator's other perturbations
    "response_size",  # as a share of the gene's range
    "fold_change",
)


@dataclass(frozen=True, eq=False)
class PerturbationResponse:
    """How each gene responded to each regulator that was perturbed.

    Attributes:
        columns: the indices of those regulators among all.
        z: [genes, columns], positive for activation and NaN where nothing was observed.
        width: the scale of a responding gene's z-score, as a multiple of that of the other genes.
        sign_balance: [columns], from −1 for a regulator that only represses to 1 for one that only activates.
        inflation: divides the z-scores where they must stand out from indirect effects rather than from noise.
        specific_squares: [columns], the sum of squares of the channel ``response_specific``.
        pooled: gives the other channels, which would take gigabytes for all genes of a screen.
        large_fold_change: the unit of the channel ``fold_change``.
    """

    columns: np.ndarray
    z: np.ndarray
    width: float
    sign_balance: np.ndarray
    inflation: float
    specific_squares: np.ndarray
    pooled: PooledEffects
    large_fold_change: float

    def channels(self, rows: slice, regulators: int) -> dict[str, np.ndarray]:
        """Return each channel as [rows, regulators], zero where nothing is known.

        ``classifier/feature_table.py`` describes them.
        """
        channels = {"response": self.z[rows]} | self.pooled.channels(rows, _CHANNELS[1:])
        channels["fold_change"] /= self.large_fold_change
        return {name: self._to_all_regulators(values, regulators) for name, values in channels.items()}

    def log_bayes_factor(self, rows: slice, lists: CandidateLists) -> np.ndarray:
        """Return the log Bayes factor that each gene responds to its listed regulators, [rows, list]."""
        column = np.full(lists.regulators, -1)
        column[self.columns] = np.arange(len(self.columns))
        listed = column[None] if lists.columns is None else column[lists.columns.cpu().numpy()]
        padded = np.pad(self.z[rows], [(0, 0), (0, 1)], constant_values=np.nan)
        z, balance = np.take_along_axis(padded, listed, 1) / self.inflation, np.append(self.sign_balance, 0)[listed]
        return np.nan_to_num(_log_bayes_factor(z, self.width) + np.log1p(balance * np.tanh(z))).astype(np.float32)

    def rms_response(self, regulators: int) -> np.ndarray:
        """Return the root mean square of each regulator's z-scores, [regulators], and at least the 1 of noise."""
        squares = by_columns(lambda z: np.square(np.nan_to_num(z)).mean(0), self.z)
        return self._to_all_regulators(np.sqrt(squares)[None], regulators)[0].clip(min=1)

    def _to_all_regulators(self, values: np.ndarray, regulators: int) -> np.ndarray:
        if len(self.columns) == regulators:
            return _zero_filled(values)
        full = np.zeros((len(values), regulators), np.float32)
        full[:, self.columns] = _zero_filled(values)
        return full


class PooledEffects:
    """The effects of all perturbations of each regulator, pooled by Stouffer's weighted z-score method.

    Args:
        doses: [regulators, perturbations]. They only weigh one perturbation against another.
    """

    def __init__(self, effects: Effects, scaled: ScaledData, doses: sparse.csr_array) -> None:
        self._effects, self._change = effects, scaled.contrasts.change
        self._targets = sparse.csc_array(perturbed_mask(effects.conditions, scaled.genes))
        self._doses, self._others = doses, _without_strongest(doses)
        self._shared, self._loadings = _shared_components(self._z, self._change.shape)

    def channels(self, genes: slice, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Return the named channels, each [genes, regulators], with NaN where nothing was observed."""
        z, doses, others = self._z(genes), self._doses, self._others
        observed, z = (~np.isnan(z)).astype(np.float32), _zero_filled(z)
        information, signed_squares = doses.power(2) @ observed, doses.multiply(abs(doses))
        totals_and_weights = {
            "response": lambda: (doses @ z, np.sqrt(information)),
            "response_specific": lambda: (doses @ (z - self._shared @ self._loadings[:, genes]), np.sqrt(information)),
            "response_confirmed": lambda: (others @ z, np.sqrt(others.power(2) @ observed)),
            "response_size": lambda: (signed_squares @ (_zero_filled(self._change[:, genes]) * observed), information),
            "fold_change": lambda: (
                signed_squares @ (_zero_filled(self._of(self._effects.log2fc, genes)) * observed),
                information,
            ),
        }
        return {name: safe_divide(*totals_and_weights[name](), np.nan).astype(np.float32).T for name in names}

    def _z(self, genes: slice) -> np.ndarray:
        """Return the z-scores, [perturbations, genes], with NaN for a perturbation's own targets."""
        z = self._of(self._effects.statistic, genes)
        z[self._targets[:, genes].nonzero()] = np.nan
        return z

    def _of(self, measured: np.ndarray, genes: slice) -> np.ndarray:
        """Copy some columns of an array of effects, with NaN for the genes that were not measured."""
        values = np.full(self._change[:, genes].shape, np.nan, np.float32)
        measured_part = measured[:, genes]
        values[:, : measured_part.shape[1]] = measured_part
        return values


def _zero_filled(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), 0, values)


def perturbation_response(effects: Effects, scaled: ScaledData, regulators: np.ndarray) -> PerturbationResponse:
    """Pool the effects of each regulator's perturbations, and estimate how responses differ from noise."""
    doses = _doses(effects, [scaled.genes[gene] for gene in regulators])
    columns = np.unique(doses.nonzero()[0])
    pooled = PooledEffects(effects, scaled, doses[columns])
    runs = column_runs(scaled.contrasts.change.shape)
    specific_squares = np.zeros(len(columns), np.float32)

    def of_genes(genes: slice) -> tuple[np.ndarray, ...]:
        z, fold_change, specific = pooled.channels(genes, ["response", "fold_change", "response_specific"]).values()
        return z, np.abs(fold_change), np.square(_zero_filled(specific)).sum(0)

    response, fold_changes = (np.empty((len(scaled.genes), len(columns)), np.float32) for _ in range(2))
    for genes, results in zip(runs, parallel_results(of_genes, runs), strict=True):
        response[genes], fold_changes[genes], squares = results
        specific_squares += squares
    large_fold_change = _percentile_99(_sorted(fold_changes))
    sizes = _sorted(np.abs(response, out=fold_changes))
    inflation = max(1, _percentile_99(sizes) / _MAX_PERCENTILE_99)
    width = _fit_width(sizes, inflation)

    def sign_balance(z: np.ndarray) -> np.ndarray:
        probability = expit(_log_bayes_factor(z / inflation, width) + np.log(_RESPONDING))
        responding = np.nan_to_num(np.sign(z) * probability)
        return responding.sum(0) / (np.abs(responding).sum(0) + _SIGN_PSEUDOCOUNT)

    balance = by_columns(sign_balance, response)
    return PerturbationResponse(
        columns, response, width, balance, inflation, specific_squares, pooled, large_fold_change
    )


def _doses(effects: Effects, regulators: list[str]) -> sparse.csr_array:
    """Return the expected signed effects, [regulators, perturbations], in standard errors. A combination splits it."""
    column = {gene: index for index, gene in enumerate(regulators)}
    doses = sparse.lil_array((len(regulators), len(effects.conditions)), dtype=np.float32)
    for row, condition in enumerate(effects.conditions):
        for gene, mode in condition:
            if gene in column:
                doses[column[gene], row] = _DOSE[mode] / effects.error[row] / len(condition)
    return doses.tocsr()


def _without_strongest(doses: sparse.csr_array) -> sparse.csr_array:
    """Drop each regulator's most informative perturbation. Ties all stay, so that their order cannot matter."""
    rest = doses.copy()
    for row in np.split(rest.data, rest.indptr[1:-1]) if rest.nnz else ():
        strongest = np.abs(row) >= 0.99 * np.abs(row).max()
        row[strongest & (strongest.sum() == 1)] = 0
    return rest


def _shared_components(z_of: Callable[[slice], np.ndarray], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Factor z-scores [perturbations, genes] into their leading components, after compressing the largest.

    Returns [perturbations, components] and [components, genes], whose product is the shared part.
    """
    count = min(_SHARED_COMPONENTS, shape[0] // _PERTURBATIONS_PER_COMPONENT)
    if not count:
        return np.zeros((shape[0], 0), np.float32), np.zeros((0, shape[1]), np.float32)
    compressed = joined(lambda genes: 3 * np.arcsinh(_zero_filled(z_of(genes)) / 3), column_runs(shape), axis=-1)
    leading = leading_directions(compressed.T, count)[1].astype(np.float32)
    return leading, leading.T @ compressed


def _sorted(values: np.ndarray) -> np.ndarray:
    """Sort an array in place, and return the values that are not NaN, flat."""
    values = values.ravel()
    values.sort()
    return values[: np.searchsorted(values, np.float32(np.nan))]


def _percentile_99(sizes: np.ndarray) -> float:
    """Return the 99th percentile of sorted values, or 1 if that is zero or there are none."""
    below, share = divmod(0.99 * (len(sizes) - 1), 1)
    return (float(np.quantile(sizes[int(below) :][:2], share)) if len(sizes) else 0.0) or 1.0


def _log_bayes_factor(z: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    """Return the log likelihood ratio of Student's t at scale ``width`` to that at scale 1."""
    return (_DEGREES_OF_FREEDOM + 1) / 2 * (
        np.log1p(z**2 / _DEGREES_OF_FREEDOM) - np.log1p((z / width) ** 2 / _DEGREES_OF_FREEDOM)
    ) - np.log(width)


def _fit_width(sizes: np.ndarray, inflation: float) -> float:
    """Estimate the width by maximum likelihood, on a grid, in a mixture of responding and null genes.

    ``sizes`` are the absolute z-scores, sorted.
    """
    widths, shares = np.geomspace(3, 200, 40), np.geomspace(0.005, 0.16, 11)
    if not len(sizes):
        return float(widths[0])
    sample = sizes[((np.arange(2000) + 0.5) / 2000 * len(sizes)).astype(int)] / inflation
    ratios = np.exp(_log_bayes_factor(sample, widths[:, None]))
    likelihood = np.log1p(shares[:, None, None] * (ratios - 1)).sum(2).max(0)
    return float(widths[likelihood.argmax()])
