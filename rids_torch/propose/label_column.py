"""Detect the column of perturbation labels: the column names propose one, and the contents may override that."""

from __future__ import annotations

import string
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table
from rids_torch.notes import Decision, Question
from rids_torch.propose.names.controls import holds_control
from rids_torch.sheet.grammar import LabelParser
from rids_torch.sheet.vocabulary import (
    ESCAPED,
    MAX_BULK_LABELS,
    MODES,
    control_kind,
    is_control,
    is_untreated,
    is_vehicle,
    is_wild_type,
    mode_of,
)
from rids_torch.wording import count, examples

_ROWS_TRIED = 2000  # evenly spaced; parsing every barcode would be slow
_AGREEMENT = 0.9  # two columns mark the same controls if they agree on this fraction of the rows
_MIN_GENE_RATIO = 3  # a column that names this many times fewer genes than another is no alternative to it
_FREE_TEXT = ("title", "sourcename", "description")  # GEO's
_GROUP_WORDS = frozenset(
    "treated treatment treat trt perturbed targeting targeted test case experimental exp edited crispr gene "  # noqa: SIM905
    "transfected infected guide sgrna yes no true false".split()
)


@dataclass(frozen=True)
class _Candidate:
    """A column parsed as labels, on a subsample of the rows.

    Attributes:
        genes: the measured genes that each row names, or None where it names nothing.
        controls: [rows] true for a control.
        only_groups: whether its other labels, such as 'treated' or 'KO', could not be genes.
    """

    index: int
    name: str
    genes: list[frozenset[str] | None]
    controls: np.ndarray
    only_groups: bool

    @property
    def measured(self) -> frozenset[str]:
        return frozenset().union(*filter(None, self.genes))

    def shares_controls(self, other: _Candidate) -> bool:
        """Whether the other's controls are the rows that are controls here, or have no target."""
        unperturbed = self.controls | np.array([genes is None for genes in self.genes])
        return bool(other.controls.any() and (unperturbed == other.controls).mean() >= _AGREEMENT)

    def contradicts(self, other: _Candidate) -> bool:
        """Whether the two columns name different genes in most rows."""
        pairs = [(a, b) for a, b in zip(self.genes, other.genes, strict=True) if None not in (a, b) and (a or b)]
        return sum(a == b for a, b in pairs) < len(pairs) / 2


@dataclass(frozen=True)
class LabelColumn:
    """The index of the label column, and that of a group column that says which blank labels are controls."""

    index: int
    groups: int | None = None


def label_column(
    table: Table, genes: Sequence[str], options: ReadOptions, notes: list[str], *, is_design: bool
) -> LabelColumn | None:
    """Return the column that ``--column`` names, or else the one whose name and contents fit best.

    Args:
        genes: every name that a measured gene goes by.
        is_design: whether the table is a sample sheet, whose column ``perturbation`` no other overrules.
    """
    if options.column is not None:
        return LabelColumn(headings.require(table.header, options.column, "--column", table.name))
    known = headings.find(table.header, headings.LABEL + headings.LOOSE_LABEL)
    others = set(table.text_columns()) - {*known, *headings.find(table.header, headings.MODE + headings.BATCH)}
    factors = set(headings.find(table.header, [*headings.factors_from_options(options), "context", "unit", "dose"]))
    known, others = [index for index in known if index not in factors], others - factors
    proposed, evidence = _propose_by_name(table, known, sorted(others), options)
    if not proposed and not others:
        return None
    chosen = LabelColumn(proposed[0]) if proposed else None
    if len(known) + len(others) > 1:
        parser, measured = LabelParser(genes, control=options.control), set(genes)
        columns = {index: _parse_candidate(table, index, parser, measured) for index in [*known, *sorted(others)]}
        alternatives = [column for index, column in columns.items() if index in known or column.controls.any()]
        if len(proposed) > 1:
            chosen, evidence = _break_tie(table, [columns[index] for index in proposed], notes)
        elif proposed and is_design and headings.key(table.header[proposed[0]]) == "perturbation":
            chosen, evidence = _column_of_genes(table, columns[proposed[0]], alternatives, known) or (chosen, evidence)
        elif proposed:
            better = _better_candidate(table, columns[proposed[0]], alternatives, known, notes)
            chosen, evidence = better or (chosen, evidence)
    if chosen is not None:
        name = table.header[chosen.index]
        obvious = headings.key(name) in ("", "perturbation")
        notes.append(
            Decision("label column", f"Labels are from the column '{name}'", evidence, "--column", obvious=obvious)
        )
    return chosen


def _propose_by_name(table: Table, known: list[int], others: list[int], options: ReadOptions) -> tuple[list[int], str]:
    """Propose columns, with the reason: one with a known name and a control, a standard name, or a control."""
    if exact := headings.find(table.header, headings.LABEL[:1]):
        if any((table.text(other) != table.text(exact[0])).any() for other in exact[1:]):
            raise InputError(f"{table.name} has {len(exact)} different columns called perturbation; keep one")
        return exact[:1], "it is called so"
    # A knockout may have got the vehicle too, so a column of treatments yields to one that has a wild type.
    genotypes = [column for column in [*known, *others] if any(map(is_wild_type, set(table.text(column))))]
    for column in known:
        cells = table.text(column)
        if not (genotypes or options.control) and _only_vehicle(cells):
            genotypes = [other for other in [*known, *others] if _crosses(table.text(other), cells)]
        if holds_control(cells, options) and (column in genotypes or not (genotypes and _only_vehicle(cells))):
            return [column], "it has a usual heading and holds a control"
    if any(_only_vehicle(table.text(column)) for column in known) and genotypes:
        return genotypes, "it holds a wild type or a reagent's control"
    if standard := headings.find(table.header, headings.LABEL):
        return standard[:1], "it has a usual heading"
    with_control = [column for column in others if holds_control(table.text(column), options)]
    if with_control:
        structured = [column for column in with_control if headings.key(table.header[column]) not in _FREE_TEXT]
        return structured or with_control, "it holds a control"
    return known[:1], "it has a usual heading"


def _only_vehicle(cells: np.ndarray) -> bool:
    """Whether the labels mark their controls only as untreated."""
    return any(map(is_untreated, set(cells))) and not any(map(is_wild_type, set(cells)))


def _crosses(labels: np.ndarray, treatments: np.ndarray) -> bool:
    """Whether untreated and treated samples alike have both a genetic control, such as scramble or +/+, and others."""
    parser = LabelParser(())
    if len(distinct := set(labels)) > min(MAX_BULK_LABELS, len(labels) / 2):
        return False
    genetic = [
        label
        for label in distinct
        if (parser.is_control(label) and not is_vehicle(label) and control_kind(label) not in ("control", "ctrl"))
        or parser.unwrapped(label).endswith(("WT", "flox"))
    ]
    untreated = np.isin(treatments, list(filter(is_untreated, set(treatments))))
    return len(set(zip(np.isin(labels, genetic), untreated, strict=True))) == 4


def _parse_candidate(table: Table, index: int, parser: LabelParser, measured: set[str]) -> _Candidate:
    cells = table.text(index)[:: max(1, len(table) // _ROWS_TRIED)]
    parsed = {label: parser.parse(label) for label in set(cells)}
    genes = {
        label: frozenset(gene for gene, _ in targets or () if gene in measured) for label, targets in parsed.items()
    }
    names = {gene for targets in parsed.values() for gene, _ in targets or ()}
    return _Candidate(
        index,
        table.header[index] or f"number {index + 1}",
        [None if parsed[label] is None else genes[label] for label in cells],
        np.array([parsed[label] == () for label in cells]),
        only_groups=bool(names) and not names & measured and all(map(_is_group_word, names)),
    )


def _is_group_word(name: str) -> bool:
    return bool(headings.key(name) in _GROUP_WORDS or mode_of(name) or name == ESCAPED)


def _break_tie(table: Table, columns: list[_Candidate], notes: list[str]) -> tuple[LabelColumn, str]:
    """Choose the only column that names measured genes, among several of unknown name that hold a control."""
    with_genes = [column for column in columns if column.measured]
    if len(with_genes) != 1:
        return _ask_which(table, with_genes or columns, notes)
    return LabelColumn(with_genes[0].index), f"it holds a control and names {_gene_count_text(with_genes[0])}"


def _column_of_genes(
    table: Table, first: _Candidate, others: list[_Candidate], known: list[int]
) -> tuple[LabelColumn, str] | None:
    """Return the column that fills in the genes, where ``first`` says only KO or treated, and both agree."""
    words = {headings.key(cell) for cell in set(table.text(first.index)) if cell and not is_control(cell)}
    for other in others if words <= {*MODES, *_GROUP_WORDS} else ():
        has_gene = list(_perturbing_rows(other))
        if other.index in known and other.measured and (all(has_gene) or has_gene == list(_perturbing_rows(first))):
            return LabelColumn(other.index, first.index), f"it names {_gene_count_text(other)} and '{first.name}' none"
    return None


def _better_candidate(
    table: Table, first: _Candidate, alternatives: list[_Candidate], known: list[int], notes: list[str]
) -> tuple[LabelColumn, str] | None:
    """Return the column that names genes where ``first`` names none, or None to keep ``first``."""
    alternatives = [column for column in alternatives if column is not first]
    named_perturbation = headings.key(first.name) == headings.LABEL[0]
    if first.measured:
        fewest = 1 + len(first.measured) // _MIN_GENE_RATIO
        conflicting = [other for other in alternatives if other.index in known and other.controls.any()]
        conflicting = [other for other in conflicting if len(other.measured) >= fewest and other.contradicts(first)]
        if conflicting and not named_perturbation:
            return _ask_which(table, [first, *conflicting], notes)
        return None
    with_genes = sorted((other for other in alternatives if other.measured), key=lambda other: -len(other.measured))
    if first.only_groups:  # then even genes that are not measured say more
        with_genes += [
            other
            for other in alternatives
            if other.index in known and not other.only_groups and any(_perturbing_rows(other))
        ]
    for other in with_genes:
        if other.shares_controls(first) and not first.only_groups and _has_alleles(table, first, other):
            return _ask_which(table, [first, other], notes)
        if other.shares_controls(first) or (first.only_groups and other.measured):
            evidence = f"it names {_gene_count_text(other) if other.measured else 'genes'} and '{first.name}' none"
            return LabelColumn(other.index, groups=first.index), evidence
    if conflicting := [
        other for other in with_genes if other.measured and (other.controls.any() or not named_perturbation)
    ]:
        return _ask_which(table, [first, *conflicting], notes)
    return None


def _has_alleles(table: Table, first: _Candidate, genes: _Candidate) -> bool:
    """Whether ``first`` splits a gene's bulk samples into replicated groups that differ in more than a last number."""
    if len(table) > MAX_BULK_LABELS:
        return False
    pairs = Counter(zip(genes.genes, table.text(first.index), strict=True))
    stems = {(gene, label.rstrip(string.digits)) for (gene, label), size in pairs.items() if gene and size > 1}
    return len(stems) > len(dict(stems))


def _perturbing_rows(column: _Candidate) -> Iterable[bool]:
    """Yield, for each row, whether it names something other than a control."""
    return (genes is not None and not control for genes, control in zip(column.genes, column.controls, strict=True))


def _gene_count_text(column: _Candidate) -> str:
    return count(len(column.measured), "measured gene")


def _ask_which(table: Table, columns: list[_Candidate], notes: list[str]) -> tuple[LabelColumn, str]:
    """Leave the choice to the user, and let the proposal go by the first column."""
    shown = [f"{column.name} ({examples(table.text(column.index), 3)})" for column in columns]
    cause = f"{table.name}: the labels may be in any of the columns {'; '.join(shown)}; name one with --column"
    notes.append(Question(cause))
    return LabelColumn(columns[0].index), "it comes first"
