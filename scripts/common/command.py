"""The command line that the benchmarks share, and a parallel map."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from tqdm import tqdm


def parse_parts(parser: argparse.ArgumentParser, names: Collection[str], default_out: str) -> argparse.Namespace:
    """Add ``parts`` and ``--out`` to the parser's own flags, and read them. No part named means all."""
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(names)}; default: all")
    parser.add_argument("--out", type=Path, default=Path(default_out), help=f"default: {default_out}")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(names):
        parser.error(f"unknown part {min(unknown)!r}; choose from {', '.join(names)}")
    options.parts = options.parts or list(names)
    return options


def run_parts(description: str | None, parts: dict[str, Callable[[Path], None]], default_out: str) -> None:
    """Run the ``parts`` that the command line names, each with the output folder."""
    options = parse_parts(argparse.ArgumentParser(description=description), parts, default_out)
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.parts:
        parts[name](options.out)


def each(function: Callable[..., Any], tasks: Iterable[tuple]) -> list[Any]:
    """Return ``function(*task)`` for every task, computed with one process per core."""
    calls = [delayed(function)(*task) for task in tasks]
    return list(tqdm(Parallel(-1, return_as="generator")(calls), total=len(calls), disable=None, leave=False))
