"""Match the names in labels and lists to the measured genes."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from copy import copy

import numpy as np
import pandas as pd

STABLE_ID = re.compile(r"(?:ENS[A-Z]*G\d+|FBgn\d+|WBGene\d+|AT[1-5CM]G\d{5})(?:\.\d+)?")
_VERSIONED = re.compile(r"(ENS[A-Z]*[GT]\d+|[NX][MR]_\d+)\.\d+(?:_\d+)?", re.IGNORECASE)  # _2 follows a lift-over
_FLOAT_ID = re.compile(r"(\d+)\.0")  # an Entrez id, as pandas writes a column in which one is missing
_JOINED = [
    re.compile(pattern)
    for pattern in (
        rf"(?P<id>{STABLE_ID.pattern})(?:\s*[|:;,]+\s*|_+(?!PAR_Y)|[- ])(?P<symbol>[^\W\d][^|]*)",  # StringTie, RSEM
        rf"(?P<id>{STABLE_ID.pattern}) ?\((?P<symbol>.+)\)",
        rf"(?P<symbol>[^|]+?)(?:\s*[|:;,]+\s*|_+|[- ])(?P<id>{STABLE_ID.pattern})",
        rf"(?P<symbol>\S+?) ?\((?P<id>{STABLE_ID.pattern}|\d+)\)",  # DepMap
        r"(?P<id>ENS[A-Z]*T[\d.]+)(?:\|[^|]*){4}\|(?P<symbol>[^|]+)\|.*",  # GENCODE's transcripts
        r"(?P<symbol>[^|]+)\|(?P<id>\d+)",  # TCGA
        r"(?P<id>[^|]+)\|(?P<symbol>[^|]+)",
    )
]
_MAY_BE_JOINED = re.compile(r"[|(]|.(?:ENS|FBgn|WBGene|AT.G)|^(?:ENS|FBgn|WBGene|AT.G)[A-Z]*[\d.]+[^\d.]")


class NameIndex:
    """An index that finds a gene by its exact name, or else by another spelling that fits only one gene.

    Those are another letter case, R's respelling, an id with or without its version, and either half of id|symbol.
    ``ids`` gives genes their ids, by which they are then found too. ``aliases`` maps further names to genes, such as
    those of their orthologues, and counts last.
    """

    def __init__(
        self, names: Iterable[str], ids: Mapping[str, str] | None = None, aliases: Mapping[str, str] | None = None
    ) -> None:
        self._aliases = aliases or {}
        self.names = set(names)
        self._folded: dict[str, str | None] = {}
        self._parts: dict[str, str | None] = {}
        for name in self.names:
            _add_spelling(self._folded, name.casefold(), name)
            for part in id_and_symbol(name) or (name,):
                if (unversioned := without_version(part)) != name:
                    _add_spelling(self._parts, unversioned.casefold(), name)
        for name, id_ in (ids or {}).items():
            _add_spelling(self._parts, without_version(id_).casefold(), name)

    def with_names(self, names: Collection[str]) -> NameIndex:
        """Return an index that finds these names too."""
        index = copy(self)
        index.names, index._folded = self.names | set(names), dict(self._folded)
        for name in names:
            _add_spelling(index._folded, name.casefold(), name)
        return index

    def find(self, name: str) -> str | None:
        """Return the gene that a name stands for, or None."""
        if name in self.names:
            return name
        folded = name.casefold()
        if gene := self._folded.get(folded) or self._folded.get(_r_spelling(folded)):
            return gene
        unversioned = without_version(folded)
        alias = self._aliases.get(unversioned)
        return self._folded.get(unversioned) or self._parts.get(unversioned) or (alias if alias in self.names else None)

    def find_all(self, names: Iterable[str]) -> np.ndarray:
        """Return the gene that each name stands for, or ""."""
        codes, distinct = pd.factorize(np.array(list(names), dtype=object))
        return np.array([self.find(name) or "" for name in distinct], dtype=object)[codes]


def _add_spelling(index: dict[str, str | None], spelling: str, name: str) -> None:
    """Index a spelling. One that fits two genes finds neither."""
    index[spelling] = name if index.get(spelling, name) == name else None


def without_version(name: str) -> str:
    """Strip the version from an id such as ENSG00000141510.17. In AL627309.1 the number is part of the name."""
    match = "." in name and (_VERSIONED.fullmatch(name) or _FLOAT_ID.fullmatch(name))
    return match[1] if match else name


def id_and_symbol(name: str) -> tuple[str, str] | None:
    """Split a name such as ENSG00000141510|TP53 or TP53 (7157) into its id and symbol; None if it has not both."""
    if _MAY_BE_JOINED.search(name):
        for pattern in _JOINED:
            if match := pattern.fullmatch(name):
                return match["id"], match["symbol"]
    return None


def _r_spelling(folded: str) -> str:
    """Respell a name as R's read.table does: an X before a leading digit, and a point for a hyphen."""
    prefix = "x" if folded[:1].isdigit() else ""
    return prefix + folded.replace("-", ".")
