"""Regenerate the paper's tables and figures. docs/reference/paper.md discusses the results.

The parts `dream5` and `speed` read the DREAM5 files from the folder that RIDS_DATA names.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import NamedTuple

from common.command import parse_parts
from common.datasets import folder
from paper import dream5, peers, speed, synthetic


class StudySize(NamedTuple):
    """The numbers of knockouts, networks for each, targets that the other methods fit, and seeds of `recovery`."""

    knockouts: tuple[int, ...]
    trials: int
    peer_targets: int
    seeds: int


QUICK = StudySize((8, 14, 20, 32), 5, 2, 20)
FULL = StudySize((8, 11, 14, 17, 20, 26, 32, 40), 100, 10, 100)


def main() -> None:
    parts: dict[str, Callable[[], None]] = {
        "peers": lambda: peers.run(options.out, size.knockouts, size.trials, size.peer_targets),
        "synthetic": lambda: synthetic.accuracy(options.out, size.knockouts, size.trials),
        "recovery": lambda: synthetic.recovery(options.out, size.seeds),
        "dream5": lambda: dream5.run(options.out, adam=options.full),
        "speed": lambda: speed.run(options.out, sample=300),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--full", action="store_true", help="100 trials as in the paper (about a day), and Adam on DREAM5"
    )
    parser.add_argument("--trials", type=int, help="the number of networks for each point, and the seeds of recovery")
    options = parse_parts(parser, parts, "runs/paper")
    if options.trials is not None and options.trials < 1:
        parser.error("--trials must be 1 or more")
    size: StudySize = FULL if options.full else QUICK
    if options.trials:
        size = size._replace(trials=options.trials, seeds=options.trials)
    chosen = [name for name in parts if name in options.parts]
    if {"dream5", "speed"} & set(chosen):
        folder("dream5")  # stops now, and not after the synthetic study, if the data is missing
    options.out.mkdir(parents=True, exist_ok=True)
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
