"""Match the members of gene sets to a study's genes, and say what was read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.de.activities import MIN_TARGETS
from rids_torch.errors import InputError
from rids_torch.gene_names import NameIndex
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.names import gene_name
from rids_torch.io.formats.table import TableSource
from rids_torch.io.knowledge.gene_sets.layouts import member_table
from rids_torch.io.knowledge.priors.signs import regulon_signs, signed_weights
from rids_torch.wording import count, examples


def read_gene_sets(source: TableSource | Mapping[str, Any], dataset: Dataset) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Read gene sets, and match their members to the measured genes.

    Returns:
        A table of ``source`` (the set), ``target`` and ``weight``, and notes on how the file was read.
    """
    index = dataset._gene_index()
    table, layout = member_table(source, index)
    if len(table):
        table = table.rows(table.non_empty(0) & table.non_empty(1))
    if not len(table):
        raise InputError(f"{table.name} lists no gene set; give a GMT file, or a table of a set and a gene on each row")
    check_size(table.name, len(table), "members of gene sets", "keep the collections that you need")
    sets, (genes, member_signs) = table.text(0, gene_name), _signed_members(table.text(1, gene_name), index)
    weights, _ = signed_weights(table, [*range(2, len(table.header))])
    _, signs = regulon_signs(sets, table)
    weights = weights * member_signs * np.where(signs < 0, -1, 1)
    members = pd.DataFrame({"source": sets, "target": index.find_all(genes), "weight": weights})
    members = members[(members["target"] != "") & (members["weight"] != 0)]
    members = members.drop_duplicates(["source", "target"], ignore_index=True)

    listed, n_sets = pd.unique(genes), len(pd.unique(sets))
    if members.empty:
        raise InputError(
            f"none of the {count(len(listed), 'gene')} in {table.name} ({examples(listed, 3)}) is a gene of the data "
            f"({examples(dataset.genes, 3)}); use the same kind of name in both, or give --gene-map"
        )
    check_size(table.name, n_sets, "gene sets", "keep the collections that you need")
    found = f"{members['target'].nunique():,} of its {count(len(listed), 'gene')} are in the data"
    scored = int((members["source"].value_counts() >= MIN_TARGETS).sum())
    if not scored:
        raise InputError(
            f"no set of {table.name} has the {MIN_TARGETS} measured genes that a score takes. It was read with "
            f"{layout}, as {count(n_sets, 'set')} ({examples(pd.unique(sets), 3)}), and {found}"
        )
    large_enough = f"{scored:,} of {count(n_sets, 'set')} have {MIN_TARGETS} or more"
    return members, (*table.notes, f"{table.name} has {layout}; {found}, and {large_enough}.")


def _signed_members(names: np.ndarray, index: NameIndex) -> tuple[np.ndarray, np.ndarray]:
    """Split UCell's ``CD8A+`` and ``CD4-`` into the gene and its sign. Any other name counts as positive."""
    codes, distinct = pd.factorize(names)
    has_sign = np.array([name.endswith(("+", "-")) and not index.find(name) for name in distinct])
    genes = np.where(has_sign, [name[:-1] for name in distinct], distinct)
    signs = np.where(has_sign & np.array([name.endswith("-") for name in distinct]), -1, 1)
    return genes[codes], signs[codes]
