"""One source of expression values, before its labels and scale are interpreted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from rids_torch.formats.limits import check_size
from rids_torch.formats.table import Table

Block = tuple[slice, slice, Any]
"""Samples, genes, and their values as a dense or sparse array."""

BLOCK_VALUES = 4_000_000  # 32 MB of float64: small beside memory, and large beside the cost of a call


@dataclass(frozen=True)
class Matrix:
    """Samples by genes, readable a block at a time so that it need not fit in memory.

    Attributes:
        samples: a name per sample, empty where there is none.
        about_samples: the annotation columns, a row per sample.
        about_genes: other names of the genes, by heading.
        annotated: whether it comes from an AnnData, whose annotations cannot be mistaken for genes.
        log1p_base: the base, where the source records that log(1 + x) was taken.
    """

    name: str
    genes: list[str]
    samples: np.ndarray
    about_samples: Table
    blocks: Callable[[], Iterator[Block]]
    about_genes: dict[str, np.ndarray] = field(default_factory=dict)
    annotated: bool = False
    log1p_base: float | None = None

    def dense(self) -> np.ndarray:
        """[samples, genes], with NaN for what is not finite."""
        shape = len(self.samples), len(self.genes)
        check_size(self.name, shape[0] * shape[1], "values", "if these are cells, give --assay single-cell")
        values = np.empty(shape)
        for rows, columns, block in self.blocks():
            values[rows, columns] = block.toarray() if sparse.issparse(block) else block
        values[np.isinf(values)] = np.nan
        return values


def dense_blocks(values: Any) -> Iterator[Block]:
    """Whole rows of an array in memory or on disk."""
    step = max(1, BLOCK_VALUES // max(1, values.shape[1]))
    for start in range(0, values.shape[0], step):
        rows = slice(start, min(start + step, values.shape[0]))
        yield rows, slice(None), np.asarray(values[rows], dtype=float)
