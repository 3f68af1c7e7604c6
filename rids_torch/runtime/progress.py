"""Progress, as one bar for the whole job on standard error, and as live curves in TensorBoard."""

from __future__ import annotations

import sys
from collections.abc import Callable

from tqdm import tqdm

# Each stage's typical share of a large fit: between those of E. coli, of 20,000 genes and of a genome-wide screen.
STAGES = {
    "testing the effects": 10,
    "screening the pairs": 5,
    "regressing": 30,
    "weighing the evidence": 5,
    "judging": 6,
    "training gene by gene": 13,
    "training through the steady state": 20,
    "checking": 6,
    "writing": 5,
}
_LINE = "{percentage:3.0f}% |{bar:20}| {elapsed} so far, about {remaining} left: {desc}"


class Progress:
    """Args:
    show: whether to draw the bar. It appears after two seconds, or a minute outside a terminal.
    log: told a running step and the values at it.
    """

    def __init__(self, show: bool = False, log: Callable[[int, dict[str, float]], None] | None = None) -> None:
        self.show, self.log = show, log
        self._bar: tqdm | None = None
        self._end_of_stage = self._stride = 0.0
        self._steps = self._last = 0

    def start(self, stages: list[str]) -> None:
        """``stages`` are those of the whole job; one that will run twice is named twice."""
        pause = 1 if sys.stderr.isatty() else 30  # a log file keeps every redrawing
        pace = {"delay": 2 * pause, "mininterval": pause, "miniters": 0, "smoothing": 0}
        total = sum(STAGES[stage] for stage in stages)
        self._bar = tqdm(total=total, bar_format=_LINE, leave=False, disable=not self.show, **pace)

    def stage(self, name: str, parts: int = 1) -> None:
        """End the last stage, and begin one that ``advance`` is called ``parts`` times in."""
        if self._bar is not None:
            self._bar.set_description_str(name, refresh=False)
            self._move_to(self._end_of_stage)
            self._end_of_stage += STAGES[name]
            self._stride = STAGES[name] / max(parts, 1)

    def advance(self, parts: float = 1) -> None:
        if self._bar is not None:
            self._move_to(min(self._bar.n + parts * self._stride, self._end_of_stage))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _move_to(self, place: float) -> None:
        assert self._bar is not None
        self._bar.update(min(place, self._bar.total) - self._bar.n)

    def look(self, step: int, sums: dict[str, float], genes: int) -> None:
        """A solver's report on a chunk of ``genes``. Its steps start anew with each chunk."""
        self._steps += step - self._last if step > self._last else step
        self._last = step
        if self.log:
            loss = sums["residual"] + sums["l1"] + sums["l2"]
            self.log(self._steps, {name: total / genes for name, total in (sums | {"loss": loss}).items()})
