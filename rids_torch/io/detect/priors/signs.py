"""How strongly a prior believes in each edge, and whether it says that the edge activates or represses."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.detect.priors.edge_tables import (
    SIGN,
    TRUTH,
    VERDICTS,
    WEIGHT,
    distinct_pairs,
    finite_values,
    in_words,
    value_column,
    verdicts,
)
from rids_torch.io.formats import headings
from rids_torch.io.formats.numbers import is_number
from rids_torch.io.formats.table import Table

_KINDS = (*SIGN, "interaction", "interactiontype", "modeofregulation", "regulationtype", "relation", "function")
_SURE_SIGNS = ("sign", "mor", "modeofregulation")  # under these, a positive number means activation
_BELIEFS = ("confidence", "probability", "score", "importance", "likelihood", "pvalue")  # sizes, even if negative
_ACTIVATES = re.compile(r"activat|stimulat|induc|up.?regulat|positive|promotes|enhances|increase|^-+>$")
_REPRESSES = re.compile(r"repress|inhibit|suppress|down.?regulat|negative|inactivat|deactivat|decrease|^-+\|$")
_GRADE = re.compile(r"[A-E](?:[;,][A-E])*|high|medium|low|confirmed|strong|weak|[CSW?]|", re.IGNORECASE)
_ID_HEADING = re.compile(r"(?i:pmid|pubmed|entrez|(?<![a-z_])references?$|(?<![a-z])ids?(?![a-z]))|[a-z]I[dD]$")
_ID = re.compile(r"\d{4,}(?:[;,|]\d+)*")
_BOOKKEEPING = re.compile(r"\([\d.,]+\)|[\d.,]+[-−]")  # how a spreadsheet's formats for money write a negative number
# OmniPath's pairs of flags. Its consensus settles the edges whose sources disagree.
_FLAGS = (("consensusstimulation", "consensusinhibition"), ("isstimulation", "isinhibition"))


def signed_weights(table: Table, rest: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """[rows] the weight, negative for repression, and whether its sign is stated. ``rest`` are the free columns."""
    sign = _flagged_signs(table)
    if sign is not None:  # OmniPath's other numbers are flags and tallies, and no weights
        rest = [place for place in headings.find(table.header, WEIGHT) if place in rest]
    else:
        sign = _stated_signs(table, rest)
    rest = [place for place in rest if not (_is_graded(table, place) or _holds_ids(table, place))]
    weight, has_sign = _weights(table, rest)
    if sign is None:
        signed = has_sign
    else:
        weight = np.where(sign, sign * np.abs(weight), weight)
        signed = (sign != 0) | (has_sign & (weight < 0))
    for place in headings.find(table.header, ["signdecision"]):  # CollecTRI marks the signs that it only assumes
        signed &= table.text(place, str.casefold) != "default activation"
    return weight, signed & (weight != 0)


def _is_graded(table: Table, place: int) -> bool:
    """DoRothEA's letters rank the evidence, but on no scale that could be a weight."""
    if not re.search("confidence|level|score", table.header[place], re.IGNORECASE):
        return False
    graded = all(map(_GRADE.fullmatch, set(table.text(place))))
    if graded:
        table.notes.append(f"Every grade of '{table.header[place]}' in {table.name} counts alike; filter it to choose.")
    return graded


def _holds_ids(table: Table, place: int) -> bool:
    """The numbers of papers or of genes are no weights."""
    if table.header[place]:
        return bool(_ID_HEADING.search(table.header[place]))
    return all(map(_ID.fullmatch, set(table.text(place))))


def _weights(table: Table, rest: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """[rows] the values of the best column, or ones, and whether that column gives each a sign."""
    ones, unsigned = np.ones(len(table)), np.zeros(len(table), dtype=bool)
    column = value_column(table, rest, (*WEIGHT, *TRUTH, *SIGN))
    if column is None:
        return ones, unsigned
    key, cells = headings.key(table.header[column]), set(table.text(column, str.casefold))
    free_text = any(cell not in VERDICTS and not is_number(cell) for cell in cells)
    if free_text and (key in _KINDS or any(map(_sign_of, (cell for cell in cells if not is_number(cell))))):
        return ones, unsigned
    if in_words(table, column):
        edge, sign = verdicts(table, column)
        return np.where(sign, sign, edge).astype(float), sign != 0
    values = finite_values(table, column, "weight")
    return values, np.full(len(table), (values < 0).any() and key not in _BELIEFS)


def _flagged_signs(table: Table) -> np.ndarray | None:
    """[rows] −1, +1, or 0 where both flags or neither are set. None without such columns."""
    for words in _FLAGS:
        if len(places := headings.find(table.header, words)) == len(words):
            up, down = (np.isin(table.text(place, str.casefold), ("1", "true")) for place in places)
            return up.astype(int) - down.astype(int)
    return None


def _stated_signs(table: Table, rest: list[int]) -> np.ndarray | None:
    """[rows] −1, +1 or 0, from the first column that states signs. None if there is none."""
    headed = [place for place in headings.find(table.header, _KINDS) if place in rest]
    unheaded = [place for place in rest if not table.header[place]]
    for place in headed + unheaded:
        codes, cells = pd.factorize(table.text(place, str.casefold))
        if odd := next(filter(_BOOKKEEPING.fullmatch, cells), None):
            raise InputError(f"{table.name} has the sign or weight {odd}; write negative numbers like -1")
        signs = np.array([_sign_of(cell) for cell in cells])
        numbers = np.array([is_number(cell) for cell in cells])
        numbers_are_signs = headings.key(table.header[place]) in _SURE_SIGNS or (signs[numbers] < 0).any()
        if not numbers_are_signs or place in unheaded:  # numbers without a heading are weights
            signs[numbers] = 0
        if signs.any():
            return signs[codes]
    return None


def _sign_of(cell: str) -> int:
    if is_number(cell):
        is_zero = not re.search("[1-9]", cell.partition("e")[0])
        return 0 if is_zero else -1 if cell.lstrip("'").startswith(("-", "−", "–")) else 1
    if cell in VERDICTS:
        return VERDICTS[cell][1]
    activates = _ACTIVATES.search(_REPRESSES.sub("", cell))  # 'inactivates' holds 'activates'
    return bool(activates) - bool(_REPRESSES.search(cell))


def one_row_a_pair(edges: pd.DataFrame, name: str) -> pd.DataFrame:
    """A pair that is listed again keeps a sign that no row contradicts. Its weights must agree in size."""
    edges = edges.reset_index(drop=True)
    repeated = edges.duplicated(["source", "target"], keep=False)
    if repeated.any():
        again = edges[repeated]
        stated = np.sign(again["weight"]).where(again["signed"], 0).groupby([again["source"], again["target"]])
        sign = np.sign(stated.transform("max") + stated.transform("min"))
        any_stated = (stated.transform("max") > 0) | (stated.transform("min") < 0)
        settled = again["weight"].abs() * sign.replace(0, 1)
        edges.loc[repeated, "weight"] = settled.where(any_stated, again["weight"])
        edges.loc[repeated, "signed"] = sign != 0
    return distinct_pairs(edges, "weight", name)
