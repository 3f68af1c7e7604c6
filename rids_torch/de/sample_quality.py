"""The table of samples: the sheet with each sample's depth, principal components, and a flag for any fault."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Condition, Dataset
from rids_torch.data.design_table import design_table, perturbation_labels
from rids_torch.de.profiles import MAX_SAMPLES, MIN_GENES, fit_profiles, log_profiles
from rids_torch.de.variance_source import full_design, zero_controls

_COMPONENTS = 3
_PCA_POOL, _PCA_GENES = 10_000, 500  # the most variable of the expressed genes, as in DESeq2's plotPCA
_HALF_NOISE_COUNT = 30  # counting noise then equals a typical variation between replicates, of a fifth
_FAILED = 0.1  # of the median number of reads; rule of thumb
# Two samples are compared with counting noise on the highest genes, if those have counts enough to show more.
_DEEP_GENES, _DEEP_COUNT = 500, 150
_COPY = 0.1  # times counting noise; two libraries never agree so well
_TECHNICAL = 1.3  # times counting noise; at that count, cultures that differ by just 5 % exceed it
# Rules of thumb, on mean squared differences of log2 levels, checked on the studies in docs/reference/accuracy.md.
_OUTLIER = 3  # times the upper quartile of the distance to the nearest replicate
_APART = 1.5  # times the median of that distance, on top of it: from there on, a sample may be closer to another group
_CLOSER = 1 / 3  # of the distance to its own group, both beyond that median
_NEGLIGIBLE = 0.02  # a typical gene then differs by a tenth


def sample_table(data: Dataset) -> tuple[pd.DataFrame, list[float]]:
    """Return a row for each sample, with those left out last, and the variance that each component explains."""
    table = design_table(data)
    if data.cells is not None:
        table["cells"] = data.cells
    counted = data.scale == "counts" and data.depth is not None
    table["reads"] = (np.nansum(data.values, axis=1) * data.depth).round() if counted else np.nan
    table["size_factor"] = data.depth if counted else np.nan
    scores, explained = _principal_components(data)
    table[[f"PC{number + 1}" for number in range(_COMPONENTS)]] = scores
    flags = _flags(data, table["reads"].to_numpy())
    table["flag"] = np.where(data.sheet["flag"] != "", data.sheet["flag"], flags).astype(object)
    if data.left_out:
        left_out = pd.DataFrame([(name, f"left out: {reason}") for name, _, reason in data.left_out])
        table = pd.concat([table, left_out.set_axis(["sample", "flag"], axis=1)], ignore_index=True)
        table = table.fillna({name: "" for name in table if not pd.api.types.is_numeric_dtype(table[name])})
    return table, explained


def _principal_components(data: Dataset) -> tuple[np.ndarray, list[float]]:
    profiles, genes = log_profiles(data, _PCA_POOL)
    if data.scale == "counts":  # shrink the genes whose spread is mostly counting noise
        counts = np.nan_to_num(data.values[:, genes]).mean(0) * (1 if data.depth is None else np.median(data.depth))
        profiles *= counts / (counts + _HALF_NOISE_COUNT)
    profiles = profiles[:, np.argsort(-profiles.var(0), kind="stable")[:_PCA_GENES]]
    left, singular, _ = np.linalg.svd(profiles, full_matrices=False)
    scores = np.zeros((len(profiles), _COMPONENTS))
    scores[:, : len(singular)] = (left * singular)[:, :_COMPONENTS]
    scores *= np.where(scores[0] > 0, -1, 1)  # the sign is arbitrary, so fix it
    return scores.round(4) + 0.0, (singular[:_COMPONENTS] ** 2 / ((singular**2).sum() or 1)).round(4).tolist()


def _flags(data: Dataset, reads: np.ndarray) -> np.ndarray:
    """Return each bulk sample's fault, or "". Only the first that is found is given."""
    flags = np.full(len(reads), "", dtype=object)
    if data.cells is not None:
        return flags
    for row in np.flatnonzero(reads < _FAILED * np.median(reads)):
        flags[row] = f"failed: {reads[row]:,.0f} reads, where the median is {np.median(reads):,.0f}"
    rows = np.flatnonzero((flags == "") & ~zero_controls(data))
    if len(data.genes) < MIN_GENES or not 1 < len(rows) <= MAX_SAMPLES:
        return flags
    flags[rows] = _repeats(data.select(rows))
    rows = np.setdiff1d(rows, np.flatnonzero((flags != "") | data.timed | data.disturbed))
    if len(rows) > 2:
        flags[rows] = _misfits(data.select(rows))
    return flags


def _distances(profiles: np.ndarray) -> np.ndarray:
    """Return the mean squared differences between samples, [samples, samples]."""
    gram = profiles @ profiles.T / profiles.shape[1]
    return gram.diagonal()[:, None] + gram.diagonal() - 2 * gram


def _counting_noise(data: Dataset, genes: np.ndarray) -> np.ndarray:
    """Return the distance that Poisson noise alone puts between two samples, [samples, samples]; 0 without counts."""
    if data.scale != "counts" or data.depth is None:
        return np.zeros((len(data.values),) * 2)
    values = np.nan_to_num(data.values[:, genes])
    variance = (values / (values + 1) ** 2).mean(1) / data.depth / np.log(2) ** 2
    return variance[:, None] + variance


def _repeats(data: Dataset) -> np.ndarray:
    """Flag the samples that repeat an earlier one, exactly or up to counting noise, unless both are one unit."""
    profiles, genes = log_profiles(data, _DEEP_GENES)
    distance, noise = _distances(profiles), _counting_noise(data, genes)
    copied = distance <= _COPY * noise + np.finfo(np.float32).eps ** 2
    technical = (distance < _TECHNICAL * noise) & (noise < 2 / _DEEP_COUNT / np.log(2) ** 2)
    names, units = data.sheet["sample"].to_numpy(), data.sheet["unit"].to_numpy()
    group = data.timing().assign(condition=list(map(str, data.conditions)), context=data.sheet["context"])
    number = group.groupby(["condition", "context", "time"], dropna=False).ngroup().to_numpy()
    replicates = number[:, None] == number
    merged = replicates & (units[:, None] == units) & (units != "")
    flags = np.full(len(names), "", dtype=object)
    for row, earlier in np.argwhere(np.tril(copied | (technical & replicates & ~merged), -1))[::-1]:
        if not copied[row, earlier]:
            flags[row] = f"technical replicate of {names[earlier]}"
        elif np.allclose(
            data.values[row], data.values[earlier], rtol=1e-3, atol=data.scale == "counts", equal_nan=True
        ):
            flags[row] = f"copy of {names[earlier]}"
    return flags


def _misfits(data: Dataset) -> np.ndarray:
    """Flag the samples that resemble another group more than their own, and those that resemble nothing."""
    design, (profiles, genes) = full_design(data), log_profiles(data)
    context = pd.factorize(data.sheet["context"])[0]
    group = _replicate_groups(data, pd.Series(design.condition * (context.max() + 1) + context))
    flags, size = np.full(len(group), "", dtype=object), np.bincount(group)[group]
    if (size > 1).sum() < 3:
        return flags
    # Batches and covariates are taken out, and a shallow library is granted its counting noise.
    fit, noise = fit_profiles(design, profiles), _counting_noise(data, genes)
    of_context = pd.DataFrame(fit.baseline[design.batch]).groupby(context).transform("mean").to_numpy()
    distance = _distances(of_context + fit.coefficients[design.condition] + fit.residuals) - noise + np.median(noise)
    np.fill_diagonal(distance, np.nan)
    nearest = np.fmin.reduce(np.where(group[:, None] == group, distance, np.nan), axis=1)

    # Some groups are just more varied, as knockout clones are beside cultures of one wild type.
    in_group = pd.Series(nearest).groupby(group).transform("median").where(size > 2, 0).to_numpy()
    usual = np.maximum(np.nanquantile(nearest, 0.75, method="lower"), in_group)
    outlier = nearest > np.maximum(_OUTLIER * usual, _NEGLIGIBLE)
    flags[outlier] = np.where(size > 2, "outlier: unlike its replicates, perhaps degraded", "outlier: unlike its pair")[
        outlier
    ]
    for row, other in _resembling(distance, nearest, group):
        flags[row] = f"mislabelled: resembles {_group_name(data.conditions[other], data.sheet['context'][other])}"
    return flags


def _replicate_groups(data: Dataset, groups: pd.Series) -> np.ndarray:
    """Number the groups from 0. A lone sample joins the replicates of its genes: its fault may be its other mode."""
    size, genes = groups.map(groups.value_counts()), perturbation_labels(data.conditions)["perturbation"]
    largest = groups[size.groupby([genes, data.sheet["context"]]).transform("idxmax")].to_numpy()
    stray = (size == 1) & (groups.value_counts()[largest].to_numpy() > 1)
    return pd.factorize(np.where(stray, largest, groups))[0]


def _resembling(distance: np.ndarray, nearest: np.ndarray, group: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield each sample that fits another group and not its own, with a member of that group.

    ``nearest`` is each sample's distance to its nearest replicate. Even true replicates lie apart, so only the excess
    over its median counts.
    """
    typical, sizes = np.nanmedian(nearest), np.bincount(group)
    to_own = nearest - typical
    to_groups = pd.DataFrame(distance).groupby(group).median().to_numpy().T - typical  # [samples, groups]
    to_groups[:, sizes < 2] = to_groups[np.arange(len(group)), group] = np.inf
    for row in np.flatnonzero((sizes[group] > 2) & (to_own > max(_APART * typical, _NEGLIGIBLE))):
        other, replicates = to_groups[row].argmin(), (group == group[row]) & (np.arange(len(group)) != row)
        fits_there = to_groups[row, other] < min(_CLOSER * to_own[row], _APART * typical)
        replicates_agree = np.median(to_own[replicates]) < _CLOSER * to_own[row]
        groups_differ = np.median(to_groups[replicates, other]) > (1 - _CLOSER) * to_own[row]
        if fits_there and replicates_agree and groups_differ:
            yield int(row), int(np.argmax(group == other))


def _group_name(condition: Condition, context: str) -> str:
    name = "+".join(gene for gene, _ in condition) or "the controls"
    return f"{name} in {context}" if context else name
