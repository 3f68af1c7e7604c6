"""Detect a screen with many guides in each cell, and count each of its cells for every one of its targets."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.notes import Decision
from rids_torch.propose.proposal import Proposal
from rids_torch.propose.single_cells import has_high_multiplicity
from rids_torch.sheet.grammar import Target

_ALL_CELLS = "all cells"
_BETWEEN_GUIDES = re.compile(r"\s*[+,;|&]\s*")


def one_target_a_row(samples: Proposal, notes: list[str]) -> tuple[Proposal, np.ndarray]:
    """Return the sheet by which cells are pooled, and the cell of each of its rows.

    At high multiplicity a cell has a row for each target, and one as a control: the controls are then all cells.
    Any other sheet is returned as it is.
    """
    if not has_high_multiplicity(samples):
        return samples, np.arange(len(samples.codes))
    singles: dict[tuple[Target, ...], int] = {(): 0}
    pools = [[0, *(singles.setdefault((target,), len(singles)) for target in own)] for own in samples.targets]
    rows = pd.Series([*pools, [-1]]).iloc[samples.codes].reset_index(drop=True).explode()
    cells, codes = rows.index.to_numpy(), rows.to_numpy(dtype=int)
    genes = np.array([_ALL_CELLS, *(own[0][0] for own in singles if own), ""], dtype=object)[codes]

    def expanded(table: pd.DataFrame) -> pd.DataFrame:
        return table.reindex(cells).reset_index(drop=True)

    metadata = expanded(samples.metadata)
    guides = list(map(_guides_of, genes, metadata["guide" if "guide" in metadata else "label"].fillna("")))
    per_cell = np.median(np.bincount(cells[codes > 0], minlength=len(samples.codes))[samples.codes >= 0])
    evidence = f"a typical cell has {per_cell:.0f} targets, in a combination that few others share"
    notes.append(Decision("pooling", "Each target is compared with the cells that lack it", evidence, ""))
    return replace(
        samples,
        targets=list(singles),
        doses=[tuple("" for _ in targets) for targets in singles],
        codes=codes,
        metadata=metadata.assign(label=genes, guide=guides),
        timing=expanded(samples.timing),
        factors=expanded(samples.factors)[codes >= 0],
    ), cells


def _guides_of(gene: str, guides: str) -> str:
    """Pick, among a cell's guides, those that are named after this gene."""
    named = (guide for guide in _BETWEEN_GUIDES.split(guides) if gene in guide and guide != gene)
    return "|".join(guide for guide in named if gene and not guide.partition(gene)[2][:1].isdigit())
