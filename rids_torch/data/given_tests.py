"""Keep the tests of finished tables of differential expression beside their fold changes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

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
    left_out = np.array([each.position for each in data.left_out], int)
    columns = pd.Index(genes).get_indexer(data.genes)
    parts = [_aligned(matrix, index, len(genes)) for matrix, index in zip(matrices, gene_indices, strict=True)]
    tests = GivenTests(*(np.delete(np.vstack(arrays), left_out, 0)[:, columns] for arrays in zip(*parts, strict=True)))
    if not set.intersection(*({gene for gene, _ in condition} for condition in data.conditions)):
        return replace(data, tests=tests)
    strata = data.sheet[["context", "batch"]].drop_duplicates().assign(sample="the reference", label=CONTROL)
    design = stack_sheets([data.design, SampleSheet.of([()] * len(strata), strata)])
    added = ((0, len(strata)), (0, 0))
    tests = GivenTests(*(np.pad(values, added, constant_values=np.nan) for values in tests))
    return replace(data, values=np.pad(data.values, added), design=design, tests=tests)


def _aligned(matrix: Matrix, gene_index: np.ndarray, n_genes: int) -> GivenTests:
    """Put one file's tests in the order of the study's genes.

    A gene with several rows gets the p-value of their mean z-score, as it gets their mean fold change.
    """
    tests = GivenTests(*(align_columns(matrix.tests[name], gene_index, n_genes) for name in GivenTests._fields))
    repeated = np.bincount(gene_index[gene_index >= 0], minlength=n_genes) > 1
    z = -np.sign(matrix.dense()) * special.ndtri(matrix.tests["pvalue"].clip(min=np.finfo(float).tiny) / 2)
    of_mean = 2 * special.ndtr(-np.abs(align_columns(z, gene_index, n_genes)))
    return tests._replace(pvalue=np.where(repeated, of_mean, tests.pvalue))
