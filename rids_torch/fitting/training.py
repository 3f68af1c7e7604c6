"""Run an estimator over its chunks, on every rank, and put the parts together."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.analysis.fitted import Fitted, fitted
from rids_torch.errors import InputError
from rids_torch.evidence.posterior import ROUNDS
from rids_torch.fitting.estimator import Estimator
from rids_torch.fitting.progress import Progress
from rids_torch.solvers.adam import INTERPOLATION_ERROR

Part = dict[str, Tensor]
_SUMS = ["residual", "l1", "l2", "edges", "gap"]


class Store(Protocol):
    """Keeps finished chunks."""

    def load(self, name: str) -> Part | None: ...

    def save(self, name: str, part: Part) -> None: ...


@dataclass(frozen=True)
class Trained:
    """Attributes:
    edges: source and target as positions, weight, score, qvalue; best first.
    genes: a row per gene: objective, gap, converged, infeasible.
    history: a row per look at the training: step, the loss's terms and the edge count as sums, and the mean gap.
    """

    model: Fitted
    edges: pd.DataFrame
    genes: pd.DataFrame
    history: pd.DataFrame
    estimates: dict[str, Any]


def train(estimator: Estimator, progress: Progress, store: Store | None = None, name: str = "chunk") -> Trained:
    """``store`` is used on the first rank alone."""
    team, chunks = estimator.team, estimator.chunks
    with progress.stage("weighing the evidence", ROUNDS) as bar:
        estimator.prepare(bar.update)
    parts: dict[int, Part] = {}
    with progress.stage("training", len(estimator.frame.genes), "genes") as bar:
        for first in range(0, len(chunks), team.size):
            batch = range(first, min(first + team.size, len(chunks)))
            kept = team.lead(lambda batch=batch: {c: store.load(f"{name}-{c}") if store else None for c in batch})  # type: ignore[misc]
            own = first + team.rank
            fresh = _train_chunk(estimator, own, progress) if own in kept and kept[own] is None else None
            for chunk, part in zip(batch, team.gather(fresh), strict=False):
                if store and part:
                    store.save(f"{name}-{chunk}", part)
                parts[chunk] = part or kept[chunk] or {}
                if chunk == own and not part:  # so that the live curves are those of an unbroken run
                    for step, *sums in parts[chunk]["history"].tolist():
                        progress.look(int(step), dict(zip(_SUMS, sums, strict=True)), len(parts[chunk]["gap"]))
                bar.update(chunks[chunk].stop - chunks[chunk].start)
    return _join(estimator, list(parts.values()))


def _train_chunk(estimator: Estimator, chunk: int, progress: Progress) -> Part:
    problem, history = estimator.pose(chunk), []

    def callback(step: int, sums: dict[str, float]) -> None:
        history.append([step, *(sums[name] for name in _SUMS)])
        progress.look(step, sums, len(problem.observed))

    solution, network = estimator.solve(problem, callback), problem.network
    with torch.no_grad():
        weight, score = estimator.rank(chunk, problem)
        part = {
            "A": network.weight,
            "log_b": network.log_b.expand(len(weight), -1),
            "basal_rate": network.basal_rate,
            "weight": weight,
            "score": torch.where(weight != 0, score, -torch.inf),
            "objective": solution.objective,
            "gap": solution.gap,
            "converged": solution.converged,
            "infeasible": torch.zeros_like(solution.converged) if solution.infeasible is None else solution.infeasible,
            "history": torch.tensor(history, dtype=torch.float64),
        }
    if not (weight.isfinite().all() and network.basal_rate.isfinite().all()):
        raise InputError("training gave values that are not finite; try --dtype float64, or another --response")
    return {key: value.detach().cpu().contiguous().clone() for key, value in part.items()}


@torch.no_grad()
def _join(estimator: Estimator, parts: list[Part]) -> Trained:
    def joined(key: str) -> Tensor:
        return torch.cat([part.pop(key) for part in parts])

    frame, network = estimator.frame, estimator.network(slice(None), estimator.settings.b)
    network.A.copy_(joined("A"))
    network.log_b.copy_(joined("log_b")[: len(network.log_b)])
    network.basal_rate.copy_(joined("basal_rate"))
    network.basal_rate[frame.measured :] = 1
    network.interpolate(estimator.inputs, INTERPOLATION_ERROR)
    genes = pd.DataFrame({key: joined(key).numpy() for key in ("objective", "gap", "converged", "infeasible")})
    # A chunk that has finished keeps its last values while the others go on.
    tables = [pd.DataFrame(p["history"].numpy(), columns=["step", *_SUMS]).groupby("step").last() for p in parts]
    steps = sorted({step for table in tables for step in table.index})
    history = pd.concat([table.reindex(steps).ffill().bfill() for table in tables]).groupby("step").sum().reset_index()
    history["gap"] /= len(genes)
    damping = estimator.stabilise(network)
    edges = _edges(estimator, joined("weight").mul_(damping), joined("score"))
    return Trained(fitted(network, frame), edges, genes, history, estimator.estimates)


def _edges(estimator: Estimator, weight: Tensor, score: Tensor) -> pd.DataFrame:
    """The weight is put into the target's units, at its control level."""
    settings, frame, flat = estimator.settings, estimator.frame, score.flatten().numpy()
    cut = np.partition(flat, -settings.top)[-settings.top] if settings.top < len(flat) else -np.inf
    places = np.flatnonzero((flat >= cut) & (flat > -np.inf))
    places = places[np.argsort(-flat[places], kind="stable")][: settings.top]
    target, column = np.divmod(places, score.shape[1])
    edges = pd.DataFrame(
        {
            "source": estimator.regulators[column],
            "target": target,
            "weight": weight.numpy()[target, column] * frame.units.slope(frame.contrasts.control)[target],
            "score": flat[places].astype(float),
            "qvalue": estimator.q_values(flat[places]),
        }
    )
    return edges if settings.fdr is None else edges[edges["qvalue"] <= settings.fdr]
