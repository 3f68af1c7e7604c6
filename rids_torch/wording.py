"""Format counts and lists of examples for notes and error messages."""

from __future__ import annotations

from collections.abc import Iterable

_MAX_EXAMPLE_LENGTH = 40  # characters: five of them still fit in two lines of a terminal


def count(number: int, noun: str) -> str:
    """Return a number with its noun in the singular or plural: '1 gene', '2 genes', '3 batches'."""
    if number == 1:
        return f"{number} {noun}"
    ending = "es" if noun.endswith("ch") else "s"
    return f"{number:,} {noun}{ending}"


def examples(items: Iterable[object], most: int = 5) -> str:
    """Join the first ``most`` distinct items, each cut to a readable length, and say how many more there are."""
    distinct = list(dict.fromkeys(map(str, items)))
    shown = ", ".join(map(_readable, distinct[:most]))
    rest = len(distinct) - most
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def _readable(item: str) -> str:
    """Quote an empty, cut or unprintable item, to show where it begins and ends."""
    plain = 0 < len(item) <= _MAX_EXAMPLE_LENGTH and item.isprintable()
    return item if plain else repr(item[:_MAX_EXAMPLE_LENGTH])
