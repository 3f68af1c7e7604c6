"""A parallel map, with which numerical code marks tasks as independent without knowing of threads or ranks.

Ranks share the tasks, so all of them must make the same calls in the same order.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from itertools import chain, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

S = TypeVar("S")
T = TypeVar("T")
Arrays = TypeVar("Arrays", bound=np.ndarray | tuple[np.ndarray, ...])
Runner = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]
MATRIX_BAND = 256  # rows of a matrix product in a task; with fewer, it loses speed
_VALUES_A_TASK = 100_000  # which fit in a core's cache
_MIN_COLUMNS = 32  # of a task; narrower runs of an array's rows are slow to fetch from memory
_ROWS_AT_ONCE = 256  # that the ranks exchange, so that their buffers stay small


class Workers(NamedTuple):
    """Who shares the work. By default it is one thread of one process.

    Attributes:
        run: applies a task to some items, and yields the results in order.
        run_here: does the same on this rank's ``threads`` alone.
        gather: returns every rank's value, and raises an error if they differ in its second argument.
    """

    run: Runner = map
    run_here: Runner = map
    threads: int = 1
    rank: int = 0
    ranks: int = 1
    gather: Callable[[Any, object], list[Any]] = lambda value, _: [value]

    def share_rows(self, array: np.ndarray) -> None:
        """Complete an array in place, whose row i has been filled on rank i mod ``ranks``."""
        if self.ranks == 1:
            return
        for run in runs_of(len(array), _ROWS_AT_ONCE * self.ranks):
            filled_here = array[run][self.rank :: self.ranks].copy()
            for rank, rows in enumerate(self.gather(filled_here, array.shape)):
                array[run][rank :: self.ranks] = rows


_ALONE = Workers()
_WORKERS: ContextVar[Workers] = ContextVar("workers", default=_ALONE)


def current_workers() -> Workers:
    return _WORKERS.get()


def parallel_results(task: Callable[[S], T], items: Sequence[S]) -> Iterator[T]:
    """Apply ``task`` to each item, and yield the results in order, as they come.

    A task may run in another process, so it must have no side effects, except under ``on_this_rank``.
    """

    def in_series(item: S) -> T:
        with using_workers(_ALONE):  # for any map within the task
            return task(item)

    return map(task, items) if len(items) < 2 else current_workers().run(in_series, items)


def parallel_map(task: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Return the list of ``parallel_results``."""
    return list(parallel_results(task, items))


def over_ranks(task: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Return ``parallel_map`` of a task that is mostly Python. Only ranks share it, as threads would take turns."""
    workers = current_workers()
    first, end = (len(items) * rank // workers.ranks for rank in (workers.rank, workers.rank + 1))
    with using_workers(_ALONE):
        local_results = [task(item) for item in items[first:end]]
    by_rank = workers.gather(local_results, len(items))
    return list(chain.from_iterable(by_rank))


def by_rows(task: Callable[..., Arrays], *arrays: np.ndarray) -> Arrays:
    """Return ``task(*arrays)`` for a task that treats each row alone, and returns one array or a tuple of them.

    It is applied to runs of rows, in parallel, so that its temporary arrays stay small.
    """
    rows, width = len(arrays[0]), math.prod(arrays[0].shape[1:])
    runs = runs_of(rows, max(1, _VALUES_A_TASK // max(width, 1)))
    return joined(lambda run: task(*(array[run] for array in arrays)), runs, axis=0)


def by_columns(task: Callable[..., Arrays], *arrays: np.ndarray) -> Arrays:
    """Do the same along the last axis, which usually holds the genes."""
    runs = column_runs(arrays[0].shape)
    return joined(lambda run: task(*(np.ascontiguousarray(array[..., run]) for array in arrays)), runs, axis=-1)


def column_runs(shape: Sequence[int]) -> list[slice]:
    """Split the columns of an array into runs that are each small enough for a core's cache."""
    rows, columns = shape
    return runs_of(columns, max(_MIN_COLUMNS, _VALUES_A_TASK // max(rows, 1)))


def runs_of(length: int, step: int) -> list[slice]:
    """Split the indices below ``length`` into consecutive runs of at most ``step``. There is always one."""
    return [slice(first, min(first + step, length)) for first in range(0, max(length, 1), step)]


def joined(task: Callable[[slice], Arrays], runs: list[slice], axis: int) -> Arrays:
    """Apply ``task`` to consecutive runs of an ``axis``, and join the results along it without holding them twice."""
    if len(runs) == 1:
        return task(runs[0])
    wholes: list[np.ndarray] = []
    for run, result in zip(runs, parallel_results(task, runs), strict=True):
        parts: Any = result if isinstance(result, tuple) else (result,)
        if not wholes:
            wholes = [_empty_like(part, axis, runs[-1].stop) for part in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole.swapaxes(0, axis)[run] = part.swapaxes(0, axis)
    return tuple(wholes) if isinstance(result, tuple) else wholes[0]  # type: ignore[return-value]


def _empty_like(part: np.ndarray, axis: int, length: int) -> np.ndarray:
    shape = list(part.shape)
    shape[axis] = length
    return np.empty(shape, part.dtype)


@contextmanager
def using_workers(workers: Workers) -> Iterator[None]:
    """Make ``parallel_map`` use these workers within this context."""
    token = _WORKERS.set(workers)
    try:
        yield
    finally:
        _WORKERS.reset(token)


def on_this_rank() -> AbstractContextManager[None]:
    """Keep ``parallel_map`` on this rank's threads within this context.

    That is for work in which the other ranks take no part, and for results that take longer to send than to compute.
    Its tasks may also write into parts of one array.
    """
    workers = current_workers()
    return using_workers(Workers(workers.run_here, workers.run_here, workers.threads))


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Make ``parallel_map`` use so many threads within this context, unless a fit already provides its own."""
    if current_workers() is not _ALONE:
        yield
        return
    pool = ThreadPoolExecutor(count)
    try:
        with threadpool_limits(1, user_api="blas"), using_workers(Workers(pool.map, pool.map, count)):
            yield
    finally:
        pool.shutdown(cancel_futures=True)  # after Ctrl-C, the rest of a large file is not read


def one_ahead(task: Callable[[S], T], items: Sequence[S]) -> Iterator[T]:
    """Yield ``task`` of each item on every rank. A second thread, if there is one, prepares the next meanwhile."""
    if current_workers().threads == 1:
        yield from map(task, items)
        return
    with ThreadPoolExecutor(1) as pool:
        started = (pool.submit(task, item) for item in items)
        for current, _ in pairwise(chain(started, [None])):
            yield current.result()  # type: ignore[union-attr]
