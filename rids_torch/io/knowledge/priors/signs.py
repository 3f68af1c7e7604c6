"""Find the weight of each edge of a prior, and whether the prior says that it activates or represses."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.numbers import is_number
from rids_torch.io.formats.table import Table
from rids_torch.io.knowledge.priors.edge_tables import (
    EDGE_WORDS,
    SIGN,
    TRUTH,
    WEIGHT,
    distinct_pairs,
    finite_values,
    holds_edge_words,
    parse_edges_and_signs,
    value_column,
)

_INTERACTION_TYPES = (
    *SIGN,
    "interaction",
    "interactiontype",
    "modeofregulation",
    "regulationtype",
    "relation",
    "function",
)
_SIGN_COLUMNS = ("sign", "mor", "modeofregulation")  # under these, a positive number means activation
_CONFIDENCE_COLUMNS = (
    "confidence",
    "probability",
    "score",
    "importance",
    "likelihood",
    "pvalue",
)  # unsigned, even if negative
_ACTIVATES = re.compile(r"activat|stimulat|induc|up.?regulat|positive|promotes|enhances|increase|^-+>$")
_REPRESSES = re.compile(r"repress|inhibit|suppress|down.?regulat|negative|inactivat|deactivat|decrease|^-+\|$")
_SIGN_WORD = re.compile(
    r"[-+−]|up|down|dn|(?:up|down).?regulated|activation|repression|positive|negative", re.IGNORECASE
)
_GRADE = re.compile(r"[A-E](?:[;,][A-E])*|high|medium|low|confirmed|strong|weak|[CSW?]|", re.IGNORECASE)
_ID_COLUMN = re.compile(r"(?i:pmid|pubmed|entrez|(?<![a-z_])references?$|(?<![a-z])ids?(?![a-z]))|[a-z]I[dD]$")
_ID = re.compile(r"\d{4,}(?:[;,|]\d+)*")
_ACCOUNTING_NEGATIVE = re.compile(r"\([\d.,]+\)|[\d.,]+[-−]")  # as a spreadsheet's formats for money write it
# Words in the heading of a column whose numbers carry the sign, as in the Inferelator's beta.sign.sum.
_SIGNED_NUMBERS = re.compile(
    r"(?<![a-z])(?<!abs_)(?<!r2g_)"  # SCENIC+'s R2G is from a region to the gene, and says nothing of the regulator
    r"(?:signs?|regulation|betas?|coefs?|coefficients?|slope|estimate|rho|(?:spear(?:man)?|pearson)?corr?|correlation"
    r"|l(?:og2?.?)?f(?:c|old.?changes?))(?![a-z]|_abs)",
    re.IGNORECASE,
)
# SCENIC's TF(+) and TF(-), with or without the number of genes, and SCENIC+'s TF_direct_+/+, whose first sign counts.
_SIGNED_REGULON = re.compile(r"(.+?)(?:_(?:extended|direct))?(?:[ _]?\(([-+−])\)|_([-+])[/_][-+])(?:[ _]?\(\d+[gr]\))?")
# OmniPath's pairs of flags. Its consensus settles the edges whose sources disagree.
_FLAGS = (("consensusstimulation", "consensusinhibition"), ("isstimulation", "isinhibition"))


def signed_weights(table: Table, other_columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's weight, negative for repression, and whether its sign is stated.

    Args:
        other_columns: the indices of the columns that name neither regulator nor target.
    """
    sign = _flagged_signs(table)
    if sign is not None:  # OmniPath's other numbers are flags and counts, and no weights
        other_columns = [index for index in headings.find(table.header, WEIGHT) if index in other_columns]
    else:
        sign = _stated_signs(table, other_columns)
    other_columns = [index for index in other_columns if not (_is_graded(table, index) or _holds_ids(table, index))]
    weight, has_sign = _weights(table, other_columns)
    if sign is None:
        signed = has_sign
    else:
        weight = np.where(sign, sign * np.abs(weight), weight)
        signed = (sign != 0) | (has_sign & (weight < 0))
    for index in headings.find(table.header, ["signdecision"]):  # CollecTRI marks the signs that it only assumes
        signed &= table.text(index, str.casefold) != "default activation"
    return weight, signed & (weight != 0)


def _is_graded(table: Table, index: int) -> bool:
    """Return whether a column holds grades, such as DoRothEA's letters, which rank evidence but are no weights."""
    if not re.search("confidence|level|score", table.header[index], re.IGNORECASE):
        return False
    graded = all(map(_GRADE.fullmatch, set(table.text(index))))
    if graded:
        table.notes.append(f"Every grade of '{table.header[index]}' in {table.name} counts alike; filter it to choose.")
    return graded


def _holds_ids(table: Table, index: int) -> bool:
    """Return whether a column holds the ids of papers or genes, which are no weights."""
    if table.header[index]:
        return bool(_ID_COLUMN.search(table.header[index]))
    return all(map(_ID.fullmatch, set(table.text(index))))


def _weights(table: Table, other_columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's weight from the best column, or ones, and whether that column gives the row a sign."""
    ones, unsigned = np.ones(len(table)), np.zeros(len(table), dtype=bool)
    column = value_column(table, other_columns, (*WEIGHT, *TRUTH, *SIGN))
    if column is None:
        return ones, unsigned
    key, cells = headings.key(table.header[column]), set(table.text(column, str.casefold))
    free_text = any(cell not in EDGE_WORDS and not is_number(cell) for cell in cells)
    if free_text and (key in _INTERACTION_TYPES or any(map(_sign_of, (cell for cell in cells if not is_number(cell))))):
        return ones, unsigned
    has_fractions = any(is_number(cell) and re.search(r"[.,]\d*[1-9]", cell) for cell in cells)
    if holds_edge_words(table, column) and not has_fractions:  # among fractions, a dash is a missing weight
        edge, sign = parse_edges_and_signs(table, column)
        return np.where(sign, sign, edge).astype(float), sign != 0
    values = finite_values(table, column, "weight")
    return values, np.full(len(table), (values < 0).any() and key not in _CONFIDENCE_COLUMNS)


def _flagged_signs(table: Table) -> np.ndarray | None:
    """Read signs from OmniPath's flags: −1, +1, or 0 where both or neither are set. None without such columns."""
    for words in _FLAGS:
        if len(indices := headings.find(table.header, words)) == len(words):
            up, down = (np.isin(table.text(index, str.casefold), ("1", "true")) for index in indices)
            return up.astype(int) - down.astype(int)
    return None


def sign_columns(table: Table) -> list[int]:
    """Return the columns whose headings say that they may state a sign, the most explicit first."""
    explicit = headings.find(table.header, _INTERACTION_TYPES)
    numeric = [index for index, name in enumerate(table.header) if _SIGNED_NUMBERS.search(name)]
    numeric.sort(key=lambda index: bool(re.search("cor|rho", table.header[index], re.IGNORECASE)))  # after coefficients
    return list(dict.fromkeys([*explicit, *numeric]))


def holds_signs(table: Table, column: int) -> bool:
    """Return whether a column holds single words or symbols that state a sign, such as up, down or +."""
    states_sign = table.text(column, lambda cell: "yes" if _SIGN_WORD.fullmatch(cell) else "") != ""
    return bool(states_sign.mean() > 1 / 3)  # TRRUST calls half of its signs unknown


def regulon_signs(names: np.ndarray, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Split names such as ``TP53(-)`` into the regulator and the sign, which is 0 where a name has none."""
    codes, distinct = pd.factorize(names)
    matches = [_SIGNED_REGULON.fullmatch(name) for name in distinct]
    regulators = np.array([match[1] if match else name for match, name in zip(matches, distinct, strict=True)], object)
    signs = np.array([(1 if "+" in match.groups() else -1) if match else 0 for match in matches])
    if (signs < 0).any():
        table.notes.append(f"In {table.name}, a regulon such as {distinct[signs.argmin()]} lists repressed genes.")
    return regulators[codes], signs[codes]


def _stated_signs(table: Table, other_columns: list[int]) -> np.ndarray | None:
    """Read signs (−1, +1 or 0) from the first column that states them. None if there is none."""
    by_name = [index for index in sign_columns(table) if index in other_columns]
    unnamed = [index for index in other_columns if not table.header[index]]
    for index in by_name + unnamed:
        codes, cells = pd.factorize(table.text(index, str.casefold))
        if accounting := next(filter(_ACCOUNTING_NEGATIVE.fullmatch, cells), None):
            raise InputError(f"{table.name} has the sign or weight {accounting}; write negative numbers like -1")
        signs = np.array([_sign_of(cell) for cell in cells])
        numbers = np.array([is_number(cell) for cell in cells])
        heading = table.header[index]
        is_of_signs = headings.key(heading) in _SIGN_COLUMNS or _SIGNED_NUMBERS.search(heading)
        numbers_are_signs = is_of_signs or (signs[numbers] < 0).any()
        if not numbers_are_signs or index in unnamed:  # numbers without a column name are weights
            signs[numbers] = 0
        if signs.any():
            return signs[codes]
    return None


def _sign_of(cell: str) -> int:
    """Return the sign that a number, a symbol or a phrase states: −1, +1, or 0 for none."""
    if is_number(cell):
        is_zero = not re.search("[1-9]", cell.partition("e")[0])
        return 0 if is_zero else -1 if cell.lstrip("'").startswith(("-", "−", "–")) else 1
    if cell in EDGE_WORDS:
        return EDGE_WORDS[cell][1]
    activates = _ACTIVATES.search(_REPRESSES.sub("", cell))  # 'inactivates' holds 'activates'
    return bool(activates) - bool(_REPRESSES.search(cell))


def merge_repeated_pairs(edges: pd.DataFrame, name: str) -> pd.DataFrame:
    """Merge the rows of a repeated pair. It keeps a sign that no row contradicts; its weights must agree in size."""
    edges = edges.reset_index(drop=True)
    repeated = edges.duplicated(["source", "target"], keep=False)
    if repeated.any():
        repeats = edges[repeated]
        stated = np.sign(repeats["weight"]).where(repeats["signed"], 0).groupby([repeats["source"], repeats["target"]])
        sign = np.sign(stated.transform("max") + stated.transform("min"))
        any_stated = (stated.transform("max") > 0) | (stated.transform("min") < 0)
        merged = repeats["weight"].abs() * sign.replace(0, 1)
        edges.loc[repeated, "weight"] = merged.where(any_stated, repeats["weight"])
        edges.loc[repeated, "signed"] = sign != 0
    return distinct_pairs(edges, "weight", name)
