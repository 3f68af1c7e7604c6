"""The command line that the benchmarks share, and their work in parallel."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from tqdm import tqdm


def run_parts(description: str | None, parts: dict[str, Callable[[Path], None]], default_out: str) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; default: all")
    parser.add_argument("--out", type=Path, default=Path(default_out), help=f"default: {default_out}")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {min(unknown)!r}; choose from {', '.join(parts)}")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.parts or parts:
        parts[name](options.out)


def each(function: Callable[..., Any], tasks: Iterable[tuple]) -> list[Any]:
    """``function(*task)`` for every task, in a process a core."""
    calls = [delayed(function)(*task) for task in tasks]
    return list(tqdm(Parallel(-1, return_as="generator")(calls), total=len(calls), disable=None, leave=False))
