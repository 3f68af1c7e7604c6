"""A long table, with a row for each sample and gene, spread into a matrix."""

from __future__ import annotations

import re
from functools import partial

import numpy as np
import pandas as pd

from rids_torch.data.notes import Decision
from rids_torch.errors import InputError
from rids_torch.io.detect.labels.controls import holds_control
from rids_torch.io.detect.layout.contrasts import as_contrasts
from rids_torch.io.detect.layout.measures import FOLD_CHANGE, bare_measure, value_column
from rids_torch.io.formats import headings
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.matrix import Matrix, dense_blocks, whole_lines
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table, frame_table
from rids_torch.wording import count, examples

_WIDEST = 40  # columns: room for a test's statistics and the annotations of both genes and samples
_ODD_COLUMNS = 2  # of numbers under unknown headings, beside the values; more are genes of a wide table
_EITHER = ("name", "id", "index", "unnamed0", "rownames")  # these head genes as often as samples
_SAMPLE = tuple(word for word in headings.SAMPLE if word not in _EITHER)
_ROLES = (
    *(*_SAMPLE, *headings.LABEL, "contrast", "comparison", *headings.MODE, *headings.BATCH),
    *(*headings.LIKE_TIME, *headings.REPEAT, *headings.SERIES),
)
_GENE = (*(word for word in headings.GENE if word not in _EITHER), "names", "genesym", "geneshortname")
_REPLICATE = re.compile(r"(?:rep(?:licate)?|r)[\W_]?\d+", re.IGNORECASE)
_CYCLES = re.compile(r"(?<![a-z])(?:d*|delta)c[tq](?![a-z])", re.IGNORECASE)


def long_matrix(table: Table, listed: set[str], options: ReadOptions, notes: list[str]) -> Matrix | None:
    """None unless a column of genes is crossed with columns of samples. ``listed`` are the cells of the design."""
    if not 3 <= len(table.header) <= _WIDEST or options.genes_in is not None:
        return None
    roles = _role_columns(table, options)
    words = sorted({*table.text_columns(), *roles, *headings.find(table.header, _GENE)})
    codes = {place: pd.factorize(table.text(place))[0] for place in words}  # [rows] which of its distinct cells
    repeating = [place for place in words if _kinds(codes[place]) <= len(table) / 2]
    gene = _gene_column(table, [place for place in repeating if place not in roles], roles, codes, listed, options)
    if gene is None:
        return None

    keys = [place for place in repeating if place != gene and not _follows(codes[place], codes[gene])]
    numbers = [place for place in range(len(table.header)) if place not in words]
    sample_keys = _sample_keys(table, keys, roles, numbers)
    if not sample_keys:
        return None
    samples = pd.DataFrame({place: codes[place] for place in sample_keys}).groupby(sample_keys, sort=False).ngroup()
    sample, genes = samples.to_numpy(), codes[gene]
    if pd.Series(genes).groupby(sample).nunique().median() < 2:
        return None

    codes |= {place: pd.factorize(table.body.iloc[:, place])[0] for place in numbers}
    of_samples = [place for place in codes if place != gene and _follows(codes[place], sample)]
    of_genes = [place for place in codes if place not in of_samples and _follows(codes[place], genes)]
    free = [place for place in numbers if place not in of_samples + of_genes and table.header[place]]
    surely_long = any(headings.key(table.header[place]) in _SAMPLE for place in sample_keys)
    if not (values := _value_columns(table, free, surely_long, options)):
        return None

    _refuse_two_labels(table, sample_keys, codes, genes)
    notes.extend(table.notes)
    choice = f"{table.name} is a long table of {examples(table.header[place] for place in values)}"
    evidence = f"the genes in '{table.header[gene]}' repeat for each sample"
    notes.append(Decision("orientation", choice, evidence, "--genes-in"))
    sample, genes = _told_apart(table, sample, genes, surely_long, notes)
    of_samples = [place for place in sorted(of_samples) if not bare_measure(table.header[place])]
    matrix = _spread(table, sample, genes, values, of_samples, [gene, *of_genes], listed, notes)
    is_result = bare_measure(table.header[values[0]]) == FOLD_CHANGE
    return as_contrasts(matrix, options, notes) if is_result else matrix


def _role_columns(table: Table, options: ReadOptions) -> list[int]:
    """The columns whose headings show that they describe samples."""
    named = [headings.key(name) for name in (options.column, options.batch, options.time) if name]
    return headings.find(table.header, [*named, *_ROLES])


def _kinds(codes: np.ndarray) -> int:
    return int(codes.max(initial=-1)) + 1


def _first_rows(codes: np.ndarray) -> np.ndarray:
    return np.unique(codes, return_index=True)[1]


def _follows(codes: np.ndarray, key: np.ndarray) -> bool:
    """Whether rows that share ``key`` share ``codes`` too."""
    by_key = np.zeros(_kinds(key), dtype=codes.dtype)
    by_key[key] = codes
    return bool((by_key[key] == codes).all())


def _gene_column(
    table: Table,
    candidates: list[int],
    roles: list[int],
    codes: dict[int, np.ndarray],
    listed: set[str],
    options: ReadOptions,
) -> int | None:
    """Of the columns that say nothing of the samples, one headed as genes, or else the only one there is."""

    def names_samples(place: int) -> bool:
        cells = set(table.text(place)) - {"CTRL"}  # which is a human gene
        if holds_control(list(cells), options):
            return True
        if place in headed:
            return False
        tells_role = any(_kinds(codes[role]) > 1 and _follows(codes[role], codes[place]) for role in roles)
        return tells_role or cells <= listed

    headed = headings.find(table.header, _GENE)
    candidates = [place for place in candidates if _kinds(codes[place]) > 1 and not names_samples(place)]
    if not candidates:
        return None
    finest = max([place for place in headed if place in candidates] or candidates, key=lambda p: _kinds(codes[p]))
    rivals = [place for place in candidates if not _follows(codes[place], codes[finest])]
    return finest if finest in headed or roles or not rivals else None


def _sample_keys(table: Table, keys: list[int], roles: list[int], numbers: list[int]) -> list[int]:
    """The columns that together tell the samples apart. A test's results may hold verdicts, which tell nothing."""
    known = [place for place in keys if place in roles]
    is_result = any(bare_measure(table.header[place]) == FOLD_CHANGE for place in numbers)
    if is_result:
        return known or sorted(keys, key=lambda place: len(set(table.text(place))))[-1:]
    return known if any(headings.key(table.header[place]) in _SAMPLE for place in known) else keys


def _value_columns(table: Table, free: list[int], surely_long: bool, options: ReadOptions) -> list[int]:
    """The column of values, or one for each replicate. None at all if the numbers are genes of a wide table."""
    titles = [table.header[place] for place in free]
    if not free or all(map(_REPLICATE.fullmatch, titles)):
        return free
    measures = list(map(bare_measure, titles))
    if measures.count("") > _ODD_COLUMNS and not surely_long and FOLD_CHANGE not in measures:
        return []
    best = value_column(table, free, options)
    if best is None and len(free) > 1:
        if not surely_long:
            return []
        raise InputError(f"{table.name} is a long table whose values may be {examples(titles)}; name them with --layer")
    best = free[0] if best is None else best
    if _CYCLES.search(table.header[best]):
        raise InputError(
            f"{table.name} holds qPCR cycles ({table.header[best]}), which fall as expression rises; "
            "give −ΔCt under the heading 'value', with --scale log"
        )
    return [best]


def _refuse_two_labels(table: Table, sample_keys: list[int], codes: dict[int, np.ndarray], genes: np.ndarray) -> None:
    """A name such as rep1 may recur under each label. One that has each gene once is one sample, with one label."""
    labels = [place for place in headings.find(table.header, headings.LABEL) if place in sample_keys]
    names = [place for place in headings.find(table.header, _SAMPLE) if place in sample_keys]
    if not (labels and names) or _follows(codes[labels[0]], codes[names[0]]):
        return
    rows = pd.DataFrame({"name": codes[names[0]], "label": codes[labels[0]], "gene": genes})
    recurs = rows.duplicated(["name", "gene"]).groupby(rows["name"]).transform("any")
    relabelled = rows["label"] != rows.groupby("name")["label"].transform("first")
    if (split := (relabelled & ~recurs).to_numpy()).any():
        row = int(split.argmax())
        both = table.text(labels[0])[rows["name"] == rows["name"][row]]
        raise InputError(
            f"{table.where(row)} gives the sample {examples([table.text(names[0])[row]])} a second label "
            f"({examples(both)}); write the same one in all its rows"
        )


def _told_apart(
    table: Table, sample: np.ndarray, genes: np.ndarray, named: bool, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """New codes, of which no pair repeats. A few repeats are copies of a gene, and many are replicates."""
    rows = pd.DataFrame({"sample": sample, "gene": genes})
    rows["copy"] = rows.groupby(["sample", "gene"]).cumcount()
    if not rows["copy"].any():
        return sample, genes
    if rows["gene"][rows["copy"] > 0].nunique() <= _kinds(genes) / 2:
        return sample, rows.groupby(["gene", "copy"], sort=False).ngroup().to_numpy()
    if named:
        raise InputError(
            f"{table.where(int((rows['copy'] > 0).argmax()))} gives a gene a second value in the same sample; "
            "in a long table keep one row for each, or tell them apart in a column 'replicate'"
        )
    choice = f"The replicates in {table.name} were told apart by the order of its rows"
    notes.append(Decision("pairing", choice, "no column names them", "a column 'sample'", doubtful=True))
    return rows.groupby(["sample", "copy"], sort=False).ngroup().to_numpy(), genes


def _spread(
    table: Table,
    sample: np.ndarray,
    genes: np.ndarray,
    columns: list[int],
    of_samples: list[int],
    of_genes: list[int],
    listed: set[str],
    notes: list[str],
) -> Matrix:
    """The first of ``of_genes`` names the genes. With several ``columns``, each gives a sample of its own."""
    shape = _kinds(sample), len(columns), _kinds(genes)
    check_size(table.name, shape[0] * shape[1] * shape[2], "values", "save single cells as .h5ad")
    numbers = whole_lines(table, columns)
    values = np.full(shape, _absent_value(table, numbers, shape[0] * shape[2] - len(table), notes))
    values[sample, :, genes] = numbers
    sample_rows, gene_rows = _first_rows(sample).repeat(len(columns)), _first_rows(genes)
    about = pd.DataFrame({table.header[place]: table.text(place)[sample_rows] for place in of_samples})
    about_genes = {table.header[place]: table.text(place)[gene_rows] for place in of_genes}
    names = _sample_names(about, listed)
    blocks = partial(dense_blocks, values.reshape(-1, shape[2]))
    gene_names = list(table.text(of_genes[0])[gene_rows])
    return Matrix(table.name, gene_names, names, frame_table(about, table.name), blocks, about_genes)


def _absent_value(table: Table, numbers: np.ndarray, absent: int, notes: list[str]) -> float:
    """A tally of reads has no row for a gene that had none. Anywhere else, a row that is absent is a missing value."""
    if not absent or numbers.min() != 1 or not np.array_equal(numbers, np.rint(numbers)):
        return np.nan
    choice = f"Took {count(absent, 'row')} that {table.name} lacks for zeros"
    notes.append(Decision("scale", choice, "its counts start at 1", "a row with NA", doubtful=True))
    return 0


def _sample_names(about: pd.DataFrame, listed: set[str]) -> np.ndarray:
    """The column that the design lists best; or else one headed as samples, or the first that tells them apart."""
    titles = list(about)
    headed = [titles[place] for place in headings.find(titles, _SAMPLE)]
    candidates = [*headed, *(title for title in titles if about[title].is_unique)]
    if not candidates:
        return np.full(len(about), "", dtype=object)
    return about[max(candidates, key=lambda title: len(listed & set(about[title])))].to_numpy(dtype=object)
