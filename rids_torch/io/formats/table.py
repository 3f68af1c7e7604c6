"""Any file or DataFrame as a header and a body. Every reader gets its cells from here."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.dialect import CellTest, Dialect, filled_width, sniff
from rids_torch.io.formats.files import load_text
from rids_torch.io.formats.geo import is_series_matrix, series_samples
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.names import tidy
from rids_torch.io.formats.numbers import decimal_mark, is_number, is_text, parse_numbers
from rids_torch.io.formats.options import ReadOptions
from rids_torch.wording import count, examples

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame
HeaderTest = Callable[[list[list[str]]], bool]
_OLD_PARSER = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_BLANKS = ["", "NA", "NaN", "nan"]
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
# A column is screened on a few cells, and passes as numbers if two thirds are. The rest are judged on many cells.
_SCREENED_CELLS = 12
_SURELY_NUMBERS = 8
_JUDGED_CELLS = 2000
_EXACT_DIGITS = 15  # before pandas 3.1 the quick parser rounds correctly up to here; the other takes thrice as long
# Parsing in chunks saves memory but is slow on wide tables, so those are parsed whole unless they are large.
_WIDE = 100
_LARGE = 2**28


@dataclass(frozen=True)
class Table:
    """Columns are addressed by position, since headings may repeat or be empty.

    Attributes:
        body: indexed by line number. A column holds numbers, or cells that are yet to be interpreted.
        lengths: how many cells each line of a text file has, by line number.
    """

    name: str
    header: list[str]
    body: pd.DataFrame
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    lengths: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.body)

    def where(self, row: int) -> str:
        """A row's place, for a message."""
        return f"{self.name}, {'row' if self.lengths is None else 'line'} {self.body.index[row]}"

    def rows(self, keep: np.ndarray) -> Table:
        """The rows under a mask."""
        return self if keep.all() else replace(self, body=self.body[keep])

    def columns(self, places: Sequence[int]) -> Table:
        """These columns, in this order."""
        return replace(self, header=[self.header[place] for place in places], body=self.body.iloc[:, list(places)])

    def text(self, column: int, mend: Callable[[str], str] = str) -> np.ndarray:
        """A column as tidy strings, empty where missing. ``mend`` is applied once to each distinct string."""
        codes, distinct = pd.factorize(self.body.iloc[:, column])
        return np.array([*(mend(tidy(cell)) for cell in distinct.tolist()), ""], dtype=object)[codes]

    def filled(self, column: int) -> np.ndarray:
        """[rows] true where a column holds something."""
        cells = self.body.iloc[:, column]
        return cells.notna().to_numpy() if cells.dtype.kind in "iuf" else self.text(column) != ""

    def text_columns(self) -> list[int]:
        """The columns that hold more words than numbers."""
        unparsed: list[int] = np.flatnonzero(~self._numeric()).tolist()
        sample = self.body.iloc[self._spaced(_SCREENED_CELLS), unparsed].to_numpy(dtype=object, na_value="")
        numbers = [sum(is_number(tidy(cell)) for cell in cells) for cells in sample.T]
        likely = [column for column, found in zip(unparsed, numbers, strict=True) if found < _SURELY_NUMBERS]
        return [column for column in likely if is_text(self.text(column)[self._spaced(_JUDGED_CELLS)])]

    def _spaced(self, rows: int) -> slice:
        """About so many rows, evenly spaced."""
        return slice(None, None, max(1, len(self) // rows))

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """[rows, columns] as floats, NaN where missing. Any other cell is an error."""
        places = np.asarray(columns, dtype=int)
        ready = self._numeric()[places]
        values = np.empty((len(self), len(places)))
        values[:, ready] = self.body.iloc[:, places[ready]].to_numpy(dtype=float, na_value=np.nan)
        if not ready.all():
            cells = self.body.iloc[:, places[~ready]].to_numpy(dtype=object)
            values[:, ~ready], bad = parse_numbers(cells, self.decimal, self.name)
            if bad.any():
                row, column = np.argwhere(bad)[0]
                place, cell = places[~ready][column], tidy(cells[row, column])
                remedy = "use one decimal mark and name it with --decimal" if is_number(cell) else "correct or empty it"
                raise InputError(
                    f"{self.where(row)}, column {examples([self.header[place] or place + 1])}: "
                    f"'{examples([cell])}' is not a number ({count(int(bad.sum()), 'such cell')} in all); {remedy}"
                )
        return values

    def _numeric(self) -> np.ndarray:
        return np.array([dtype.kind in "iuf" for dtype in self.body.dtypes], dtype=bool)


def read_table(
    source: TableSource,
    options: ReadOptions | None = None,
    *,
    what: str,
    is_entry: CellTest,
    has_header: HeaderTest | None = None,
) -> Table:
    """Parse a file or adopt a DataFrame.

    Args:
        what: the table's role, for messages.
        is_entry: whether a cell surely belongs under a heading of labels. It helps to tell the header from a title.
        has_header: judges the first rows of a file that may have no header.
    """
    options = options or ReadOptions()
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "")
    if isinstance(source, pd.DataFrame):
        return frame_table(source, f"the {what} DataFrame", options.decimal, keep_index=options.genes_in == "rows")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the {what} must be a path or a DataFrame, not {type(source).__name__}")
    path, notes = Path(os.path.expanduser(source)), list[str]()
    data = load_text(path, options, notes)
    if is_series_matrix(data):  # beside a table of counts, it serves as the design
        return frame_table(series_samples(data, path.name), path.name)
    names = 1 if has_header is None else 2  # lists and designs may start with two columns of names
    return text_table(data, path.name, options.decimal, notes, is_entry=is_entry, has_header=has_header, names=names)


def text_table(
    data: bytes,
    name: str,
    decimal: str | None,
    notes: list[str],
    *,
    is_entry: CellTest,
    has_header: HeaderTest | None = None,
    names: int = 1,
) -> Table:
    """Parse what ``load_text`` gave. The first ``names`` columns stay text, whatever they look like."""
    dialect = sniff(data, name, is_entry)
    if dialect.titles:
        notes.append(f"Skipped {count(len(dialect.titles), 'line')} above the table in {name}.")
    headed = has_header is None or has_header(dialect.rows)
    return _parse(data, dialect, headed, names, name, decimal, notes)


def frame_table(frame: pd.DataFrame, name: str, decimal: str | None = None, *, keep_index: bool = False) -> Table:
    """The index becomes the first columns, unless it only numbers the rows."""
    if frame.columns.nlevels > 1:
        raise InputError(f"{name} has several levels of column names; keep one, as with droplevel(axis=1)")
    header, body = [tidy(heading) for heading in frame.columns], frame.reset_index(drop=True)
    numbered = frame.index.dtype.kind in "iu" and frame.index.name is None
    if not numbered or (keep_index and all(dtype.kind in "iuf" for dtype in frame.dtypes)):
        header = [*map(tidy, frame.index.names), *header]
        body = pd.concat(
            [*(pd.Series(frame.index.get_level_values(n)) for n in range(frame.index.nlevels)), body], axis=1
        )
    body.columns, body.index = pd.RangeIndex(len(header)), pd.RangeIndex(1, len(body) + 1)
    return Table(name, header, body, decimal or "point")


def _parse(
    data: bytes, dialect: Dialect, headed: bool, names: int, name: str, decimal: str | None, notes: list[str]
) -> Table:
    delimiter, rows = dialect.delimiter, dialect.rows[headed:]
    header = dialect.rows[0][: filled_width(dialect.rows[0])] if headed else []
    line, offset = dialect.starts[headed]
    if not rows:
        return Table(name, header, pd.DataFrame(columns=range(len(header))), decimal, notes)
    lengths = _line_lengths(data, delimiter)
    width = max(int(lengths[line:].max()), len(header))
    check_size(name, width, "columns", "save single cells as .h5ad")
    check_size(name, width * (len(lengths) - line), "values", "keep fewer genes, or save single cells as .h5ad")
    if headed and _lacks_corner(dialect.rows[0], rows):
        header = ["", *header]

    text = _text_places(header, rows, names, width)
    values = [cell for row in rows for place, cell in enumerate(row) if place not in text]
    decimal = decimal or _decimal(values, delimiter)
    decimal_comma = decimal == "comma" or (decimal is None and delimiter == ";")
    long = _OLD_PARSER and any(len(cell) > _EXACT_DIGITS and is_number(cell) for cell in values)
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
                converters=dict.fromkeys(text, sys.intern),
                keep_default_na=False,
                na_values={place: [] if place in text else _BLANKS for place in range(width)},
                decimal="," if decimal_comma else ".",
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=width < _WIDE or len(data) > _LARGE,
                **({"float_precision": "round_trip"} if long else {}),
            )
    except (ValueError, pd.errors.ParserWarning) as error:
        raise InputError(
            f"{name} cannot be read as a table ({str(error).strip()}); look for an unclosed quote"
        ) from None
    body.index = pd.RangeIndex(line, line + len(body))
    return _trimmed(Table(name, header + [""] * (width - len(header)), body, decimal, notes, lengths), len(header))


def _text_places(header: list[str], rows: list[list[str]], names: int, width: int) -> set[int]:
    """The columns that the parser must leave as text. Names stay text even where they look like numbers or 'NA'."""
    ends = rows[:1] + rows[-2:]
    suspects = {place for row in ends for place, cell in enumerate(row[:width]) if is_text([cell])}
    worded = {place for place in suspects if is_text(row[place] for row in rows if place < len(row))}
    if names > 1 and header[:1] == [""]:
        names += 1  # row numbers come before the names
    return {*worded, *range(min(names, width)), *headings.find(header, headings.KNOWN)}


def _decimal(cells: list[str], delimiter: str) -> str | None:
    """The decimal mark, if the cells show it. 1.234 is over a thousand only where semicolons stand in for commas."""
    if mark := decimal_mark(cells):
        return mark
    has_points = any("." in cell and is_number(cell) for cell in cells)
    return "point" if has_points and delimiter != ";" else None


def _line_lengths(data: bytes, delimiter: str) -> np.ndarray:
    """The number of cells on each line, by line number. A quoted delimiter makes it too high, never too low."""
    if delimiter == " ":
        return np.array([0, *(len(raw.split()) for raw in io.BytesIO(data))])
    others = bytes(set(range(256)) - {ord(delimiter), ord("\n")})
    marks = data.translate(None, others) + b"\n" * (not data.endswith(b"\n"))
    return np.diff(np.flatnonzero(np.frombuffer(marks, dtype=np.uint8) == ord("\n")), prepend=[-1, -1])


def _lacks_corner(header: list[str], rows: list[list[str]]) -> bool:
    """R writes no heading above the row names, so its rows are one cell longer than its header."""
    longer = sum(filled_width(row) == filled_width(header) + 1 for row in rows)
    aligned = len(header) > filled_width(header) and sum(len(row) == len(header) for row in rows) > len(rows) / 2
    # With a delimiter after its last heading, the header may as well lack that of a last column.
    named_first = headings.key(header[0]) in headings.KNOWN and is_text(row[0] for row in rows)
    unnamed_last = aligned and (named_first or is_text(row[-1] for row in rows))
    return longer > len(rows) / 2 and bool(header[0]) and not unnamed_last


def _filler_rows(table: Table) -> np.ndarray:
    """[rows] true for comments, repeats of the header and empty rows."""
    first = table.text(0)
    marks = {cell for cell in set(first) if cell in ("", table.header[0]) or cell.startswith(("#", "```"))}
    suspects = np.flatnonzero(pd.Series(first).isin(marks))
    filler = np.zeros(len(table), dtype=bool)
    for row, cells in zip(suspects, table.body.iloc[suspects].to_numpy(dtype=object), strict=True):
        empty = not any(map(tidy, cells))
        filler[row] = empty or _is_comment(first[row], cells[1:]) or _repeats(table.header, cells)
    return filler


def _is_comment(first: str, others: np.ndarray) -> bool:
    """A name may start with #, so a cell like #12 opens a comment only if it stands alone."""
    if first == "#" or first.startswith(("# ", "##")):
        return True
    return first.startswith(("#", "`")) and not any(map(tidy, others))


def _repeats(header: list[str], cells: np.ndarray) -> bool:
    """A heading such as NA was parsed as a missing value in the repeat."""
    pairs = zip(map(tidy, cells), header, strict=True)
    return all(cell == heading or (heading in _BLANKS and not cell) for cell, heading in pairs)


def _without_totals(table: Table) -> Table:
    if len(table) < 2:
        return table
    name = table.text(0)[-1]
    if name.casefold() not in _TOTALS or is_text(map(tidy, table.body.iloc[-1, 1:2])):
        return table
    table.notes.append(f"Left out the last row of {table.name}, '{name}'.")
    return replace(table, body=table.body.iloc[:-1])


def _trimmed(table: Table, headed_width: int) -> Table:
    """Without comments, repeats of the header, a row of totals, and rows or unnamed columns that are empty."""
    table = _without_totals(table.rows(~_filler_rows(table)))
    keep = [place for place, heading in enumerate(table.header) if heading or table.filled(place).any()]
    if headed_width and keep[-1] >= headed_width:
        filled = table.filled(keep[-1])
        if filled.mean() <= 0.5:
            raise InputError(
                f"{table.where(int(filled.argmax()))} has more cells than the header's {headed_width}; "
                "put quotes around a cell that holds the delimiter, or give the extra column a heading"
            )
    if len(keep) == len(table.header):
        return table
    lengths = None if table.lengths is None or not keep else table.lengths - keep[0]
    return replace(
        table, header=[table.header[place] for place in keep], body=table.body.iloc[:, keep], lengths=lengths
    )
