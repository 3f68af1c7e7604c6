"""Train the judge from nothing, on simulated studies alone. It needs the extra `benchmark`, and no outside data."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import torch
import torch.distributed as dist
from common.command import each
from teaching import course, lessons

_UNSEEN = 150  # further studies, on which the curves in TensorBoard are drawn; nothing is chosen by them


def _work(rank: int, options: argparse.Namespace, seeds: range) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # shut gates make numbers so small that they are slow
    torch.manual_seed(options.seed)
    meeting = (options.out / "meeting").resolve().as_uri()
    dist.init_process_group("gloo", init_method=meeting, rank=rank, world_size=options.processes)
    examples = lessons.load(options.out / "lessons", seeds)
    unseen, taught = examples[options.studies :], examples[: options.studies]
    course.teach(course.new_judge(taught), taught, unseen, options.steps, options.seed, options.out)
    dist.barrier()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/judge"), help="for the lessons, curves and weights")
    parser.add_argument("--studies", type=int, default=4000, help="how many to simulate")
    parser.add_argument("--steps", type=int, default=16_000, help="each takes one study in each process")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    os.environ["OMP_NUM_THREADS"] = "1"
    first = options.seed * 1_000_000
    seeds = range(first, first + options.studies + min(_UNSEEN, options.studies))
    (options.out / "lessons").mkdir(parents=True, exist_ok=True)
    each(lessons.prepare, [(options.out / "lessons", seed) for seed in seeds])
    (options.out / "meeting").unlink(missing_ok=True)
    torch.multiprocessing.spawn(_work, (options, seeds), options.processes)
    print(f"Fit with --judge {options.out / 'weights.safetensors'}, or copy it to rids_torch/judge/ to ship it.")


if __name__ == "__main__":
    main()
