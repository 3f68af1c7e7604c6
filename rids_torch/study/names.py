"""Which gene a name in a label or a list stands for."""

from __future__ import annotations

from collections.abc import Iterable


class NameIndex:
    """Finds a name as it is written, or else in another letter case or as R respells it, if that fits only one."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = set(names)
        self._folded: dict[str, str | None] = {}
        for name in self.names:
            ambiguous = name.casefold() in self._folded
            self._folded[name.casefold()] = None if ambiguous else name

    def find(self, name: str) -> str | None:
        if name in self.names:
            return name
        folded = name.casefold()
        return self._folded.get(folded) or self._folded.get(_as_in_r(folded))


def _as_in_r(folded: str) -> str:
    """R's read.table puts an X before a leading digit, and a point for a hyphen."""
    prefix = "x" if folded[:1].isdigit() else ""
    return prefix + folded.replace("-", ".")
