"""Counts and examples, as notes and errors give them."""

from __future__ import annotations

from collections.abc import Iterable

_LONGEST = 40  # characters of one example: five of them still fit in two lines of a terminal


def count(number: int, noun: str) -> str:
    """'1 gene', '2 genes', '3 batches'."""
    if number == 1:
        return f"{number} {noun}"
    ending = "es" if noun.endswith("ch") else "s"
    return f"{number:,} {noun}{ending}"


def examples(items: Iterable[object], most: int = 5) -> str:
    """The first few distinct items, each cut to a readable length."""
    distinct = list(dict.fromkeys(map(str, items)))
    shown = ", ".join(map(_readable, distinct[:most]))
    rest = len(distinct) - most
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def _readable(item: str) -> str:
    """Quotes show where an empty, cut or unprintable item begins and ends."""
    plain = 0 < len(item) <= _LONGEST and item.isprintable()
    return item if plain else repr(item[:_LONGEST])
