"""Convert a sheet of an Excel workbook to tab-separated text, so that one parser serves both."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

from rids_torch.errors import InputError
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.names import tidy
from rids_torch.wording import examples

_EMPTY, _COVER_NOTE, _LIST, _TABLE = range(4)  # what a sheet looks like, from the least to the most likely to be meant
_FIRST_ROWS = 50  # a rule of thumb: enough of a sheet to get past its titles
_ESCAPE = re.compile(r"_x(00[01][\dA-Fa-f]|005[Ff])_")
_LINE_BREAK = re.compile(r"\s*[\r\n]\s*")
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')


def sheet_as_text(data: bytes, name: str, sheet: str | None, notes: list[str]) -> bytes:
    """Return as TSV the sheet that ``sheet`` names, or else the only one that holds a table."""
    import openpyxl

    text, cells = io.StringIO(), 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            worksheet, width = _choose_sheet(book.worksheets, name, sheet, notes), 0
            for row in _with_merged_cells(worksheet):
                width = max(width, len(row))
                cells += width or 1
                check_size(name, cells, "workbook cells", "save the sheet as CSV")
                writer.writerow([*map(_cell_text, row), *[""] * (width - len(row))] if row else [])
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"{name} is not a readable .xlsx workbook ({error}); unpack it, or save it as CSV") from None
    return text.getvalue().encode()


def _cell_text(cell: Any) -> str:
    """Return a cell on one line, without the escapes such as _x000D_ in which a workbook stores control characters."""
    if isinstance(cell, str):
        cell = _LINE_BREAK.sub(" ", _ESCAPE.sub(lambda code: chr(int(code[1], 16)), cell))
    return tidy(cell)


def _with_merged_cells(worksheet: Any) -> Iterator[list[Any]]:
    """Yield the rows. A word in a merged cell fills its rows, and its columns unless it is a title."""
    from openpyxl.utils import range_boundaries

    with worksheet._get_source() as source:  # a sheet that is opened read-only does not list its merged cells
        merged = [range_boundaries(found.decode()) for found in _MERGED.findall(source.read())]
    starting: dict[int, list[tuple[int, int, int]]] = {}
    for left, top, right, bottom in merged:
        starting.setdefault(top, []).append((left - 1, right, bottom))
    spanning: list[tuple[int, int, int, str]] = []
    for number, cells in enumerate(worksheet.iter_rows(values_only=True), 1):
        row = list(cells)
        is_title = sum(cell is not None for cell in row) < 2
        for left, right, bottom in starting.get(number, ()):
            if left < len(row) and isinstance(row[left], str):
                spanning.append((left, left + 1 if is_title else right, bottom, row[left]))
        spanning = [span for span in spanning if span[2] >= number]
        for left, right, _, text in spanning:
            row += [None] * (right - len(row))
            row[left:right] = [text] * (right - left)
        yield row


def _choose_sheet(worksheets: list[Any], name: str, sheet: str | None, notes: list[str]) -> Any:
    for worksheet in worksheets:
        worksheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    if sheet is not None:
        for worksheet in worksheets:
            if worksheet.title.strip().casefold() == sheet.strip().casefold():
                return worksheet
        raise InputError(
            f"--sheet {sheet}: {name} has the sheets {examples((worksheet.title for worksheet in worksheets), 12)}"
        )
    visible = [worksheet for worksheet in worksheets if worksheet.sheet_state == "visible"] or worksheets
    kinds = [_sheet_kind(worksheet) for worksheet in visible]
    best = [worksheet for worksheet, kind in zip(visible, kinds, strict=True) if kind == max(kinds)]
    if len(best) > 1 and max(kinds) > _EMPTY:
        raise InputError(
            f"{name} has several sheets with a table ({examples((worksheet.title for worksheet in best), 12)}); "
            "name the expression sheet with --sheet, and save any other table as a file of its own"
        )
    if len(worksheets) > 1:
        notes.append(f"Read the sheet '{best[0].title}' of {name}.")
    return best[0]


def _sheet_kind(worksheet: Any) -> int:
    """Classify a sheet as empty, a cover note, a list or a table."""
    first_rows = islice(worksheet.iter_rows(values_only=True), _FIRST_ROWS)
    rows = [list(filter(None, map(tidy, row))) for row in first_rows]
    if sum(len(row) > 1 for row in rows) > 1:
        return _TABLE
    lone_words = sum(len(row) == 1 and " " not in row[0] for row in rows)
    if lone_words > 1:
        return _LIST
    return _COVER_NOTE if any(rows) else _EMPTY
