"""``--binding``: read, for each regulator, its peaks or its list of bound genes, and match them to a study's genes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.errors import InputError
from rids_torch.gene_names import NameIndex
from rids_torch.io.formats import headings
from rids_torch.io.formats.names import gene_name
from rids_torch.io.formats.table import Table, TableSource, frame_table
from rids_torch.io.formats.text.gtf import is_gtf
from rids_torch.io.formats.text.loading import as_path
from rids_torch.io.knowledge.intervals import first_column, read_intervals
from rids_torch.io.knowledge.peaks import NEAREST, nearest_peaks, peak_table
from rids_torch.io.knowledge.start_sites import read_start_sites
from rids_torch.notes import CHECK_PREFIX, NOTE_PREFIX
from rids_torch.wording import count, examples

_TO_TSS = ("distancetotss", "distancetonearesttss", "disttotss")  # as HOMER and ChIPseeker head it
_BOUND, _UNBOUND = ("bound", "isbound"), ("", "0", "false", "f", "no", "n", "na", "unbound")  # headings, and cells
_NEARLY_ALL = 0.9  # of the genes; a rule of thumb for a table that was not filtered
_FEW_MATCHED = 0.25  # of the names; a list from another tissue or annotation still matches more


@dataclass(frozen=True, eq=False)
class BoundGenes:
    """Where one regulator binds, for each of ``genes``.

    Attributes:
        known: [genes], false for a gene without a position, of which the peaks say nothing.
        listed: [genes], for a list of bound genes: whether it names the gene.
        distance: [genes, a few], for peaks: the bases from its nearest start site to each of its nearest peaks, rising.
            It is infinite where there is no further peak, and None for a list.
        signal, width: [genes, a few], those peaks' ranks as normal scores.
        doubt: why the peaks may be of another genome than the annotation, or "".
    """

    genes: tuple[str, ...]
    known: np.ndarray
    listed: np.ndarray
    distance: np.ndarray | None
    signal: np.ndarray
    width: np.ndarray
    doubt: str = ""

    def of_genes(self, genes: Sequence[str]) -> BoundGenes:
        """Select some of the genes."""
        rows = pd.Index(self.genes).get_indexer(genes)
        arrays = {name: values[rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        return replace(self, genes=tuple(genes), **arrays)


def read_binding(
    binding: Any, annotation: TableSource | None, data: Dataset
) -> tuple[dict[str, BoundGenes], list[str]]:
    """Return each regulator's binding, and lines that say what was read.

    Args:
        binding: a mapping from regulators to files, tables or lists of genes; or one or several of ``GENE=FILE``, a
            file, and a folder of files named after their regulators.
    """
    index, measured = data._gene_index(*data.unmeasured), data._gene_index()
    start_sites = cache(lambda: None if annotation is None else read_start_sites(annotation, measured))
    found: dict[str, BoundGenes] = {}
    lines: list[str] = []
    for name, source in _sources(binding, data, index):
        if (regulator := index.find(name)) is None:
            raise InputError(
                f"--binding: {name} is neither a perturbed gene ({examples(data.perturbed)}) nor a measured one; "
                "write GENE=FILE with the name that the sample sheet uses"
            )
        if regulator in found:
            raise InputError(f"--binding names {regulator} twice; give one file of merged peaks for it")
        if isinstance(source, Iterable) and not isinstance(source, str | pd.DataFrame):
            source = pd.DataFrame({"gene": list(source)})
        elif (path := as_path(source)) is not None and is_gtf(path):
            raise InputError(f"--binding: {path.name} is a GTF or GFF3 file; give it as --annotation, and peaks as BED")
        table = read_intervals(source, "binding", "peaks")
        notes = [NOTE_PREFIX + note for note in table.notes]
        if (peaks := peak_table(table)) is None:
            found[regulator], summary = _from_list(_bound_rows(table, regulator, index), measured, data.genes, notes)
        else:
            found[regulator], summary = _from_peaks(table, peaks, start_sites(), measured, data.genes, notes)
        lines += [f"binding of {regulator}: {summary}", *notes]
    return found, lines


def _sources(binding: Any, data: Dataset, index: NameIndex) -> Iterator[tuple[str, Any]]:
    """Yield each regulator's name as it was given, with its source."""
    if isinstance(binding, Mapping):
        yield from ((str(name), source) for name, source in binding.items())
        return
    for item in binding if isinstance(binding, list | tuple) else [binding]:
        path = as_path(item)
        if isinstance(item, str) and "=" in item and path is not None and not path.exists():
            name, _, file = item.partition("=")
            yield name, file
        elif path is not None and path.is_dir():
            files = sorted(file for file in path.iterdir() if file.is_file() and not file.name.startswith("."))
            if not files:
                raise InputError(f"--binding: the folder {path} holds no file")
            yield from ((_regulator_in(file.name, index), file) for file in files)
        elif len(data.perturbed) == 1:
            yield data.perturbed[0], item
        else:
            raise InputError(
                f"--binding does not say whose peaks these are, and {count(len(data.perturbed), 'gene')} are "
                "perturbed; write GENE=FILE"
            )


def _regulator_in(file_name: str, index: NameIndex) -> str:
    """Return the longest start of a file's name, up to a point or an underscore, that is a gene: A in A_peaks.bed."""
    starts = [file_name[:end] for end, letter in enumerate(f"{file_name}.") if letter in "._"]
    return next(filter(index.find, reversed(starts)), starts[0])


def _gene_column(table: Table, index: NameIndex, genes: Sequence[str]) -> tuple[np.ndarray, int]:
    """Return the study's gene in each row, from whichever column names most, and that column."""
    columns = [*headings.find(table.header, (*headings.GENE, "entrezid")), *table.text_columns()] or [0]
    matches = {column: index.find_all(table.text(column, gene_name)) for column in columns}
    best = max(matches, key=lambda column: len(set(matches[column]) - {""}))
    if not matches[best].any():
        raise InputError(
            f"{table.name} holds neither peaks (chromosome, start and end) nor genes of the data: it has "
            f"{examples(table.text(best), 3)}, and the data {examples(genes, 3)}; use the same kind of name in both, "
            "or give --gene-map"
        )
    return matches[best], best


def _bound_rows(table: Table, regulator: str, index: NameIndex) -> Table:
    """Return a row for each bound gene, without those that a table marks as unbound or gives to other regulators."""
    if len(table) == 1 and not any(table.header):  # the names stand on one line
        names = [table.text(column)[0] for column in range(len(table.header))]
        return frame_table(pd.DataFrame({"gene": names}), table.name)
    source, target = first_column(table, headings.SOURCE), first_column(table, (*headings.TARGET, *headings.GENE))
    if source is not None and target is not None and (sources := index.find_all(table.text(source))).any():
        table = table.rows(sources == regulator)
    if (flag := first_column(table, _BOUND)) is not None:
        table = table.rows(~pd.Index(table.text(flag, str.lower)).isin(_UNBOUND))
    if not len(table):
        raise InputError(f"{table.name} lists no gene as bound by {regulator}")
    return table


def _from_list(table: Table, index: NameIndex, genes: tuple[str, ...], notes: list[str]) -> tuple[BoundGenes, str]:
    named, column = _gene_column(table, index, genes)
    listed, names = pd.Index(genes).isin(named), len(set(table.text(column)) - {""})
    if listed.sum() < _FEW_MATCHED * names:
        notes.append(
            f"{CHECK_PREFIX}Few of the names in {table.name} are genes of the data; it may be of another species."
        )
    if listed.mean() > _NEARLY_ALL:
        notes.append(f"{CHECK_PREFIX}{table.name} names nearly all genes of the data; list only those that are bound.")
    nothing = np.empty((len(genes), 0))
    bound = BoundGenes(genes, np.ones(len(genes), bool), listed, None, nothing, nothing)
    return bound, f"a list of {count(names, 'gene')} in {table.name}, of which {listed.sum():,} are in the data"


def _from_peaks(
    table: Table,
    peaks: pd.DataFrame,
    annotation: tuple[pd.DataFrame, str] | None,
    index: NameIndex,
    genes: tuple[str, ...],
    notes: list[str],
) -> tuple[BoundGenes, str]:
    if annotation is not None:
        starts, name = annotation
        pairs, remarks, doubt = nearest_peaks(peaks, starts, f"{table.name} and {name}")
        notes += [NOTE_PREFIX + remark for remark in remarks]
        known = pd.Index(genes).isin(starts["gene"])
        summary = f"{name} has start sites for {known.sum():,} of {count(len(genes), 'gene')}"
        if known.mean() < _FEW_MATCHED:
            doubt = doubt or f"{name} has start sites for few of the genes, so it may be of another species"
    elif (to_tss := first_column(table, _TO_TSS)) is not None:
        named, column = _gene_column(table, index, genes)
        pairs = peaks.assign(gene=named, distance=np.abs(table.numbers([to_tss])[:, 0])).query("gene != ''").dropna()
        known, doubt = np.ones(len(genes), bool), ""
        summary = f"its own column {table.header[column]} puts them near {count(pairs['gene'].nunique(), 'gene')}"
    else:
        raise InputError(
            f"{table.name} holds peaks, and nothing says where the genes start; give --annotation, such as the GTF "
            "that the reads were counted with"
        )
    if doubt:
        notes.append(f"{CHECK_PREFIX}{doubt}.")
    pairs = pairs.sort_values("distance", kind="stable").groupby("gene").head(NEAREST)
    at = pd.Index(genes).get_indexer(pairs["gene"]), pairs.groupby("gene").cumcount().to_numpy()
    arrays = {
        name: np.full((len(genes), NEAREST), fill)
        for name, fill in (("distance", np.inf), ("signal", 0.0), ("width", 0.0))
    }
    for column_name, values in arrays.items():
        values[at] = pairs[column_name]
    bound = BoundGenes(genes, known, np.zeros(len(genes), bool), doubt=doubt, **arrays)
    return bound, f"{count(len(peaks), 'peak')} in {table.name}; {summary}"
