"""Keep the tests of finished tables of differential expression beside their fold changes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.data.columns import align_columns
from rids_torch.data.dataset import Dataset, GivenTests
from rids_torch.io.formats.matrix import Matrix
from rids_torch.sheet.conditions import CONTROL
from rids_torch.sheet.schema import SampleSheet, stack_sheets


def with_given_tests(
    data: Dataset, matrices: list[Matrix], genes: list[str], gene_indices: list[np.ndarray]
) -> Dataset:
    """Return the study with its tables' own tests, if every table has them.

    Where all contrasts perturb one gene, their reference is added as a control of zeros, so that the gene varies.
    """
    if not all(matrix.tests for matrix in matrices):
        return data
    rows = np.delete(
        np.arange(sum(len(each.samples) for each in matrices)), np.array([each.position for each in data.left_out], int)
    )
    columns = pd.Index(genes).get_indexer(data.genes)

    def stacked(name: str) -> np.ndarray:
        pairs = zip(matrices, gene_indices, strict=True)
        return np.vstack([align_columns(matrix.tests[name], index, len(genes)) for matrix, index in pairs])[rows][
            :, columns
        ]

    tests = GivenTests(*map(stacked, GivenTests._fields))
    if not set.intersection(*({gene for gene, _ in condition} for condition in data.conditions)):
        return replace(data, tests=tests)
    strata = data.sheet[["context", "batch"]].drop_duplicates().assign(sample="the reference", label=CONTROL)
    design = stack_sheets([data.design, SampleSheet.of([()] * len(strata), strata)])
    added = ((0, len(strata)), (0, 0))
    tests = GivenTests(*(np.pad(values, added, constant_values=np.nan) for values in tests))
    return replace(data, values=np.pad(data.values, added), design=design, tests=tests)
