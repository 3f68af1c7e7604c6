"""Join studies that were read separately, so that their differences do not pass for effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset, GivenTests
from rids_torch.data.log1p import common_log1p_base
from rids_torch.data.size_factors import size_factors
from rids_torch.errors import InputError
from rids_torch.sheet.schema import ONE_BATCH, stack_sheets
from rids_torch.stats import row_totals
from rids_torch.wording import examples


def join_studies(studies: Sequence[Dataset]) -> Dataset:
    """Concatenate studies. If each has its own controls and perturbations, one without batches becomes a batch."""
    if len(studies) == 1:
        return studies[0]
    unbatched = [set(study.sheet["batch"]) == {ONE_BATCH} for study in studies]
    if sum(unbatched) < 2 or not all(study.controls.any() and study.perturbed for study in studies):
        return concatenate(studies)
    joined = concatenate(
        [_as_batch(study, f"study {n + 1}") if unbatched[n] else study for n, study in enumerate(studies)]
    )
    return replace(joined, notes=(*joined.notes, "Each study has its own controls, and so is a batch of its own."))


def _as_batch(study: Dataset, name: str) -> Dataset:
    return replace(study, design=study.design.assign(batch=name), parts=study.parts and _as_batch(study.parts, name))


def concatenate(parts: Sequence[Dataset]) -> Dataset:
    """Stack the samples of several Datasets, as ``Dataset.concatenate`` describes."""
    _refuse_unlike(parts)
    return _stack(_normalised_together(parts) if parts[0].scale == "counts" else parts)


def _refuse_unlike(parts: Sequence[Dataset]) -> None:
    if len(scales := {part.scale for part in parts}) > 1:
        raise InputError(f"the parts are on different scales ({', '.join(sorted(scales))}); give one --scale")
    if len({frozenset(part.covariates) for part in parts}) > 1:
        covariates = examples(name for part in parts for name in part.covariates)
        raise InputError(f"the parts do not all have the covariates {covariates}; read each with the same ones")
    if len({part.sheet["context"].any() for part in parts}) > 1:
        raise InputError("only some of the parts have contexts; read them together, with one design")


def _stack_columns(parts: Sequence[Dataset], arrays: list[np.ndarray | None]) -> np.ndarray:
    """Stack a [samples, genes] array of each part, over the genes of all."""
    genes = list(dict.fromkeys(gene for part in parts for gene in part.genes))
    frames = [pd.DataFrame(array, columns=part.genes) for array, part in zip(arrays, parts, strict=True)]
    return np.concatenate([frame.reindex(columns=genes).to_numpy() for frame in frames])


def _normalised_together(parts: Sequence[Dataset]) -> list[Dataset]:
    """Rescale the counts of all parts to one depth, by size factors that are estimated from all their samples."""
    depth = np.concatenate([np.ones(len(part.values)) if part.depth is None else part.depth for part in parts])
    counts = _stack_columns(parts, [part.values for part in parts]) * depth[:, None]
    factors, has_counts = np.ones(len(counts)), row_totals(counts) > 0
    if has_counts.any():
        ratios = depth[has_counts] / size_factors(counts[has_counts])
        factors[has_counts] = ratios / np.exp(np.log(ratios).mean())  # so that the values keep their size
    ends = np.cumsum([len(part.values) for part in parts])
    return [part.rescaled(own) for part, own in zip(parts, np.split(factors, ends[:-1]), strict=True)]


def _stack_tests(parts: Sequence[Dataset]) -> GivenTests | None:
    tests = [part.tests for part in parts if part.tests]
    if len(tests) < len(parts):
        return None
    return GivenTests(*(_stack_columns(parts, list(arrays)) for arrays in zip(*tests, strict=True)))


def _stack(parts: Sequence[Dataset]) -> Dataset:
    def join(vectors: list[Any]) -> np.ndarray | None:
        return None if any(vector is None for vector in vectors) else np.concatenate(vectors)

    values = _stack_columns(parts, [part.values for part in parts])
    pseudo_replicates = [part.parts for part in parts if part.parts]
    guide_tables = [part.guide_table for part in parts if part.guide_table is not None]
    all_have_variance = all(part.variance is not None for part in parts)
    return Dataset(
        tuple(dict.fromkeys(gene for part in parts for gene in part.genes)),
        values,
        stack_sheets([part.design for part in parts]),
        parts[0].scale,
        _stack_columns(parts, [part.variance for part in parts]) if all_have_variance else None,
        tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        common_log1p_base((part.log1p_base for part in parts), lowest=np.nanmin(values, initial=0)),
        depth=join([part.depth for part in parts]),
        cells=join([part.cells for part in parts]),
        parts=_stack(pseudo_replicates) if len(pseudo_replicates) == len(parts) else None,
        guides=tuple(guide for part in parts for guide in part.guides or ()) or None,
        gene_ids={gene: id_ for part in parts for gene, id_ in (part.gene_ids or {}).items()} or None,
        gene_aliases={name: gene for part in parts for name, gene in (part.gene_aliases or {}).items()} or None,
        tests=_stack_tests(parts),
        files=tuple(file for part in parts for file in part.files),
        guide_table=pd.concat(guide_tables, ignore_index=True) if guide_tables else None,
        high_multiplicity=all(part.high_multiplicity for part in parts),
    )
