"""Parse times as people write them: 30, 1.5, 30min, 2 h, 1h30min, day 3, T0."""

from __future__ import annotations

import re
from typing import NamedTuple

_UNIT_WORDS = {
    1 / 60: "s sec secs second seconds",
    1.0: "m min mins minute minutes",
    60.0: "h hr hrs hour hours",
    1440.0: "d day days",
    10080.0: "w wk wks week weeks",
}
_MINUTES = {word: minutes for minutes, words in _UNIT_WORDS.items() for word in words.split()}
_NUMBER = r"(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[-+]?\d{1,2})?"
_BARE = re.compile(rf"t?([-+]?{_NUMBER})")
_AMOUNT = re.compile(rf"({_NUMBER})[ _]?([a-z]+) ?")
_UNIT_FIRST = re.compile(rf"([a-z]+)[ _]?({_NUMBER})")
_DIGITS = 9  # so that 0.1h and 6min are one time


class Time(NamedTuple):
    """A parsed time. ``value`` is in minutes if the text had a unit, and otherwise the number as written."""

    value: float
    has_unit: bool


def parse_time(cell: str) -> Time | None:
    """Parse a cell as a time. Return None if it is not one."""
    text = cell.casefold().replace("−", "-")
    if bare := _BARE.fullmatch(text):
        return Time(_number(bare[1]), has_unit=False)
    sign = -1 if text.startswith("-") else 1
    text = text.removeprefix("-")
    if unit_first := _UNIT_FIRST.fullmatch(text):
        text = unit_first[2] + unit_first[1]
    amounts = _AMOUNT.findall(text)
    left_over = _AMOUNT.sub("", text)
    if left_over or not amounts or any(unit not in _MINUTES for _, unit in amounts):
        return None
    minutes = sum(_number(number) * _MINUTES[unit] for number, unit in amounts)
    return Time(sign * round(minutes, _DIGITS), has_unit=True)


def _number(text: str) -> float:
    return float(text.replace(",", "."))
