"""Time the exact solver against cvxpy with Clarabel, on the E. coli problem at the paper's median b."""

from __future__ import annotations

import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import torch
from common.datasets import dream5
from common.tables import show
from joblib import Parallel, cpu_count, delayed

from rids_torch.nn.response import Saturating
from rids_torch.paper.method import paper_equations
from rids_torch.paper.solvers.exact import solve_exact
from rids_torch.runtime.job import Job
from rids_torch.settings import resolve

TOLERANCE = 1e-6


def _solve_with_cvxpy(rows: list[tuple[np.ndarray, np.ndarray]], rho: float, gamma: float) -> np.ndarray:
    """Return, for each row, the objective of cvxpy's answer and the seconds spent inside Clarabel."""
    results = []
    for H, y in rows:
        a = cp.Variable(H.shape[1])
        program = cp.Problem(cp.Minimize(cp.norm(y - H @ a) + rho * cp.norm1(a) + gamma * cp.norm(a)))
        program.solve(cp.CLARABEL, tol_gap_rel=TOLERANCE, tol_gap_abs=TOLERANCE, tol_feas=TOLERANCE, max_threads=1)
        results.append((program.objective.value, program.solver_stats.solve_time))
    return np.array(results)


def run(out: Path, sample: int) -> None:
    """Time ours on every gene, from zero, and cvxpy on a sample, in one warmed-up process per core, scaled to all."""
    study, settings = dream5(3), resolve({"preset": "paper-ecoli", "solver": "exact"})
    _, equations, _ = paper_equations(study.data, study.regulators, Saturating(), Job(settings))
    problem = equations.problem(slice(None), "fixed")
    network, genes, cores = problem.network, len(problem.observed), cpu_count()

    start = time.perf_counter()
    solution = solve_exact(problem, tolerance=TOLERANCE)
    ours = time.perf_counter() - start

    H, observed = network.features(problem.inputs, network.b[:1])[0].detach().numpy(), problem.observed.numpy()
    kept, mask = problem.weights.numpy() > 0, network.mask.numpy()
    batches = np.array_split(np.random.default_rng(0).permutation(genes)[:sample], cores)
    work = [[(H[np.ix_(kept[gene], mask[gene])], observed[gene, kept[gene]]) for gene in batch] for batch in batches]
    with Parallel(cores, batch_size=1) as workers:
        workers(delayed(_solve_with_cvxpy)(rows[:10], problem.rho, problem.gamma) for rows in work)
        start = time.perf_counter()
        results = np.concatenate(workers(delayed(_solve_with_cvxpy)(rows, problem.rho, problem.gamma) for rows in work))
        theirs = (time.perf_counter() - start) * genes / len(results)
    inside = results[:, 1].mean() * genes / cores
    excess = solution.objective.numpy()[np.concatenate(batches)] / results[:, 0] - 1
    figures = {
        "threads of the exact solver": torch.get_num_threads(),
        "processes of cvxpy": cores,
        f"exact solver, all {genes} genes (s)": ours,
        "most steps for a gene": solution.steps,
        "largest duality gap": float(solution.gap.max()),
        f"cvxpy with Clarabel, scaled from {len(results)} genes (s)": theirs,
        "of which inside Clarabel (s)": inside,
        "times faster than cvxpy": theirs / ours,
        "times faster than Clarabel alone": inside / ours,
        "most that our objective is above cvxpy's, as a share": excess.max(),
    }
    show(pd.DataFrame(figures.items(), columns=["measure", "value"]), out / "speed.md")
