"""Train every chunk of targets, on every rank and with checkpoints, and put the parts together."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from rids_torch.errors import InputError
from rids_torch.nn.network import Network
from rids_torch.runtime.job import Chunks, Job, Part
from rids_torch.runtime.progress import Progress
from rids_torch.training.adam import INTERPOLATION_ERROR
from rids_torch.training.equations import Equations
from rids_torch.training.problem import Callback, Solution

_SUMS = ["residual", "l1", "l2", "edges", "gap"]


class Solved(NamedTuple):
    """One chunk."""

    network: Network
    solution: Solution


class Training(NamedTuple):
    """All chunks.

    Attributes:
        tables: ``genes`` has a row per gene: objective, gap, converged, infeasible. ``history`` has a row per look at
            the training: step, the loss's terms and the edge count as sums, and the mean gap.
    """

    network: Network
    tables: dict[str, pd.DataFrame]


Task = Callable[[int, Callback], Solved]


def train(task: Task, equations: Equations, chunks: Chunks, job: Job) -> Training:
    """Give ``task`` the number of each chunk that has no checkpoint yet, on the rank that owns it."""
    ranks, count = job.ranks, len(chunks.rows)
    parts: list[Part] = []
    job.progress.stage("training gene by gene", count)
    at_once = ranks.size * ranks.on_rank_zero(lambda: ranks.threads.count)
    for first in range(0, count, at_once):
        batch = range(first, min(first + at_once, count))
        kept = ranks.on_rank_zero(partial(_checkpoints, job, batch))
        own = [chunk for chunk in ranks.own(count) if chunk in batch and chunk not in kept]
        trained = dict(zip(own, ranks.threads.map(partial(_train_chunk, task), own), strict=True))
        fresh = {chunk: part for by_rank in ranks.gather(trained) for chunk, part in by_rank.items()}
        for chunk in batch:
            if job.store and chunk in fresh:
                job.store.save(f"{job.name}-{chunk}", fresh[chunk])
            parts.append((kept | fresh)[chunk])
            _tell(parts[-1], job.progress)
    return _join(equations, parts)


def _checkpoints(job: Job, chunks: range) -> dict[int, Part]:
    found = {chunk: job.store.load(f"{job.name}-{chunk}") for chunk in chunks} if job.store else {}
    return {chunk: part for chunk, part in found.items() if part}


def _tell(part: Part, progress: Progress) -> None:
    """Chunk by chunk, so that the live curves are the same with any threads and ranks, and in a resumed run."""
    for step, *sums in part["history"].tolist():
        progress.look(int(step), dict(zip(_SUMS, sums, strict=True)), len(part["gap"]))
    progress.advance()


def _train_chunk(task: Task, chunk: int) -> Part:
    history = []

    def callback(step: int, sums: dict[str, float]) -> None:
        history.append([step, *(sums[name] for name in _SUMS)])

    network, solution = task(chunk, callback)
    if not (network.A.isfinite().all() and network.basal_rate.isfinite().all()):
        raise InputError("training gave values that are not finite; try --dtype float64, or another --response")
    part = {
        "A": network.weight,
        "log_b": network.log_b.expand(len(network.A), -1),
        "basal_rate": network.basal_rate,
        "objective": solution.objective,
        "gap": solution.gap,
        "converged": solution.converged,
        "infeasible": torch.zeros_like(solution.converged) if solution.infeasible is None else solution.infeasible,
        "history": torch.tensor(history, dtype=torch.float64),
    }
    return {key: value.detach().cpu().contiguous().clone() for key, value in part.items()}


@torch.no_grad()
def _join(equations: Equations, parts: list[Part]) -> Training:
    def joined(key: str) -> Tensor:
        return torch.cat([part.pop(key) for part in parts])

    network = equations.network(slice(None), equations.settings.b)
    network.A.copy_(joined("A"))
    network.log_b.copy_(joined("log_b")[: len(network.log_b)])
    network.basal_rate.copy_(joined("basal_rate"))
    network.interpolate(equations.inputs, INTERPOLATION_ERROR)
    genes = pd.DataFrame({key: joined(key).numpy() for key in ("objective", "gap", "converged", "infeasible")})
    history = _summed_history(parts)
    history["gap"] /= len(genes)
    return Training(network, {"genes": genes, "history": history})


def _summed_history(parts: list[Part]) -> pd.DataFrame:
    """A chunk that has finished keeps its last values while the others go on."""
    tables = [pd.DataFrame(part["history"].numpy(), columns=["step", *_SUMS]) for part in parts]
    tables = [table.groupby("step").last() for table in tables]
    steps = sorted({step for table in tables for step in table.index})
    padded = [table.reindex(steps).ffill().bfill() for table in tables]
    return pd.concat(padded).groupby("step").sum().reset_index()
