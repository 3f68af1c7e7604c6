"""Train each gene on its regulators' measured levels: chunk by chunk, on every rank and with checkpoints."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import pandas as pd
import torch
from torch import Tensor

from rids_torch.errors import InputError
from rids_torch.nn.network import Network
from rids_torch.runtime.chunks import ByChunk, Tensors
from rids_torch.runtime.job import Job
from rids_torch.runtime.progress import Progress, Stage
from rids_torch.settings import Settings
from rids_torch.training.adam import INTERPOLATION_ERROR
from rids_torch.training.equations import Equations
from rids_torch.training.problem import TERMS, Callback, Problem, Solution

_SUMS = [*TERMS, "gap"]


def train_per_gene(
    make_problem: Callable[[slice], Problem],
    solver: Callable[[Problem, Settings, Callback], Solution],
    equations: Equations,
    chunks: ByChunk,
    job: Job,
) -> tuple[Network, dict[str, pd.DataFrame]]:
    """Solve the problem of each chunk that has no checkpoint yet, and join all chunks into one network.

    Returns:
        The network and two tables. ``genes`` has a row per gene: objective, gap, converged, infeasible. ``history`` has
        a row per logged step: step, the loss's terms and the edge count as sums, and the mean gap.
    """

    def solve_chunk(chunk: int, callback: Callback) -> tuple[Network, Solution]:
        problem = make_problem(chunks.rows[chunk])
        return problem.network, solver(problem, job.settings, callback)

    ranks, count = job.ranks, len(chunks.rows)
    results: list[Tensors] = []
    job.progress.begin(Stage.PER_GENE_TRAINING, count)
    workers = ranks.size * ranks.on_rank_zero(lambda: ranks.threads.count)
    for first in range(0, count, workers):
        batch = range(first, min(first + workers, count))
        restored = {chunk: result for chunk in batch if (result := job.load_checkpoint(chunk))}
        local = [chunk for chunk in ranks.local_indices(count) if chunk in batch and chunk not in restored]
        local_results = dict(zip(local, ranks.threads.map(partial(_train_chunk, solve_chunk), local), strict=True))
        trained = {chunk: result for by_rank in ranks.gather(local_results) for chunk, result in by_rank.items()}
        for chunk in batch:
            if chunk in trained:
                job.save_checkpoint(chunk, trained[chunk])
            results.append((restored | trained)[chunk])
            _tell(results[-1], job.progress)
    network, tables = _join(equations, results)
    for row in tables["history"].to_dict("records"):  # only now, since the chunks were trained one after another
        job.call_back("warm start", int(row.pop("step")), row)
    return network, tables


def _tell(result: Tensors, progress: Progress) -> None:
    """Log a finished chunk's history, so that the live curves are the same with any threads and ranks, or resumed."""
    for step, *sums in result["history"].tolist():
        progress.log_solver_step(int(step), dict(zip(_SUMS, sums, strict=True)), len(result["gap"]))
    progress.advance()


def _train_chunk(solve_chunk: Callable[[int, Callback], tuple[Network, Solution]], chunk: int) -> Tensors:
    """Solve one chunk, and return its checkpoint."""
    history = []

    def callback(step: int, sums: dict[str, float]) -> None:
        history.append([step, *(sums[name] for name in _SUMS)])

    network, solution = solve_chunk(chunk, callback)
    if not (network.A.isfinite().all() and network.basal_rate.isfinite().all()):
        raise InputError("training gave values that are not finite; try --dtype float64, or another --response")
    result = {
        "A": network.weight,
        "log_b": network.log_b.expand(len(network.A), -1),
        "basal_rate": network.basal_rate,
        "objective": solution.objective,
        "gap": solution.gap,
        "converged": solution.converged,
        "infeasible": torch.zeros_like(solution.converged) if solution.infeasible is None else solution.infeasible,
        "history": torch.tensor(history, dtype=torch.float64),
    }
    return {key: value.detach().cpu().contiguous().clone() for key, value in result.items()}


@torch.no_grad()
def _join(equations: Equations, results: list[Tensors]) -> tuple[Network, dict[str, pd.DataFrame]]:
    def joined(key: str) -> Tensor:
        return torch.cat([result.pop(key) for result in results])

    network = equations.network(slice(None), equations.settings.b)
    network.A.copy_(joined("A"))
    network.log_b.copy_(joined("log_b")[: len(network.log_b)])
    network.basal_rate.copy_(joined("basal_rate"))
    network.interpolate(equations.inputs, INTERPOLATION_ERROR)
    genes = pd.DataFrame({key: joined(key).numpy() for key in ("objective", "gap", "converged", "infeasible")})
    history = _summed_history(results)
    history["gap"] /= len(genes)
    return network, {"genes": genes, "history": history}


def _summed_history(results: list[Tensors]) -> pd.DataFrame:
    """Sum the chunks' histories. One that has finished keeps its last values while the others go on."""
    tables = [pd.DataFrame(result["history"].numpy(), columns=["step", *_SUMS]) for result in results]
    tables = [table.groupby("step").last() for table in tables]
    steps = sorted({step for table in tables for step in table.index})
    padded = [table.reindex(steps).ffill().bfill() for table in tables]
    return pd.concat(padded).groupby("step").sum().reset_index()
