"""Which gene a name in a label or a list stands for."""

from __future__ import annotations

import re
from collections.abc import Iterable

STABLE_ID = re.compile(r"(?:ENS[A-Z]*G\d+|FBgn\d+|WBGene\d+|AT[1-5CM]G\d{5})(?:\.\d+)?")
_VERSIONED = re.compile(r"(ENS[A-Z]*[GT]\d+|[NX][MR]_\d+)\.\d+(?:_\d+)?", re.IGNORECASE)  # _2 follows a lift-over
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
    """Finds a name as it is written, or else by another spelling that fits only one gene.

    Those are another letter case, R's respelling, an id with or without its version, and either half of id|symbol.
    """

    def __init__(self, names: Iterable[str]) -> None:
        self.names = set(names)
        self._folded: dict[str, str | None] = {}
        self._parts: dict[str, str | None] = {}
        for name in self.names:
            _enter(self._folded, name.casefold(), name)
            for part in id_and_symbol(name) or (name,):
                if (bare := without_version(part)) != name:
                    _enter(self._parts, bare.casefold(), name)

    def find(self, name: str) -> str | None:
        if name in self.names:
            return name
        folded = name.casefold()
        if found := self._folded.get(folded) or self._folded.get(_as_in_r(folded)):
            return found
        bare = without_version(folded)
        return self._folded.get(bare) or self._parts.get(bare)


def _enter(index: dict[str, str | None], spelling: str, name: str) -> None:
    """A spelling that fits two genes finds neither."""
    index[spelling] = name if index.get(spelling, name) == name else None


def without_version(name: str) -> str:
    """ENSG00000141510 for ENSG00000141510.17. In other names, such as AL627309.1, the number tells genes apart."""
    found = "." in name and _VERSIONED.fullmatch(name)
    return found[1] if found else name


def id_and_symbol(name: str) -> tuple[str, str] | None:
    """The halves of a name such as ENSG00000141510|TP53 or TP53 (7157)."""
    if _MAY_BE_JOINED.search(name):
        for pattern in _JOINED:
            if found := pattern.fullmatch(name):
                return found["id"], found["symbol"]
    return None


def _as_in_r(folded: str) -> str:
    """R's read.table puts an X before a leading digit, and a point for a hyphen."""
    prefix = "x" if folded[:1].isdigit() else ""
    return prefix + folded.replace("-", ".")
