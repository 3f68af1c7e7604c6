"""Each gene's response to the perturbation of each regulator: the soft form of the paper's zero set."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import expit

from rids_torch.de.estimate import Effects
from rids_torch.features.regression.candidate_lists import CandidateLists
from rids_torch.runtime.parallel import by_columns, by_rows, column_runs, joined
from rids_torch.sheet.conditions import perturbed_mask
from rids_torch.stats import leading_directions, safe_divide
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
        channels: each [genes, columns], positive for activation and NaN where nothing was observed. ``response`` is a
            z-score; ``classifier/feature_table.py`` describes the others.
        width: the scale of a responding gene's z-score, as a multiple of that of the other genes.
        sign_balance: [columns], from −1 for a regulator that only represses to 1 for one that only activates.
        inflation: divides the z-scores where they must stand out from indirect effects rather than from noise.
        specific_squares: [columns], the sum of squares of the channel ``response_specific``.
    """

    columns: np.ndarray
    channels: dict[str, np.ndarray]
    width: float
    sign_balance: np.ndarray
    inflation: float
    specific_squares: np.ndarray

    def z_scores_only(self) -> PerturbationResponse:
        """Drop the other channels, which only the screening reads."""
        return replace(self, channels={"response": self.channels["response"]})

    def channel(self, name: str, rows: slice, regulators: int) -> np.ndarray:
        """Return one channel as [rows, regulators], zero where nothing is known."""
        return self._to_all_regulators(self.channels[name][rows], regulators)

    def log_bayes_factor(self, rows: slice, lists: CandidateLists) -> np.ndarray:
        """Return the log Bayes factor that each gene responds to its listed regulators, [rows, list]."""
        column = np.full(lists.regulators, -1)
        column[self.columns] = np.arange(len(self.columns))
        listed = column[None] if lists.columns is None else column[lists.columns.cpu().numpy()]
        padded = np.pad(self.channels["response"][rows], [(0, 0), (0, 1)], constant_values=np.nan)
        z, balance = np.take_along_axis(padded, listed, 1) / self.inflation, np.append(self.sign_balance, 0)[listed]
        return np.nan_to_num(_log_bayes_factor(z, self.width) + np.log1p(balance * np.tanh(z))).astype(np.float32)

    def rms_response(self, regulators: int) -> np.ndarray:
        """Return the root mean square of each regulator's z-scores, [regulators], and at least the 1 of noise."""
        squares = by_columns(lambda z: np.square(np.nan_to_num(z)).mean(0), self.channels["response"])
        return self._to_all_regulators(np.sqrt(squares)[None], regulators)[0].clip(min=1)

    def _to_all_regulators(self, values: np.ndarray, regulators: int) -> np.ndarray:
        full = np.zeros((len(values), regulators), np.float32)
        full[:, self.columns] = np.nan_to_num(values)
        return full


def perturbation_response(effects: Effects, scaled: ScaledData, regulators: np.ndarray) -> PerturbationResponse:
    """Pool the effects of all perturbations of each regulator, by Stouffer's weighted z-score method.

    Doses only weigh one perturbation against another.
    """
    doses = _doses(effects, [scaled.genes[gene] for gene in regulators])
    columns = np.unique(doses.nonzero()[0])
    doses = doses[columns]
    z = np.full(scaled.contrasts.change.shape, np.nan, np.float32)
    z[:, : scaled.measured] = effects.statistic
    z[perturbed_mask(effects.conditions, scaled.genes)] = np.nan
    shared, loadings = _shared_components(z)
    squared_doses, signed_squares, others = doses.power(2), doses.multiply(abs(doses)), _without_strongest(doses)
    squared_others = others.power(2)

    def of_genes(genes: slice) -> tuple[np.ndarray, ...]:
        observed = (~np.isnan(z[:, genes])).astype(np.float32)
        known_z, information = np.nan_to_num(z[:, genes]), squared_doses @ observed
        log2fc = effects.log2fc[:, genes].astype(np.float32)
        log2fc = np.pad(log2fc, [(0, 0), (0, observed.shape[1] - log2fc.shape[1])])  # for genes that were not measured
        sums = (
            (doses @ known_z, np.sqrt(information)),
            (doses @ (known_z - shared @ loadings[:, genes]), np.sqrt(information)),
            (others @ known_z, np.sqrt(squared_others @ observed)),
            (signed_squares @ (np.nan_to_num(scaled.contrasts.change[:, genes]) * observed), information),
            (signed_squares @ (np.nan_to_num(log2fc) * observed), information),
        )
        return tuple(safe_divide(total, weight, np.nan).T.astype(np.float32) for total, weight in sums)

    channels = dict(zip(_CHANNELS, joined(of_genes, column_runs(z.shape), axis=0), strict=True))
    response = channels["response"]
    channels["fold_change"] /= _percentile_99(channels["fold_change"])
    inflation = max(1, _percentile_99(response) / _MAX_PERCENTILE_99)
    width = _fit_width(_sizes(response), inflation)

    def sign_balance(z: np.ndarray) -> np.ndarray:
        probability = expit(_log_bayes_factor(z / inflation, width) + np.log(_RESPONDING))
        responding = np.nan_to_num(np.sign(z) * probability)
        return responding.sum(0) / (np.abs(responding).sum(0) + _SIGN_PSEUDOCOUNT)

    specific_squares = by_columns(lambda some: np.square(np.nan_to_num(some)).sum(0), channels["response_specific"])
    balance = by_columns(sign_balance, response)
    return PerturbationResponse(columns, channels, width, balance, inflation, specific_squares)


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


def _shared_components(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor z-scores [perturbations, genes] into their leading components, after compressing the largest.

    Returns [perturbations, components] and [components, genes], whose product is the shared part.
    """
    count = min(_SHARED_COMPONENTS, len(z) // _PERTURBATIONS_PER_COMPONENT)
    if not count:
        return z[:, :0], z[:0]
    compressed = by_rows(lambda some: 3 * np.arcsinh(np.nan_to_num(some) / 3), z)
    leading = leading_directions(compressed.T, count)[1].astype(np.float32)
    return leading, leading.T @ compressed


def _sizes(values: np.ndarray) -> np.ndarray:
    """Return the absolute values that are not NaN, in one new array."""
    sizes = values[~np.isnan(values)]
    return np.abs(sizes, out=sizes)


def _percentile_99(values: np.ndarray) -> float:
    """Return the 99th percentile of the absolute values, or 1 if that is zero or there are none."""
    sizes = _sizes(values)
    return (float(np.quantile(sizes, 0.99, overwrite_input=True)) if len(sizes) else 0.0) or 1.0


def _log_bayes_factor(z: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    """Return the log likelihood ratio of Student's t at scale ``width`` to that at scale 1."""
    return (_DEGREES_OF_FREEDOM + 1) / 2 * (
        np.log1p(z**2 / _DEGREES_OF_FREEDOM) - np.log1p((z / width) ** 2 / _DEGREES_OF_FREEDOM)
    ) - np.log(width)


def _fit_width(sizes: np.ndarray, inflation: float) -> float:
    """Estimate the width by maximum likelihood, on a grid, in a mixture of responding and null genes.

    ``sizes`` are the absolute z-scores, and are sorted in place.
    """
    widths, shares = np.geomspace(3, 200, 40), np.geomspace(0.005, 0.16, 11)
    if not len(sizes):
        return float(widths[0])
    sizes.sort()
    sample = sizes[((np.arange(2000) + 0.5) / 2000 * len(sizes)).astype(int)] / inflation
    ratios = np.exp(_log_bayes_factor(sample, widths[:, None]))
    likelihood = np.log1p(shares[:, None, None] * (ratios - 1)).sum(2).max(0)
    return float(widths[likelihood.argmax()])
