"""Detect whether the rows are single cells, whether those have many targets each, and which are doublets."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rids_torch.io.formats.matrix import Matrix, stored_values, zero_filled
from rids_torch.io.formats.options import ReadOptions
from rids_torch.notes import Decision
from rids_torch.propose.factors import MAX_BULK_ROWS
from rids_torch.propose.proposal import Proposal, batch_names
from rids_torch.sheet.grammar import Target
from rids_torch.wording import count

# Rules of thumb for telling cells from bulk samples; --assay overrules them.
MIN_CELLS = 20  # rows a perturbation: more replicates than bulk studies run
_MIN_LARGE_GROUPS = 2  # perturbations with that many rows; a compendium may have one favourite mutant
_MAX_DENSITY_MANY_ROWS = 0.6  # the fraction of non-zero values under which dozens of rows are cells,
_MAX_DENSITY_FEW_ROWS = 0.3  # and under which even a few are
_DEEP_READS = 200_000  # a droplet has a tenth of that
_DEEP_GENES = 8000  # detected in a row, where the values do not tell its reads; a droplet has about half as many
_HIGH_COUNT, _MAX_DROPOUT = 100, 0.01  # in bulk, only a knockout or a cell type silences a gene with that count
_ROWS_COMPARED = 100


def is_single_cell(matrices: list[Matrix], samples: Proposal, notes: list[str]) -> bool:
    """Guess whether the rows are single cells, and record the decision.

    Cells come in dozens per perturbation, mostly as counts or with many zeros. A sparse AnnData holds cells too.
    """
    rows = _rows_per_perturbation(samples)
    block = next(matrices[0].blocks())[2]
    stored = stored_values(block)
    density = np.count_nonzero(stored) / (block.shape[0] * block.shape[1])
    # Dozens of bulk samples may well share the label stimulus, so there counts prove nothing.
    only_stimuli = samples.timing["stimulated"].any() and not any(samples.targets)
    integers = np.array_equal(stored, np.rint(stored), equal_nan=True) and not only_stimuli
    has_reads, deep = _depth_of_rows(block, counts=integers)
    if samples.metadata["chip"].any() or deep:
        single_cell = False
    elif rows >= MIN_CELLS:
        single_cell = (
            matrices[0].from_container
            or integers
            or density < _MAX_DENSITY_MANY_ROWS
            or len(samples.codes) > MAX_BULK_ROWS
        )
    else:
        single_cell = matrices[0].from_container and density < _MAX_DENSITY_FEW_ROWS
    evidence = f"a typical perturbation has {count(round(rows), 'row')} and {1 - density:.0%} of the values are zero"
    if single_cell:
        if has_reads:
            evidence += ", though each has the reads of a library"
        notes.append(Decision("pooling", "The rows are single cells", evidence, "--assay bulk", doubtful=has_reads))
    else:
        evidence = "each has many reads, and no well-expressed gene drops out" if deep else evidence
        doubtful = not deep and density < _MAX_DENSITY_FEW_ROWS and len(samples.codes) > MIN_CELLS**2
        choice, obvious = "Every row stays a sample", rows < MIN_CELLS
        notes.append(Decision("pooling", choice, evidence, "--assay single-cell", doubtful, obvious))
    return bool(single_cell)


def _depth_of_rows(block: Any, *, counts: bool) -> tuple[bool, bool]:
    """Return whether the rows have the reads of libraries, and whether they also lack the dropouts of cells.

    Even a deeply sequenced cell misses many of the genes that its most similar row expresses well. A library does not,
    however much the study's cell lines or tissues differ.
    """
    some = zero_filled(block[:_ROWS_COMPARED] if block.shape[0] > MAX_BULK_ROWS else block)
    reads, genes = (np.median(np.asarray(values.sum(axis=1))) for values in (some, some != 0))
    if reads < _DEEP_READS and (counts or genes < _DEEP_GENES):
        return False, False
    values = some[:: 1 + some.shape[0] // _ROWS_COMPARED]
    values = values.toarray() if sparse.issparse(values) else values
    high = values >= (_HIGH_COUNT if reads >= _DEEP_READS else np.median(values[values != 0]))
    dropouts = high.astype(np.float32) @ (values == 0).T / high.sum(axis=1, keepdims=True).clip(min=1)
    np.fill_diagonal(dropouts, np.inf)
    return bool(reads >= _DEEP_READS), bool(high.any() and np.median(dropouts.min(axis=1)) < _MAX_DROPOUT)


def has_high_multiplicity(samples: Proposal) -> bool:
    """Whether most perturbed rows combine targets in a way that few others do, though each target has many rows."""
    sizes = np.bincount(samples.codes[samples.codes >= 0], minlength=len(samples.targets))
    n_targets = np.array([len(targets) for targets in samples.targets])
    mostly_rare = sizes[(n_targets > 1) & (sizes < MIN_CELLS)].sum() > sizes[n_targets > 0].sum() / 2
    return bool(mostly_rare and _rows_per_target(samples) >= MIN_CELLS)


def _rows_per_target(samples: Proposal) -> float:
    rows = Counter(target for code in samples.codes[samples.codes >= 0] for target in samples.targets[code])
    return float(np.median(list(rows.values())))


def _rows_per_perturbation(samples: Proposal) -> float:
    """Return the median number of rows, ignoring the many tiny groups that doublets and rare guides make."""
    if has_high_multiplicity(samples):
        return _rows_per_target(samples)
    sizes = samples.timing.assign(code=samples.codes)[samples.codes >= 0].value_counts(dropna=False)
    perturbed = sizes[[bool(samples.targets[code]) for code in sizes.index.get_level_values("code")]].to_numpy()
    large = perturbed[perturbed >= MIN_CELLS]
    hold_most_rows = len(large) >= _MIN_LARGE_GROUPS and large.sum() > perturbed.sum() / 2
    return float(np.median(large if hold_most_rows else sizes))


def cell_sheet(samples: Proposal, used: np.ndarray, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Return the sheet of all cells that ``lay_out`` takes. Only the ``used`` ones have a batch."""
    metadata = samples.metadata
    control = np.array([not targets for targets in samples.targets])[samples.codes]
    # Without a column of guides, the labels stand for them where a perturbation has several.
    several_labels = metadata["label"].groupby(samples.codes).transform("nunique") > 1
    guides = metadata["guide"].fillna("") if "guide" in metadata else metadata["label"].where(several_labels, "")
    batches = np.full(len(used), "", dtype=object)
    batches[used] = _batches(metadata[used], (control & ~samples.timing["stimulated"])[used], options, notes)
    sheet = samples.timing.join(metadata[["name", "file", "lane"]]).join(samples.factors[["context", "unit"]])
    return sheet.assign(code=samples.codes, control=control, guide=guides, batch=batches)


def _batches(metadata: pd.DataFrame, control: pd.Series, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Return each cell's batch. Without a batch column, use the replicates if each has controls."""
    replicates = metadata["replicate"]
    unbatched = options.batch is None and not metadata["batch"].any()
    if unbatched and replicates.nunique() > 1 and set(replicates[control]) == set(replicates):
        column_name = next(filter(None, metadata["replicate_column"].dropna()))
        notes.append(f"Batches are from the column '{column_name}'; --batch names another, or none.")
        return batch_names(replicates, notes)
    return batch_names(metadata["batch"], notes)


def likely_doublets(targets: list[tuple[Target, ...]], sizes: np.ndarray, informative: np.ndarray) -> np.ndarray:
    """Mask the pseudobulk samples that combine genes which each have more cells alone.

    Two cells in one droplet halve each effect, so these would mislead the inference of modes.
    """
    largest_single: dict[str, int] = {}
    for sample in np.flatnonzero(informative):
        if len(targets[sample]) == 1:
            gene = targets[sample][0][0]
            largest_single[gene] = max(largest_single.get(gene, 0), sizes[sample])
    outnumbered = [
        all(largest_single.get(gene, 0) > size for gene, _ in perturbed)
        for perturbed, size in zip(targets, sizes, strict=True)
    ]
    return np.array(outnumbered) & np.array([len(perturbed) > 1 for perturbed in targets])
