"""Counts and examples, as notes and errors give them."""

from __future__ import annotations

from collections.abc import Iterable


def count(number: int, noun: str) -> str:
    """'1 gene', '2 genes', '3 batches'."""
    return f"{number:,} {noun}" + ("" if number == 1 else "es" if noun.endswith("ch") else "s")


def examples(items: Iterable[object], most: int = 5) -> str:
    """The first few distinct items, each cut to a readable length."""
    distinct = list(dict.fromkeys(map(str, items)))
    shown = [item if 0 < len(item) <= 40 and item.isprintable() else repr(item[:40]) for item in distinct[:most]]
    return ", ".join(shown) + (f" and {len(distinct) - most:,} more" if len(distinct) > most else "")
