"""A parallel map, with which numerical code marks tasks as independent without knowing of threads or ranks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

S = TypeVar("S")
T = TypeVar("T")
Runner = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
_VALUES_A_TASK = 100_000  # which fit in a core's cache
_RUNNER: ContextVar[Runner | None] = ContextVar("runner", default=None)


def parallel_map(task: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Apply ``task`` to each item, and return the results in order.

    A task may run in another process, so it must have no side effects.
    """
    runner = _RUNNER.get()
    if runner is None or len(items) < 2:
        return [task(item) for item in items]
    with using_runner(None):  # a nested map runs in series
        return runner(task, items)


def by_rows(task: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """Apply a ``task`` that treats each row alone to runs of rows, in parallel and with small temporary arrays."""
    return stack_rows(lambda rows: task(values[rows]), values.shape)


def stack_rows(task: Callable[[slice], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Do the same with a ``task`` that takes a run of the rows of several arrays, which have this ``shape``."""
    step = max(1, _VALUES_A_TASK * shape[0] // max(math.prod(shape), 1))
    return np.concatenate(
        parallel_map(task, [slice(first, first + step) for first in range(0, max(shape[0], 1), step)])
    )


@contextmanager
def using_runner(runner: Runner | None) -> Iterator[None]:
    """Make ``parallel_map`` use ``runner`` within this context. None runs the tasks in series."""
    token = _RUNNER.set(runner)
    try:
        yield
    finally:
        _RUNNER.reset(token)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Make ``parallel_map`` use so many threads within this context, where there is no fit to provide them."""
    with (
        ThreadPoolExecutor(count) as pool,
        threadpool_limits(1, user_api="blas"),
        using_runner(lambda task, items: list(pool.map(task, items))),
    ):
        yield


def prefetched(items: Iterator[T]) -> Iterator[T]:
    """Yield the items, none of which is None, while another thread prepares the next."""
    with ThreadPoolExecutor(1) as pool:
        upcoming = pool.submit(next, items, None)
        while (item := upcoming.result()) is not None:
            upcoming = pool.submit(next, items, None)
            yield item
