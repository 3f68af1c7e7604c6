"""Which column says what was perturbed: its heading proposes one, and what it holds may overrule that."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rids_torch.data.notes import Decision
from rids_torch.errors import InputError
from rids_torch.io.detect.labels.controls import holds_control
from rids_torch.io.detect.labels.parser import LabelParser
from rids_torch.io.detect.labels.vocabulary import ESCAPED, mode_of
from rids_torch.io.formats import headings
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table
from rids_torch.wording import count, examples

_ROWS_TRIED = 2000  # evenly spaced; parsing every barcode would be slow
_AGREEMENT = 0.9  # two columns tell one story if they agree on this share of the rows
_OUTNUMBERED = 3  # a column that names this many times fewer genes than another is no rival to it
_FREE_TEXT = ("title", "sourcename", "description")  # GEO's
_GROUP_WORDS = frozenset(
    "treated treatment treat trt perturbed targeting targeted test case experimental exp edited crispr gene "  # noqa: SIM905
    "transfected infected guide sgrna yes no true false".split()
)


@dataclass(frozen=True)
class _Column:
    """What a column would mean as labels, on the rows that were tried.

    Attributes:
        genes: the measured genes that each row names, or None where it names nothing.
        controls: [rows] true for a control.
        only_groups: whether its other labels, such as 'treated' or 'KO', could not be genes.
    """

    place: int
    heading: str
    genes: list[frozenset[str] | None]
    controls: np.ndarray
    only_groups: bool

    @property
    def measured(self) -> frozenset[str]:
        return frozenset().union(*filter(None, self.genes))

    def shares_controls(self, other: _Column) -> bool:
        """Whether the other's controls are the rows that are controls here, or have no target."""
        mine = self.controls | np.array([genes is None for genes in self.genes])
        return bool(other.controls.any() and (mine == other.controls).mean() >= _AGREEMENT)

    def contradicts(self, other: _Column) -> bool:
        pairs = [(a, b) for a, b in zip(self.genes, other.genes, strict=True) if None not in (a, b) and (a or b)]
        return sum(a == b for a, b in pairs) < len(pairs) / 2


@dataclass(frozen=True)
class LabelColumn:
    """The column of labels, and the one that it displaced if that tells which of its blank rows are controls."""

    place: int
    groups: int | None = None


def label_column(table: Table, genes: Sequence[str], options: ReadOptions, notes: list[str]) -> LabelColumn | None:
    """The named column, or else the one that its heading and its labels speak for.

    Args:
        genes: every name that a measured gene goes by.
    """
    if options.column is not None:
        return LabelColumn(headings.require(table.header, options.column, "--column", table.name))
    known = headings.find(table.header, headings.LABEL + headings.LOOSE_LABEL)
    others = set(table.text_columns()) - {*known, *headings.find(table.header, headings.MODE + headings.BATCH)}
    proposed, evidence = _by_heading(table, known, sorted(others), options)
    if not proposed and not others:
        return None
    chosen = LabelColumn(proposed[0]) if proposed else None
    if len(known) + len(others) > 1:
        parser, measured = LabelParser(genes, control=options.control), set(genes)
        columns = {place: _as_labels(table, place, parser, measured) for place in [*known, *sorted(others)]}
        rivals = [column for place, column in columns.items() if place in known or column.controls.any()]
        if len(proposed) > 1:
            chosen, evidence = _among_equals(table, [columns[place] for place in proposed])
        elif proposed and (better := _better(table, columns[proposed[0]], rivals, known)):
            chosen, evidence = better
    if chosen is not None:
        heading = table.header[chosen.place]
        obvious = headings.key(heading) in ("", "perturbation")
        notes.append(
            Decision("label column", f"Labels are from the column '{heading}'", evidence, "--column", obvious=obvious)
        )
    return chosen


def _by_heading(table: Table, known: list[int], others: list[int], options: ReadOptions) -> tuple[list[int], str]:
    """The best known heading, or else any column, that holds a control; or a known heading."""
    if exact := headings.find(table.header, headings.LABEL[:1]):
        if any((table.text(other) != table.text(exact[0])).any() for other in exact[1:]):
            raise InputError(f"{table.name} has {len(exact)} different columns called perturbation; keep one")
        return exact[:1], "it is called so"
    for column in known:
        if holds_control(table.text(column), options):
            return [column], "it has a usual heading and holds a control"
    if sure := headings.find(table.header, headings.LABEL):
        return sure[:1], "it has a usual heading"
    marked = [column for column in others if holds_control(table.text(column), options)]
    if marked := [column for column in marked if headings.key(table.header[column]) not in _FREE_TEXT] or marked:
        return marked, "it holds a control"
    return known[:1], "it has a usual heading"


def _as_labels(table: Table, place: int, parser: LabelParser, measured: set[str]) -> _Column:
    cells = table.text(place)[:: max(1, len(table) // _ROWS_TRIED)]
    parsed = {label: parser.parse(label) for label in set(cells)}
    genes = {label: frozenset(gene for gene, _ in found or () if gene in measured) for label, found in parsed.items()}
    names = {gene for found in parsed.values() for gene, _ in found or ()}
    return _Column(
        place,
        table.header[place] or f"number {place + 1}",
        [None if parsed[label] is None else genes[label] for label in cells],
        np.array([parsed[label] == () for label in cells]),
        only_groups=bool(names) and not names & measured and all(map(_is_group_word, names)),
    )


def _is_group_word(name: str) -> bool:
    return bool(headings.key(name) in _GROUP_WORDS or mode_of(name) or name == ESCAPED)


def _among_equals(table: Table, columns: list[_Column]) -> tuple[LabelColumn, str]:
    """Several unknown headings hold a control. One will do if it alone names measured genes."""
    naming = [column for column in columns if column.measured]
    if len(naming) != 1:
        raise _ambiguous(table, naming or columns)
    return LabelColumn(naming[0].place), f"it holds a control and names {_genes_of(naming[0])}"


def _better(table: Table, first: _Column, rivals: list[_Column], known: list[int]) -> tuple[LabelColumn, str] | None:
    """The column that names the genes, where the ``first`` names none. None if that one stands."""
    rivals = [column for column in rivals if column is not first]
    is_called_so = headings.key(first.heading) == headings.LABEL[0]
    if first.measured:
        fewest = 1 + len(first.measured) // _OUTNUMBERED
        serious = [rival for rival in rivals if rival.place in known and rival.controls.any()]
        serious = [rival for rival in serious if len(rival.measured) >= fewest and rival.contradicts(first)]
        if serious and not is_called_so:
            raise _ambiguous(table, [first, *serious])
        return None
    naming = sorted((rival for rival in rivals if rival.measured), key=lambda rival: -len(rival.measured))
    if first.only_groups:  # then even genes that are not measured say more
        naming += [rival for rival in rivals if rival.place in known and not rival.only_groups and any(_named(rival))]
    for rival in naming:
        if rival.shares_controls(first) or (first.only_groups and rival.measured):
            evidence = f"it names {_genes_of(rival) if rival.measured else 'genes'} and '{first.heading}' none"
            return LabelColumn(rival.place, groups=first.place), evidence
    if serious := [rival for rival in naming if rival.measured and (rival.controls.any() or not is_called_so)]:
        raise _ambiguous(table, [first, *serious])
    return None


def _named(column: _Column) -> Iterable[bool]:
    """For each row, whether it names something other than a control."""
    return (genes is not None and not control for genes, control in zip(column.genes, column.controls, strict=True))


def _genes_of(column: _Column) -> str:
    return count(len(column.measured), "measured gene")


def _ambiguous(table: Table, columns: list[_Column]) -> InputError:
    shown = [f"{column.heading} ({examples(table.text(column.place), 3)})" for column in columns]
    return InputError(
        f"{table.name}: the labels may be in any of the columns {'; '.join(shown)}; name one with --column"
    )
