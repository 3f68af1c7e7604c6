"""Which row of a design describes which sample."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from rids_torch.data.notes import Decision
from rids_torch.errors import InputError
from rids_torch.io.detect.labels.affixes import file_stem
from rids_torch.io.detect.labels.vocabulary import is_control
from rids_torch.io.detect.layout.dream import is_chip_features
from rids_torch.io.formats import headings
from rids_torch.io.formats.table import Table
from rids_torch.wording import count, examples

Spelling = Callable[[str], str]

IN_ORDER = "paired with the samples in order"
_MOST_ADDED = 4  # words at either end of a name: a folder or two before it, a lane and a read after it
_NAMES_TRIED = 200  # enough to show which spelling fits, where respelling a million barcodes many times would be slow
_DISTINCT_SHARE = 0.9  # a column of names may have a gap or a repeat, but a column of groups has many
_WORD = re.compile(r"[^\W_]+")
_REMARKS = ("description", "notes", "note", "comment", "comments", "date")


class _Match(NamedTuple):
    """Each sample's row or −1, the design's names as they were compared, and their column."""

    rows: np.ndarray
    ids: pd.Index
    column: int

    @property
    def found(self) -> int:
        return int((self.rows >= 0).sum())


def match_samples(design: Table, names: np.ndarray | list[str]) -> np.ndarray | None:
    """Each sample's row in the design, −1 if it has none; None if no column of the design names the samples."""
    match = _best_match(design, list(names))
    return None if match is None else match.rows


def pair_samples(
    design: Table, names: np.ndarray, used: Sequence[int], notes: list[str]
) -> tuple[np.ndarray, int | None]:
    """Each sample's row, −1 if it has none, and the column of names. Where either side has no names, order pairs them.

    Args:
        used: the columns of the design that have another meaning, such as the labels.
    """
    if (match := _best_match(design, list(names))) is not None:
        notes.extend(_by_name(design, names, match))
        return match.rows, match.column
    if not is_chip_features(design):
        _refuse_other_names(design, names, used)
    if len(design) != len(names):
        raise InputError(
            f"{design.name} has {count(len(design), 'row')} for {count(len(names), 'sample')}; give a row a sample, "
            "or name the samples in both tables; if genes were taken for samples, give --genes-in"
        )
    choice, by_rule = f"The rows of {design.name} were {IN_ORDER}", is_chip_features(design)
    evidence = "DREAM5 lists its chips so" if by_rule else "the two tables do not both name the samples"
    notes.append(Decision("pairing", choice, evidence, "a column 'sample' in both", obvious=by_rule))
    return np.arange(len(names)), None


def _best_match(design: Table, names: list[str]) -> _Match | None:
    if len(set(names)) < len(names) or is_chip_features(design):
        return None
    columns, needed = _name_columns(design, names), min(len(names), len(design)) / 2
    best = None
    for spellings in (_same_words, _added_words):
        for column in columns:
            for match in _matches(design, column, names, spellings):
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
    """Labels share names with the genes, so they stand for sample names only if they match one for one."""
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


def _matches(
    design: Table,
    column: int,
    names: list[str],
    spellings: Callable[[list[str], list[str]], Iterator[tuple[Spelling, Spelling]]],
) -> Iterator[_Match]:
    """One for each spelling under which different names stay different."""
    written = list(dict.fromkeys(design.text(column)))
    for of_id, of_name in spellings(written, names):
        ids, wanted = pd.Index(design.text(column, of_id)), list(map(of_name, names))
        if len(set(wanted)) == len(wanted) and ids.nunique() == len(written):
            yield _Match(_first_rows(ids, wanted), ids, column)


def _same_words(ids: list[str], names: list[str]) -> Iterator[tuple[Spelling, Spelling]]:
    yield str, str
    yield _plain, _plain


def _added_words(ids: list[str], names: list[str]) -> Iterator[tuple[Spelling, Spelling]]:
    """One side's names lie within the other's: S01 in S01_L001, a barcode in lane1_<barcode>-1.

    Only one side is cut, since WT_1 and S_1 would else meet in their number.
    """
    if cut := _best_cut(names, ids):
        yield _plain, cut
    if cut := _best_cut(ids, names):
        yield cut, _plain


def _best_cut(long: list[str], short: list[str]) -> Spelling | None:
    """None also where two cuts fit equally and pair differently, as for S1_S2 beside S1 and S2."""
    wanted = {name for name in map(_plain, short) if name and not name.isdigit()}  # a number may be any count
    tried = [_plain(name).split(".") for name in long[:: max(1, len(long) // _NAMES_TRIED)]]
    fits: dict[frozenset[tuple[int, str]], tuple[int, int]] = {}
    added = range(_MOST_ADDED + 1)
    for ends in product(added, added):
        inner = enumerate(_inner(words, *ends) for words in tried)
        fits.setdefault(frozenset((place, name) for place, name in inner if name in wanted), ends)
    best, *others = sorted(fits, key=len, reverse=True)
    if not best or any(len(other) == len(best) for other in others):
        return None
    return partial(_cut, ends=fits[best])


def _cut(name: str, ends: tuple[int, int]) -> str:
    return _inner(_plain(name).split("."), *ends) or name


def _inner(words: list[str], before: int, after: int) -> str:
    return ".".join(words[before : max(0, len(words) - after)])


def _plain(name: str) -> str:
    """Equal for a name, for what R's read.table makes of it, for its file, and with or without leading zeros."""
    words = ".".join(_WORD.findall(file_stem(name).casefold()))
    return re.sub(r"^x(?=\d)|^x\.|(?<!\d)0+(?=\d)", "", words).lstrip("0") or words


def _first_rows(ids: pd.Index, wanted: list[str]) -> np.ndarray:
    """The first row of each wanted name, −1 if it has none."""
    first = np.flatnonzero(~ids.duplicated())
    places = ids[first].get_indexer(wanted)
    return np.append(first, -1)[places]  # the place −1 finds the −1 at the end


def _refuse_repeats(design: Table, match: _Match) -> None:
    in_use = match.ids.isin(match.ids[match.rows[match.rows >= 0]])
    exact_copy = design.body.duplicated().to_numpy()
    if (repeated := match.ids.duplicated() & in_use & ~exact_copy).any():
        twice = examples(design.text(match.column)[repeated])
        raise InputError(f"{design.name} describes {twice} twice, differently; keep one row a sample")


def _by_name(design: Table, names: np.ndarray, match: _Match) -> list[str]:
    """Samples without a row, beside rows without a sample, may be the same ones misspelt."""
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


def _refuse_other_names(design: Table, names: np.ndarray, used: Sequence[int]) -> None:
    """Where both sides have names, the order of the rows proves nothing."""
    headed = headings.find(design.header, headings.SAMPLE)
    if design.header[0] == "" and len(design.header) > 1:
        headed.append(0)  # row names, as R and pandas write them
    spare = {0, *design.text_columns()} - {*used, *headings.find(design.header, _REMARKS)}
    unheaded = [column for column in sorted(spare) if _are_names(design.text(column))]
    distinct = all(names) and len(set(names)) == len(names)
    for column in [*headed, *unheaded]:
        ids = design.text(column)
        if np.array_equal(ids, names):
            return
    for column in [*headed, *unheaded]:
        ids = design.text(column)
        share_some = bool(set(ids) & set(names) - {""}) and not all(map(str.isdigit, names))
        if share_some and not distinct:
            twice = examples(names[pd.Index(names).duplicated()], 3)
            raise InputError(
                f"several samples are called {twice}, so {design.name} cannot be matched to them; "
                "give each sample a name of its own, in both tables"
            )
        if distinct and (column in headed or _are_names(names)):
            raise InputError(
                f"the samples in {design.name} ({examples(ids, 3)}) are not those of the expression data "
                f"({examples(names, 3)}); name them alike, or drop the design's names to pair the rows in order"
            )


def _are_names(cells: np.ndarray) -> bool:
    """Whether nearly every cell is one of a kind, and they are not the numbers of the rows."""
    row_numbers = any(list(cells) == list(map(str, range(start, start + len(cells)))) for start in (0, 1))
    return len(set(cells) - {""}) > _DISTINCT_SHARE * len(cells) and not row_numbers
