"""Lets a formula say that some tasks are independent, without knowing of threads or ranks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

S = TypeVar("S")
T = TypeVar("T")
Runner = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
_RUNNER: ContextVar[Runner | None] = ContextVar("runner", default=None)


def parallel_map(task: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """``task`` of each item, in order. It may run in another process, so all that it does must be in what it gives."""
    runner = _RUNNER.get()
    if runner is None or len(items) < 2:
        return [task(item) for item in items]
    with using_runner(None):  # a task's own tasks stay with it
        return runner(task, items)


@contextmanager
def using_runner(runner: Runner | None) -> Iterator[None]:
    token = _RUNNER.set(runner)
    try:
        yield
    finally:
        _RUNNER.reset(token)
