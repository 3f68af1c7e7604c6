"""Quality control of the guides: what each leaves of its target, and whether its response is that of its siblings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from rids_torch.data.cells.pseudobulk import depth_table
from rids_torch.data.cells.reference import Reference
from rids_torch.data.dataset import Dataset
from rids_torch.runtime.parallel import over_ranks
from rids_torch.sheet.conditions import Condition, mrna_targets
from rids_torch.sheet.table import perturbation_labels
from rids_torch.stats import safe_divide

WEAK, UNLIKE = "weaker than its siblings", "unlike its siblings"
# The thresholds are rules of thumb.
_MIN_RESPONDERS = 3  # genes; one or two pass the threshold by chance
_FOLLOWS = 1 / 3  # of a sibling's response, from which a guide counts as showing it too
_APART = 4.0  # standard errors; high, because the genes that are summed are not independent
_SAME_DIRECTION = 0.5  # the squared cosine from which two responses differ only in strength
_AS_EFFECTIVE = 0.75  # of a guide's change of the target, from which a sibling has worked as well
_MARKERS = 50  # the most genes by which a single cell's response is measured


class GuideChecks(NamedTuple):
    """The result of ``check_guides``.

    Attributes:
        table: a row per guide.
        comparison: [guides] the number of each one's perturbation and context.
        markers: [comparisons, genes] weights that sum a cell's values into its response; empty where there is none.
    """

    table: pd.DataFrame
    comparison: np.ndarray
    markers: sparse.csr_array


def check_guides(
    data: Dataset, reference: Reference, cells: pd.DataFrame, means: np.ndarray, depth: np.ndarray
) -> GuideChecks:
    """Compare each guide with the controls, and with its siblings: the other guides of its perturbation and context.

    Args:
        cells: for each cell, its pseudobulk ``sample``, the number of its ``guide`` and that guide's ``name``.
        means: [guides, genes] per unit of the cells' ``depth``.
    """
    guide, sample = cells["guide"].to_numpy(), cells["sample"].to_numpy()
    first = cells[guide >= 0].groupby("guide").first()
    conditions = [data.conditions[row] for row in first["sample"]]
    table = perturbation_labels(conditions).assign(context=data.sheet["context"].to_numpy()[first["sample"]])
    comparison = table.groupby(list(table), sort=False).ngroup().to_numpy()
    table = table.assign(guide=first["name"].to_numpy(), cells=np.bincount(guide[guide >= 0]))

    strata = depth_table(guide, reference.stratum[sample], depth).toarray()
    strata /= strata.sum(1, keepdims=True)
    exposure = np.bincount(guide[guide >= 0], depth[guide >= 0])
    # The size factors correct the cells' totals, on which the means rest.
    factor = np.ones(len(data.values)) if data.depth is None else data.depth / np.bincount(sample + 1, depth)[1:]
    means /= (np.bincount(guide[guide >= 0], (depth * factor[sample])[guide >= 0]) / exposure)[:, None]
    index = {gene: column for column, gene in enumerate(data.genes)}

    def check(rows: np.ndarray) -> tuple[dict[str, np.ndarray], sparse.csr_array]:
        """Return the table's columns for the guides of one comparison, and its markers."""
        condition, expected = conditions[rows[0]], strata[rows] @ reference.levels
        targets = [index[gene] for gene, _ in condition if gene in index]
        change = reference.standardised(means[rows], expected, exposure[rows])
        control_noise = strata[rows] ** 2 @ (1 / reference.cells)
        siblings = _Siblings(change, 1 / exposure[rows] + control_noise, targets)
        flags = siblings.flags() if condition else np.full(len(rows), "")
        columns = {name: np.full(len(rows), np.nan) for name in ("left", "responding", "agreement", "strength")}
        columns |= {"responding": siblings.responders.sum(1), "flag": flags.astype(object)}
        if condition:
            at_mrna = [index[gene] for gene, _ in mrna_targets(condition) if gene in index]
            columns["left"][:] = _left(data, condition, at_mrna, means[rows], expected)
            columns |= {"strength": siblings.strength(flags != UNLIKE), "agreement": siblings.agreement(flags == "")}
        weights = np.where(flags == UNLIKE, 0, exposure[rows]) * bool(condition)
        return columns, _markers(change, weights, control_noise.mean(), reference)

    members = list(table.groupby(comparison).indices.values())
    checks, markers = zip(*over_ranks(check, members), strict=True)
    in_order = np.argsort(np.concatenate(members))
    columns = {name: np.concatenate([each[name] for each in checks])[in_order] for name in checks[0]}
    return GuideChecks(table.assign(**columns), comparison, sparse.vstack(markers, format="csr"))


def _threshold(n_genes: int) -> float:
    """Return the z-score that hardly any of so many null genes reaches (Donoho and Johnstone 1994)."""
    return float(np.sqrt(2 * np.log(n_genes + 1)))


def _left(
    data: Dataset, condition: Condition, targets: list[int], means: np.ndarray, expected: np.ndarray
) -> np.ndarray | float:
    """Return each guide's level of its target over the controls'; of several targets, the one that moved least."""
    if not targets:
        return np.nan
    after, before = means[:, targets].astype(float), expected[:, targets]
    if data.log1p_base is not None:
        after, before = (np.expm1(np.log(data.log1p_base) * values) for values in (after, before))
    is_log = data.scale in ("log", "logfc") and data.log1p_base is None
    ratio = 2 ** (after - before) if is_log else safe_divide(after, before, np.nan)
    return (np.fmin if condition[0].mode == "overexpression" else np.fmax).reduce(ratio, axis=1)


def _markers(change: np.ndarray, weights: np.ndarray, control_noise: float, reference: Reference) -> sparse.csr_array:
    """Return the linear discriminant [1, genes] between a perturbation's cells and the controls, on its top genes."""
    genes, total = np.empty(0, int), weights.sum()
    pooled = weights @ change / (total or 1)
    if total:
        genes = np.flatnonzero(np.abs(pooled) > _threshold(len(pooled)) * np.sqrt(1 / total + control_noise))
        genes = np.sort(genes[np.argsort(-np.abs(pooled[genes]))[: _MARKERS * (len(genes) >= _MIN_RESPONDERS)]])
    values = pooled[genes] / np.sqrt(reference.variance[genes])
    return sparse.csr_array((values, genes, [0, len(genes)]), shape=(1, len(pooled)))


class _Siblings:
    """The guides of one perturbation.

    Args:
        change: [guides, genes] in standard deviations of a cell.
        noise: [guides] the variance of such a change.
        targets: the indices of the perturbed genes, which are no part of a response.
    """

    def __init__(self, change: np.ndarray, noise: np.ndarray, targets: list[int]) -> None:
        self.noise, self.on_target = noise, np.abs(change[:, targets]).sum(1)
        responders = np.abs(change) > _threshold(change.shape[1]) * np.sqrt(noise)[:, None]
        responders[:, targets] = False
        genes = responders.any(0)
        self.change, self.responders = change[:, genes], responders[:, genes]
        self.responds = self.responders.sum(1) >= _MIN_RESPONDERS
        responses = self.change * self.responders
        self.size = (responses**2).sum(1)
        # slope[i, j] is how much of guide j's response guide i shows, on the genes that j moves.
        self.slope = safe_divide(self.change @ responses.T, self.size)

    def strength(self, trusted: np.ndarray) -> np.ndarray:
        """Return each guide's lowest slope on a ``trusted`` sibling that has a response, or NaN if none has."""
        compared = self.responds & trusted & ~np.eye(len(trusted), dtype=bool)
        return np.fmin.reduce(np.where(compared, self.slope, np.nan), axis=1)

    def flags(self) -> np.ndarray:
        """Flag the guides that lack a response which a sibling shows, or whose response no working sibling shares."""
        slope, error = self.slope, np.sqrt(safe_divide(self.noise[:, None], self.size))
        misses = self.responds & (slope < _FOLLOWS) & (1 - slope > _APART * np.hypot(error, error.diagonal()))
        siblings = ~np.eye(len(slope), dtype=bool)
        alone = (misses | ~siblings).all(0)
        # A silent sibling speaks against a guide only if it changed the target as much.
        clear = self.on_target > _APART * np.sqrt(self.noise)
        as_effective = clear[:, None] & (self.on_target[:, None] >= _AS_EFFECTIVE * self.on_target)
        differs = np.where(self.responds[:, None], slope * slope.T < _SAME_DIRECTION, as_effective)
        unlike = alone & (differs & siblings).any(0)
        return np.select([unlike, (misses & ~unlike).any(1)], [UNLIKE, WEAK], "")

    def agreement(self, sound: np.ndarray) -> np.ndarray:
        """Return each guide's cosine with the mean of its ``sound`` siblings, on the genes that either moves."""
        siblings = ~np.eye(len(sound), dtype=bool)
        siblings = np.where((siblings & sound).any(1, keepdims=True), siblings & sound, siblings)
        genes = self.responders | (siblings @ self.responders)
        own, theirs = self.change * genes, (siblings / self.noise) @ self.change * genes
        cosine = safe_divide((own * theirs).sum(1), np.sqrt((own**2).sum(1) * (theirs**2).sum(1)), np.nan)
        return np.where(self.responds | siblings @ self.responds, cosine, np.nan)
