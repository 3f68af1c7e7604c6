"""Report progress: one bar for the whole fit on standard error, and live curves in TensorBoard."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")
_SHOWN = ContextVar("shown", default=False)
_BAR_FORMAT = "{percentage:3.0f}% |{bar:20}| {elapsed} so far, about {remaining} left: {desc}"


class Stage(Enum):
    """The stages of a fit, in order, each with its label on the bar and its typical percentage of the time.

    The percentages lie between those measured on E. coli, on 20,000 genes and on a genome-wide screen.
    """

    EFFECTS = "differential expression", 10
    SCREENING = "screening candidate edges", 5
    REGRESSION = "sparse regression", 30
    FEATURES = "edge features", 5
    CLASSIFIER = "classifying edges", 6
    PER_GENE_TRAINING = "training gene by gene", 13
    STEADY_STATE_TRAINING = "steady-state training", 20
    CHECKS = "checking", 6
    WRITING = "writing", 5

    def __init__(self, label: str, percent: int) -> None:
        self.label, self.percent = label, percent


class Progress:
    """Tracks a fit through its stages.

    Args:
        show: whether to draw the bar. It appears after two seconds, or a minute outside a terminal.
        log: called with a global step and the scalars at that step.
    """

    def __init__(self, show: bool = False, log: Callable[[int, dict[str, float]], None] | None = None) -> None:
        self.show, self.log = show, log
        self._bar: tqdm | None = None
        self._end_of_stage = self._step_size = 0.0
        self._global_step = self._last_step = 0

    def start(self, stages: list[Stage]) -> None:
        """Open the bar for the ``stages`` of the whole fit. One that will run twice is listed twice."""
        total = sum(stage.percent for stage in stages)
        self._bar = tqdm(total=total, bar_format=_BAR_FORMAT, leave=False, disable=not self.show, **_timing())

    def begin(self, stage: Stage, steps: int = 1) -> None:
        """End the current stage, and begin one that will advance by ``steps``."""
        if self._bar is not None:
            self._bar.set_description_str(stage.label, refresh=False)
            self._move_to(self._end_of_stage)
            self._end_of_stage += stage.percent
            self._step_size = stage.percent / max(steps, 1)

    def advance(self, steps: float = 1) -> None:
        if self._bar is not None:
            self._move_to(min(self._bar.n + steps * self._step_size, self._end_of_stage))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _move_to(self, position: float) -> None:
        assert self._bar is not None
        self._bar.update(min(position, self._bar.total) - self._bar.n)

    def log_solver_step(self, step: int, sums: dict[str, float], genes: int) -> None:
        """Log a solver's ``sums`` over a chunk as means over its ``genes``. ``step`` restarts with each chunk."""
        self._global_step += step - self._last_step if step > self._last_step else step
        self._last_step = step
        if self.log:
            loss = total_loss(sums)
            self.log(self._global_step, {name: total / genes for name, total in (sums | {"loss": loss}).items()})


@contextmanager
def showing_progress(show: bool = True) -> Iterator[None]:
    """Let ``shown_progress`` draw its bars within this context. A library call is silent otherwise."""
    token = _SHOWN.set(show)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def shown_progress(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    """Yield the items while a progress bar counts them, as when files are read. A short loop draws no bar."""

    def counted() -> Iterator[T]:
        with tqdm(desc=label, total=total, leave=False, bar_format=_BAR_FORMAT, **_timing()) as bar:
            for item in items:
                yield item
                bar.update()

    return counted() if _SHOWN.get() else iter(items)


def _timing() -> dict[str, Any]:
    interval = 1 if sys.stderr.isatty() else 30  # seconds; a log file keeps every redrawing
    return {"delay": 2 * interval, "mininterval": interval, "miniters": 0, "smoothing": 0}


def total_loss(terms: Mapping[str, float]) -> float:
    """Add up the loss from the terms that every training logs."""
    return terms["residual"] + terms["l1"] + terms["l2"]
