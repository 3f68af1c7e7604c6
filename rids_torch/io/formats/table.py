"""Parse a text file or a DataFrame into a ``Table``: column names and cells. Every reader starts from one."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.names import are_tidy, tidy
from rids_torch.io.formats.numbers import decimal_mark, is_number, is_text, parse_numbers
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.text.dialect import CellTest, Dialect, filled_width, sniff
from rids_torch.io.formats.text.geo import is_series_matrix, series_samples
from rids_torch.io.formats.text.loading import as_path, load_text
from rids_torch.wording import count, examples

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame
HeaderTest = Callable[[list[list[str]]], bool]
_PANDAS_BEFORE_3_1 = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
HEAD_ROWS = 100  # a rule of thumb: enough of a column to see what it holds
_BLANKS = ["", "NA", "NaN", "nan"]
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
# A column is screened on a few cells, and passes as numbers if two thirds are. The rest are tested on many cells.
_SCREENED_CELLS = 12
_MIN_NUMERIC_CELLS = 8
_TESTED_CELLS = 2000
_EXACT_DIGITS = 15  # before pandas 3.1 the quick parser rounds correctly up to here; the other takes thrice as long
# Parsing in chunks saves memory but is slow on wide tables, so those are parsed whole unless they are large.
_WIDE_COLUMNS = 100
_LARGE_BYTES = 2**28


@dataclass(frozen=True)
class Table:
    """A table whose cells are parsed but not yet interpreted.

    Columns are addressed by index, since their names may repeat or be empty.

    Attributes:
        name: what messages call the table.
        header: the column names.
        body: the cells, indexed by line number. A column holds numbers, or cells that are yet to be interpreted.
        decimal: 'point' or 'comma', if the decimal mark is known.
        notes: what reading did that the user should know.
        line_lengths: how many cells each line of a text file has, by line number.
    """

    name: str
    header: list[str]
    body: pd.DataFrame
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    line_lengths: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.body)

    def location(self, row: int) -> str:
        """Describe where a row is, for a message: "counts.tsv, line 7"."""
        return f"{self.name}, {'row' if self.line_lengths is None else 'line'} {self.body.index[row]}"

    def rows(self, keep: np.ndarray) -> Table:
        """Select rows by a boolean mask."""
        return self if keep.all() else replace(self, body=self.body[keep])

    def head(self) -> Table:
        """Select the first rows, which are enough to see what a column holds."""
        return replace(self, body=self.body.iloc[:HEAD_ROWS])

    def columns(self, indices: Sequence[int]) -> Table:
        """Select columns by index, in the given order."""
        return replace(self, header=[self.header[index] for index in indices], body=self.body.iloc[:, list(indices)])

    def text(self, column: int, transform: Callable[[str], str] = str) -> np.ndarray:
        """Return a column as clean strings, empty where missing. ``transform`` runs once on each distinct string."""
        cells = self.body.iloc[:, column]
        if transform is str and cells.dtype.kind == "O" and are_tidy(listed := cells.to_numpy(dtype=object, copy=True)):
            return listed
        codes, distinct = pd.factorize(cells)
        return np.array([*(transform(tidy(cell)) for cell in distinct.tolist()), ""], dtype=object)[codes]

    def non_empty(self, column: int) -> np.ndarray:
        """Return a mask [rows] of the cells of a column that are not empty."""
        cells = self.body.iloc[:, column]
        return cells.notna().to_numpy() if cells.dtype.kind in "iuf" else self.text(column) != ""

    def text_columns(self) -> list[int]:
        """Return the indices of the columns that hold more words than numbers."""
        unparsed: list[int] = np.flatnonzero(~self._numeric_mask()).tolist()
        sample = self.body.iloc[self._spaced_rows(_SCREENED_CELLS), unparsed].to_numpy(dtype=object, na_value="")
        numbers = [sum(is_number(tidy(cell)) for cell in cells) for cells in sample.T]
        likely = [column for column, found in zip(unparsed, numbers, strict=True) if found < _MIN_NUMERIC_CELLS]
        tested = replace(self, body=self.body.iloc[self._spaced_rows(_TESTED_CELLS)])
        return [column for column in likely if is_text(tested.text(column))]

    def _spaced_rows(self, rows: int) -> slice:
        """Return a slice of about so many rows, evenly spaced."""
        return slice(None, None, max(1, len(self) // rows))

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Parse columns as floats [rows, columns], NaN where missing. Any other cell is an error."""
        indices = np.asarray(columns, dtype=int)
        is_parsed = self._numeric_mask()[indices]
        values = np.empty((len(self), len(indices)))
        values[:, is_parsed] = self.body.iloc[:, indices[is_parsed]].to_numpy(dtype=float, na_value=np.nan)
        if not is_parsed.all():
            cells = self.body.iloc[:, indices[~is_parsed]].to_numpy(dtype=object)
            values[:, ~is_parsed], invalid = parse_numbers(cells, self.decimal, self.name)
            if invalid.any():
                row, column = np.argwhere(invalid)[0]
                index, cell = indices[~is_parsed][column], tidy(cells[row, column])
                remedy = "use one decimal mark and name it with --decimal" if is_number(cell) else "correct or empty it"
                raise InputError(
                    f"{self.location(row)}, column {examples([self.header[index] or index + 1])}: "
                    f"'{examples([cell])}' is not a number ({count(int(invalid.sum()), 'such cell')} in all); {remedy}"
                )
        return values

    def _numeric_mask(self) -> np.ndarray:
        return np.array([dtype.kind in "iuf" for dtype in self.body.dtypes], dtype=bool)


def read_table(
    source: TableSource,
    options: ReadOptions | None = None,
    *,
    what: str,
    is_label: CellTest,
    has_header: HeaderTest | None = None,
) -> Table:
    """Read a file or a DataFrame as a ``Table``.

    Args:
        what: the table's role, for messages.
        is_label: whether a cell is surely a sample's label. It helps to tell the header from a title.
        has_header: decides from the first rows whether a file has a header. Without it, there must be one.
    """
    options = options or ReadOptions()
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "")
    if isinstance(source, pd.DataFrame):
        return frame_table(source, f"the {what} DataFrame", options.decimal, keep_index=options.genes_in == "rows")
    if (path := as_path(source)) is None:
        raise InputError(f"the {what} must be a path or a DataFrame, not {type(source).__name__}")
    notes: list[str] = []
    data = load_text(path, options, notes)
    if is_series_matrix(data):  # beside a table of counts, it serves as the design
        return frame_table(series_samples(data, path.name), path.name)
    name_columns = 1 if has_header is None else 2  # lists and designs may start with two columns of names
    return text_table(
        data, path.name, options.decimal, notes, is_label=is_label, has_header=has_header, name_columns=name_columns
    )


def text_table(
    data: bytes,
    name: str,
    decimal: str | None,
    notes: list[str],
    *,
    is_label: CellTest,
    has_header: HeaderTest | None = None,
    name_columns: int = 1,
) -> Table:
    """Parse the text that ``load_text`` returns. The first ``name_columns`` stay text, whatever they look like."""
    dialect = sniff(data, name, is_label)
    if dialect.titles:
        notes.append(f"Skipped {count(len(dialect.titles), 'line')} above the table in {name}.")
    header_present = has_header is None or has_header(dialect.rows)
    return _parse(data, dialect, header_present, name_columns, name, decimal, notes)


def frame_table(frame: pd.DataFrame, name: str, decimal: str | None = None, *, keep_index: bool = False) -> Table:
    """Convert a DataFrame to a ``Table``. Its index becomes the first columns, unless it only numbers the rows."""
    if frame.columns.nlevels > 1:
        raise InputError(f"{name} has several levels of column names; keep one, as with droplevel(axis=1)")
    header, body = [tidy(column_name) for column_name in frame.columns], frame.reset_index(drop=True)
    numbered = frame.index.dtype.kind in "iu" and frame.index.name is None
    if not numbered or (keep_index and all(dtype.kind in "iuf" for dtype in frame.dtypes)):
        header = [*map(tidy, frame.index.names), *header]
        body = pd.concat(
            [*(pd.Series(frame.index.get_level_values(n)) for n in range(frame.index.nlevels)), body], axis=1
        )
    body.columns, body.index = pd.RangeIndex(len(header)), pd.RangeIndex(1, len(body) + 1)
    return Table(name, header, body, decimal or "point")


def _parse(
    data: bytes,
    dialect: Dialect,
    header_present: bool,
    name_columns: int,
    name: str,
    decimal: str | None,
    notes: list[str],
) -> Table:
    """Parse the text with pandas, once its dialect is known."""
    delimiter, rows = dialect.delimiter, dialect.rows[header_present:]
    header = dialect.rows[0][: filled_width(dialect.rows[0])] if header_present else []
    line, offset = dialect.starts[header_present]
    if not rows:
        return Table(name, header, pd.DataFrame(columns=range(len(header))), decimal, notes)
    lengths = _line_lengths(data, delimiter)
    width = max(int(lengths[line:].max()), len(header))
    check_size(name, width, "columns", "save single cells as .h5ad")
    check_size(name, width * (len(lengths) - line), "values", "keep fewer genes, or save single cells as .h5ad")
    if header_present and _header_omits_row_names(dialect.rows[0], rows):
        header = ["", *header]

    text_columns = _columns_kept_as_text(header, rows, name_columns, width)
    values = [cell for row in rows for index, cell in enumerate(row) if index not in text_columns]
    decimal = decimal or _infer_decimal_mark(values, delimiter)
    decimal_comma = decimal == "comma" or (decimal is None and delimiter == ";")
    has_long_numbers = _PANDAS_BEFORE_3_1 and any(len(cell) > _EXACT_DIGITS and is_number(cell) for cell in values)
    stream = io.BytesIO(data)
    stream.seek(offset)
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            warnings.simplefilter("error", pd.errors.ParserWarning)  # cells would be lost
            body = pd.read_csv(
                stream,
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(width),
                index_col=False,
                converters=dict.fromkeys(text_columns, sys.intern),
                keep_default_na=False,
                na_values={index: [] if index in text_columns else _BLANKS for index in range(width)},
                decimal="," if decimal_comma else ".",
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=width < _WIDE_COLUMNS or len(data) > _LARGE_BYTES,
                **({"float_precision": "round_trip"} if has_long_numbers else {}),
            )
    except (ValueError, pd.errors.ParserWarning) as error:
        raise InputError(
            f"{name} cannot be read as a table ({str(error).strip()}); look for an unclosed quote"
        ) from None
    body.index = pd.RangeIndex(line, line + len(body))
    return _drop_filler(Table(name, header + [""] * (width - len(header)), body, decimal, notes, lengths), len(header))


def _columns_kept_as_text(header: list[str], rows: list[list[str]], name_columns: int, width: int) -> set[int]:
    """Find the columns that the parser must leave as text. Names stay text even if they look like numbers or 'NA'."""
    outer_rows = rows[:1] + rows[-2:]
    candidates = {index for row in outer_rows for index, cell in enumerate(row[:width]) if is_text([cell])}
    with_words = {index for index in candidates if is_text(row[index] for row in rows if index < len(row))}
    if name_columns > 1 and header[:1] == [""]:
        name_columns += 1  # row numbers come before the names
    return {*with_words, *range(min(name_columns, width)), *headings.find(header, headings.KNOWN)}


def _infer_decimal_mark(cells: list[str], delimiter: str) -> str | None:
    """Infer the decimal mark, if the cells show it. 1.234 may be over a thousand only in a file of semicolons."""
    if mark := decimal_mark(cells):
        return mark
    has_points = any("." in cell and is_number(cell) for cell in cells)
    return "point" if has_points and delimiter != ";" else None


def _line_lengths(data: bytes, delimiter: str) -> np.ndarray:
    """Count the cells on each line, by line number. A quoted delimiter makes a count too high, never too low."""
    if delimiter == " ":
        return np.array([0, *(len(raw.split()) for raw in io.BytesIO(data))])
    others = bytes(set(range(256)) - {ord(delimiter), ord("\n")})
    separators = data.translate(None, others) + b"\n" * (not data.endswith(b"\n"))
    return np.diff(np.flatnonzero(np.frombuffer(separators, dtype=np.uint8) == ord("\n")), prepend=[-1, -1])


def _header_omits_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """Return whether the header has no cell above the row names, as R's ``write.table`` writes it."""
    longer = sum(filled_width(row) == filled_width(header) + 1 for row in rows)
    aligned = len(header) > filled_width(header) and sum(len(row) == len(header) for row in rows) > len(rows) / 2
    # With a delimiter after its last name, the header may as well lack that of a last column.
    named_first = headings.key(header[0]) in headings.KNOWN and is_text(row[0] for row in rows)
    unnamed_last = aligned and (named_first or is_text(row[-1] for row in rows))
    return longer > len(rows) / 2 and bool(header[0]) and not unnamed_last


def _filler_rows(table: Table) -> np.ndarray:
    """Return a mask [rows] of comments, repeats of the header and empty rows."""
    first = table.text(0)
    initials = first.astype("U1")
    candidates = np.flatnonzero(np.isin(initials, ["", "#", "`"]) | (first == table.header[0]))
    filler = np.zeros(len(table), dtype=bool)
    for row, cells in zip(candidates, table.body.iloc[candidates].to_numpy(dtype=object), strict=True):
        empty = not any(map(tidy, cells))
        filler[row] = empty or _is_comment(first[row], cells[1:]) or _repeats_header(table.header, cells)
    return filler


def _is_comment(first: str, others: np.ndarray) -> bool:
    """Return whether a row is a comment. A name may start with #, so #12 opens one only if it stands alone."""
    if first == "#" or first.startswith(("# ", "##")):
        return True
    return first.startswith(("#", "```")) and not any(map(tidy, others))


def _repeats_header(header: list[str], cells: np.ndarray) -> bool:
    """Return whether a row repeats the header. There, a column name such as NA was parsed as a missing value."""
    pairs = zip(map(tidy, cells), header, strict=True)
    return all(cell == column_name or (column_name in _BLANKS and not cell) for cell, column_name in pairs)


def _drop_totals(table: Table) -> Table:
    """Drop a last row of totals or means."""
    if len(table) < 2:
        return table
    name = replace(table, body=table.body.iloc[-1:]).text(0)[0]
    if name.casefold() not in _TOTALS or is_text(map(tidy, table.body.iloc[-1, 1:2])):
        return table
    table.notes.append(f"Left out the last row of {table.name}, '{name}'.")
    return replace(table, body=table.body.iloc[:-1])


def _drop_filler(table: Table, header_width: int) -> Table:
    """Drop comments, repeats of the header, a row of totals, and rows or unnamed columns that are empty."""
    table = _drop_totals(table.rows(~_filler_rows(table)))
    keep = [
        index
        for index, column_name in enumerate(table.header)
        if column_name or table.head().non_empty(index).any() or table.non_empty(index).any()  # the head mostly tells
    ]
    if header_width and keep[-1] >= header_width:
        filled = table.non_empty(keep[-1])
        if filled.mean() <= 0.5:
            raise InputError(
                f"{table.location(int(filled.argmax()))} has more cells than the header's {header_width}; "
                "put quotes around a cell that holds the delimiter, or give the extra column a heading"
            )
    if len(keep) == len(table.header):
        return table
    lengths = None if table.line_lengths is None or not keep else table.line_lengths - keep[0]
    return replace(
        table, header=[table.header[index] for index in keep], body=table.body.iloc[:, keep], line_lengths=lengths
    )
