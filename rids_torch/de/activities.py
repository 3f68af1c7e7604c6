"""Score regulons and gene sets under each perturbation, by the univariate linear model (Badia-i-Mompel et al. 2022).

The genes' Wald statistics are regressed on a set's weights, and the score is the slope's t-value. Genes of one set move
together even without a perturbation, so the p-value allows for that by a variance inflation factor from the residuals,
as in CAMERA (Wu and Smyth 2012). One extreme gene could carry a set, so the test takes the same model's t-value on the
normal scores of the genes' ranks where that is smaller.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from rids_torch.data.dataset import Dataset
from rids_torch.data.time_points import steady_state_view
from rids_torch.de.fdr import q_values
from rids_torch.de.moderation import fit_variance_prior
from rids_torch.de.profiles import fit_profiles, log_profiles
from rids_torch.de.tables import KEYS, effect_matrix
from rids_torch.de.variance_source import choose_variance_source, full_design, is_unreplicated, zero_controls
from rids_torch.sheet.conditions import Condition, Perturbation
from rids_torch.stats import safe_divide

COLUMNS = ("perturbation", "source", "kind", "targets", "score", "pvalue", "qvalue")
MIN_TARGETS = 5  # of a set that is scored; decoupler's default
_MIN_COUNT = 5  # of a gene in a typical sample; rarer ones only dilute the background
_CORRELATION = 0.01  # between the genes of a set, where no residuals show it; CAMERA's default


class GeneSets(NamedTuple):
    """Regulons and gene sets: their ``names`` (``source`` and ``kind``), and their ``weights`` as [genes, sets]."""

    names: pd.DataFrame
    weights: sparse.csr_array

    @staticmethod
    def of(prior: pd.DataFrame | None, gene_sets: pd.DataFrame | None, genes: Sequence[str]) -> GeneSets:
        """Join the two tables of ``source``, ``target`` and ``weight``, of which one may be None."""
        given = {"regulator": prior, "gene set": gene_sets}
        table = pd.concat([own.assign(kind=kind) for kind, own in given.items() if own is not None])
        table = table[table["target"].isin(genes) & (table["weight"] != 0)]
        grouped = table.groupby(["source", "kind"])
        at = pd.Index(genes).get_indexer(table["target"]), grouped.ngroup().to_numpy()
        weights = sparse.csr_array((table["weight"].to_numpy(dtype=float), at), shape=(len(genes), grouped.ngroups))
        return GeneSets(grouped.size().reset_index()[["source", "kind"]], weights)


class Activities(NamedTuple):
    """Each is [perturbations, sets]. The last three are NaN for a set with too few ``targets``."""

    targets: np.ndarray
    score: np.ndarray
    pvalue: np.ndarray
    qvalue: np.ndarray


def score_activities(
    data: Dataset, sets: GeneSets, log2fc: np.ndarray, se: np.ndarray, conditions: Sequence[Condition]
) -> Activities:
    """Score the sets on effects [perturbations, genes]. A perturbation's own targets are left out."""
    expressed, weights = _expressed(data), sets.weights
    index, shape = {gene: column for column, gene in enumerate(data.genes)}, (len(conditions), weights.shape[1])
    moments = [weights.T.tocsr(), weights.T.power(2).tocsr(), abs(weights.T).sign().tocsr()]
    targets, score, by_rank = np.zeros(shape, int), np.full(shape, np.nan), np.full(shape, np.nan)
    for row, condition in enumerate(conditions):
        used = expressed & np.isfinite(log2fc[row]) & (se[row] > 0)
        used[[index[gene] for gene, _ in condition if gene in index]] = False
        if (n := used.sum()) <= 2:
            continue
        total, squares, targets[row] = (moment @ (1.0 * used) for moment in moments)
        statistic = np.zeros((2, len(used)))
        statistic[0, used] = log2fc[row, used] / se[row, used]
        statistic[1, used] = special.ndtri((pd.Series(statistic[0, used]).rank() - 0.5) / n)
        y = (statistic - statistic.sum(1, keepdims=True) / n) * used
        spread = (squares - total**2 / n).clip(min=0).round(9) * (y**2).sum(1, keepdims=True)
        r = safe_divide((moments[0] @ y.T).T, np.sqrt(spread), np.nan)
        score[row], by_rank[row] = r * np.sqrt((n - 2) / (1 - r**2).clip(min=1e-12))
    score[targets < MIN_TARGETS] = np.nan
    inflation, df = _variance_inflation(data, weights, expressed)
    tested = np.minimum(np.abs(score), by_rank * np.sign(score)).clip(min=0)
    pvalue = 2 * special.stdtr(df, -tested / np.sqrt(inflation))
    qvalue = np.empty(shape)
    for columns in sets.names.groupby("kind").indices.values():
        qvalue[:, columns] = q_values(pvalue[:, columns], None)
    return Activities(targets, score, pvalue, qvalue)


def activity_table(data: Dataset, sets: GeneSets, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return a row for each comparison and set, the most significant of a comparison first."""
    comparisons = tables["perturbations"]
    conditions = [
        tuple(Perturbation(gene, "knockout") for gene in own.split("+")) for own in comparisons["perturbation"]
    ]
    log2fc, se = (effect_matrix(tables, data.genes, name) for name in ("log2fc", "se"))
    scored = score_activities(data, sets, log2fc, se, conditions)
    row, column = np.nonzero(~np.isnan(scored.score))
    order = np.lexsort((-np.abs(scored.score[row, column]), scored.pvalue[row, column], row))
    row, column = row[order], column[order]
    several_modes = comparisons.groupby("perturbation")["mode"].nunique().max() > 1
    keys = comparisons.filter([key for key in KEYS if key != "mode" or several_modes]).iloc[row].reset_index(drop=True)
    numbers = {name: values[row, column] for name, values in scored._asdict().items()}
    return keys.join(sets.names.iloc[column].reset_index(drop=True)).assign(**numbers)


def _expressed(data: Dataset) -> np.ndarray:
    varies = np.fmax.reduce(data.values) > np.fmin.reduce(data.values)
    if data.depth is None:
        return varies
    return varies & (np.nansum(data.values, axis=0) / len(data.values) * np.median(data.depth) >= _MIN_COUNT)


def _variance_inflation(data: Dataset, weights: sparse.csr_array, expressed: np.ndarray) -> tuple[np.ndarray, float]:
    """Return how much more each set's score varies than it would for independent genes, and the degrees of freedom.

    A few residuals give a rough factor, so it is moderated along the sets' sizes, as a gene's variance is.
    """
    weights, n_genes = weights[np.flatnonzero(expressed)], int(expressed.sum())
    sizes = abs(weights).sign().sum(0)
    assumed = 1 + _CORRELATION * (sizes - 1).clip(min=0)
    samples, source = choose_variance_source(steady_state_view(data))
    if is_unreplicated(source) or n_genes <= 2:
        return assumed, max(n_genes - 2, 1)
    samples = samples.select(~zero_controls(samples))
    design = full_design(samples)
    df = float(design.residual_df(np.ones((len(samples.values), 1), bool))[0])
    profiles, order = log_profiles(samples, len(samples.genes))
    residuals = fit_profiles(design, profiles[:, np.argsort(order)[expressed]]).residuals
    residuals = safe_divide(residuals * np.sqrt(df), np.linalg.norm(residuals, axis=0))
    residuals -= residuals.mean(1, keepdims=True)
    length = weights.power(2).sum(0) - weights.sum(0) ** 2 / n_genes
    squares = safe_divide(((residuals @ weights) ** 2).sum(0), length)
    dfs = np.where(sizes >= MIN_TARGETS, df, 0)
    prior = fit_variance_prior(squares * (dfs > 0), dfs, np.log1p(sizes), 1e-9)
    return prior.posterior(squares, np.full(len(sizes), df)).clip(min=1), df + prior.df
