"""Pair the rows of a design with the samples, by name or else in order."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from rids_torch.errors import DesignError
from rids_torch.io.formats import headings
from rids_torch.io.formats.table import Table
from rids_torch.notes import Decision
from rids_torch.sheet.affixes import file_stem
from rids_torch.sheet.chips import is_chip_features
from rids_torch.sheet.vocabulary import is_control
from rids_torch.wording import count, examples

Spelling = Callable[[str], str]

_MAX_ADDED = 4  # words at either end of a name: a folder or two before it, a lane and a read after it
_NAMES_TRIED = 200  # enough to show which spelling fits, where respelling a million barcodes many times would be slow
_DISTINCT_FRACTION = 0.9  # a column of names may have a gap or a repeat, but a column of groups has many
_WORD = re.compile(r"[^\W_]+")
_COMMENT_COLUMNS = ("description", "notes", "note", "comment", "comments", "date")


class _Match(NamedTuple):
    """A pairing: each sample's row or −1, the design's names as they were compared, and their column."""

    rows: np.ndarray
    ids: pd.Index
    column: int

    @property
    def found(self) -> int:
        return int((self.rows >= 0).sum())


def match_samples(design: Table, names: np.ndarray | list[str]) -> np.ndarray | None:
    """Return each sample's row in the design, −1 if it has none; None if no column names the samples."""
    match = _best_match(design, list(names))
    return None if match is None else match.rows


def pair_samples(
    design: Table, names: np.ndarray, used: Sequence[int], notes: list[str]
) -> tuple[np.ndarray, int | None]:
    """Pair the samples with the design's rows by name, or in order where either side has no names.

    Args:
        used: the columns of the design that have another meaning, such as the labels.

    Returns:
        Each sample's row, −1 if it has none; and the design's column of names, None if they were paired in order.
    """
    if (match := _best_match(design, list(names))) is not None:
        notes.extend(_pairing_notes(design, names, match))
        return match.rows, match.column
    if not is_chip_features(design):
        _refuse_mismatched_names(design, names, used)
    if len(design) != len(names):
        raise DesignError(
            f"{design.name} has {count(len(design), 'row')} for {count(len(names), 'sample')}; "
            "name the samples in both tables; if genes were taken for samples, give --genes-in"
        )
    choice, is_dream5 = f"The rows of {design.name} were paired with the samples in order", is_chip_features(design)
    doubtful = not is_dream5 and _look_like_names(names)  # a table's columns are often sorted otherwise
    evidence = "DREAM5 lists its chips so" if is_dream5 else "the two tables do not both name the samples"
    notes.append(Decision("pairing", choice, evidence, "a column 'sample' in both", doubtful, obvious=is_dream5))
    return np.arange(len(names)), None


def _best_match(design: Table, names: list[str]) -> _Match | None:
    """Return the column and spelling that match the most samples, if that is more than half of the shorter table."""
    if len(set(names)) < len(names) or is_chip_features(design):
        return None
    columns, needed = _name_columns(design, names), min(len(names), len(design)) / 2
    best = None
    for spellings in (_exact_spellings, _trimmed_spellings):
        for column in columns:
            for match in _candidate_matches(design, column, names, spellings):
                if match.found > (needed if best is None else best.found):
                    best = match
                if match.found == len(names):
                    break
        if best is not None and best.found == min(len(names), len(design)):
            break
    if best is not None:
        _refuse_repeats(design, best)
    return best


def _name_columns(design: Table, names: list[str]) -> list[int]:
    """Return the columns that may name the samples. Labels resemble genes, so they must match one for one."""
    named = headings.find(design.header, headings.SAMPLE)
    labelled = headings.find(design.header, headings.LABEL + headings.LOOSE_LABEL)
    columns = []
    for column in sorted({0, *design.text_columns(), *named}):
        cells = set(design.text(column))
        meant_as_names = column in named or (column == 0 and len(design.header) > 1)
        holds_labels = column in labelled or (not meant_as_names and any(map(is_control, cells)))
        if not holds_labels or cells == set(names):
            columns.append(column)
    return columns


def _candidate_matches(
    design: Table,
    column: int,
    names: list[str],
    spellings: Callable[[list[str], list[str]], Iterator[tuple[Spelling, Spelling]]],
) -> Iterator[_Match]:
    """Yield a match for each spelling under which different names stay different."""
    written = list(dict.fromkeys(design.text(column)))
    for of_id, of_name in spellings(written, names):
        ids, wanted = pd.Index(design.text(column, of_id)), list(map(of_name, names))
        if len(set(wanted)) == len(wanted) and ids.nunique() == len(written):
            yield _Match(_first_rows(ids, wanted), ids, column)


def _exact_spellings(ids: list[str], names: list[str]) -> Iterator[tuple[Spelling, Spelling]]:
    yield str, str
    yield lambda name: name.removeprefix("'"), str  # as a written sheet guards a name against spreadsheets
    yield _canonical, _canonical


def _trimmed_spellings(ids: list[str], names: list[str]) -> Iterator[tuple[Spelling, Spelling]]:
    """Yield spellings that find one side's names within the other's: S01 in S01_L001, a barcode in lane1_<barcode>-1.

    Only one side is trimmed, since WT_1 and S_1 would otherwise match by their number.
    """
    if trim := _best_trim(names, ids):
        yield _canonical, trim
    if trim := _best_trim(ids, names):
        yield trim, _canonical


def _best_trim(long: list[str], short: list[str]) -> Spelling | None:
    """Return the trimming of ``long`` that matches most of ``short``; None on a tie, as for S1_S2 with S1 and S2."""
    wanted = {name for name in map(_canonical, short) if name and not name.isdigit()}  # a number may be any count
    tried = [_canonical(name).split(".") for name in long[:: max(1, len(long) // _NAMES_TRIED)]]
    fits: dict[frozenset[tuple[int, str]], tuple[int, int]] = {}
    added = range(_MAX_ADDED + 1)
    for ends in product(added, added):
        inner = enumerate(_inner(words, *ends) for words in tried)
        fits.setdefault(frozenset((index, name) for index, name in inner if name in wanted), ends)
    best, *others = sorted(fits, key=len, reverse=True)
    if not best or any(len(other) == len(best) for other in others):
        return None
    return partial(_trim, ends=fits[best])


def _trim(name: str, ends: tuple[int, int]) -> str:
    return _inner(_canonical(name).split("."), *ends) or name


def _inner(words: list[str], before: int, after: int) -> str:
    return ".".join(words[before : max(0, len(words) - after)])


def _canonical(name: str) -> str:
    """Return a spelling that ignores case, R's respelling, file extensions and leading zeros."""
    words = ".".join(_WORD.findall(file_stem(name).casefold()))
    return re.sub(r"^x(?=\d)|^x\.|(?<!\d)0+(?=\d)", "", words).lstrip("0") or words


def _first_rows(ids: pd.Index, wanted: list[str]) -> np.ndarray:
    """Return the first row of each wanted name, −1 if it has none."""
    first = np.flatnonzero(~ids.duplicated())
    indices = ids[first].get_indexer(wanted)
    return np.append(first, -1)[indices]  # the index −1 finds the −1 at the end


def _refuse_repeats(design: Table, match: _Match) -> None:
    in_use = match.ids.isin(match.ids[match.rows[match.rows >= 0]])
    exact_copy = design.body.duplicated().to_numpy()
    if (repeated := match.ids.duplicated() & in_use & ~exact_copy).any():
        twice = examples(design.text(match.column)[repeated])
        raise DesignError(f"{design.name} describes {twice} twice, differently; keep one row a sample")


def _pairing_notes(design: Table, names: np.ndarray, match: _Match) -> list[str]:
    """Describe a pairing by name. It is doubtful if both sides have leftovers, which may be misspellings."""
    listed, written = match.rows >= 0, design.text(match.column)
    unused = written[~match.ids.isin(match.ids[match.rows[listed]])]
    respelt = np.flatnonzero(listed & (written[match.rows] != names))
    evidence = f"{match.found:,} of {len(names):,} are in its column {design.header[match.column] or 'of row names'}"
    if len(respelt):
        evidence += f" ({examples([names[respelt[0]]])} as {examples([written[match.rows[respelt[0]]]])})"
    choice = f"Samples are paired with {design.name} by name"
    notes: list[str] = []
    if not listed.all():
        notes.append(
            f"{design.name} does not list {count(int((~listed).sum()), 'sample')}: {examples(names[~listed])}."
        )
    if len(unused):
        notes.append(f"No sample matches {count(len(unused), 'row')} of {design.name}: {examples(unused)}.")
    misspelt = len(unused) > 0 and not listed.all()
    if misspelt:
        evidence += f", but {examples(names[~listed], 2)} and its {examples(unused, 2)} have no partner"
    return [Decision("pairing", choice, evidence, "", doubtful=misspelt, obvious=not len(respelt)), *notes]


def _refuse_mismatched_names(design: Table, names: np.ndarray, used: Sequence[int]) -> None:
    """Refuse to pair in order where both sides have names, and these differ."""
    named = headings.find(design.header, headings.SAMPLE)
    if design.header[0] == "" and len(design.header) > 1:
        named.append(0)  # row names, as R and pandas write them
    unused = {0, *design.text_columns()} - {*used, *headings.find(design.header, _COMMENT_COLUMNS)}
    unnamed = [column for column in sorted(unused) if _look_like_names(design.text(column))]
    distinct = all(names) and len(set(names)) == len(names)
    if any(np.array_equal(design.text(column), names) for column in [*named, *unnamed]):
        return
    for column in [*named, *unnamed]:
        ids = design.text(column)
        share_some = bool(set(ids) & set(names) - {""}) and not all(map(str.isdigit, names))
        if share_some and not distinct:
            twice = examples(names[pd.Index(names).duplicated()], 3)
            raise DesignError(
                f"several samples are called {twice}, so {design.name} cannot be matched to them; "
                "give each sample a name of its own, in both tables"
            )
        if distinct and (column in named or _look_like_names(names)):
            raise DesignError(
                f"the samples in {design.name} ({examples(ids, 3)}) are not those of the expression data "
                f"({examples(names, 3)}); name them alike"
            )


def _look_like_names(cells: np.ndarray) -> bool:
    """Whether nearly all entries are unique, and they are not the row numbers."""
    row_numbers = any(list(cells) == list(map(str, range(start, start + len(cells)))) for start in (0, 1))
    return len(set(cells) - {""}) > _DISTINCT_FRACTION * len(cells) and not row_numbers
