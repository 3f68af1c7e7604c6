"""Reproduce the synthetic study: accuracy against the number of knockouts, and exact recovery."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common.tables import save, show

import rids_torch as rt
from paper import figures
from paper.trials import DEGREE, GAMMA, GENES, auroc, sweep
from rids_torch import theory
from rids_torch.io.read import read
from rids_torch.paper.preprocessing import zero_set
from rids_torch.settings import PRESETS
from rids_torch.simulation.simulate import Simulation, simulate

PROGRAMS: dict[str, dict[str, Any]] = {
    "ℓ1, hard S (as printed)": {"hard_mask": True},
    "ℓ1, hard S, non-negative": {"hard_mask": True, "nonnegative": True},
    "ℓ1, soft S": {},
    "ℓ1, soft S, non-negative": {"nonnegative": True},
}


def _fit(study: Simulation, **options: Any) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no weights fit")  # the tables count these genes
        return rt.fit(study.expression, preset="paper", **options).network.weight.detach().cpu().numpy()


def _score(study: Simulation, noise: float, _: int) -> Iterator[dict[str, object]]:
    noiseless = {name: {"solver": "basis-pursuit", **PROGRAMS[name]} for name in list(PROGRAMS)[::3]}
    for method, options in (
        {"robust program": {"solver": "exact", "gamma": GAMMA[noise]}} if noise else noiseless
    ).items():
        A = _fit(study, **options)
        error = np.square(A - study.system.A.toarray()).mean()
        yield {"method": method, "AUROC": auroc(A, study, np.arange(GENES)), "MSE": error}
    yield {"method": figures.BASELINE, "MSE": np.square(study.system.A.toarray()).mean()}


def accuracy(out: Path, counts: tuple[int, ...], trials: int) -> None:
    """Score RIDS against the number of knockouts. The baselines are drawn too, if their results are in ``out``."""
    table = sweep(_score, counts, trials)
    save(table, out / "synthetic.tsv")
    figures.synthetic(table, "MSE", out / "paper-mse.png")
    if (out / "peers.tsv").exists():
        table = pd.concat([table, pd.read_csv(out / "peers.tsv", sep="\t")], ignore_index=True)
    figures.synthetic(table, "AUROC", out / "paper-auroc.png")
    show(summary(table), out / "synthetic.md")


def summary(trials: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the mean AUROC and its standard error: a row per graph, noise level and method, a column per K."""
    cells = trials.dropna(subset="AUROC").groupby(["graph", "noise", "method", "K"])["AUROC"]
    text = cells.mean().map("{:.2f}".format) + cells.sem().map(lambda sem: "" if np.isnan(sem) else f" ± {sem:.2f}")
    # pandas 2's unstack(sort=False) can put values under the wrong labels.
    return text.unstack("K").add_prefix("K = ").reset_index()


def recovery(out: Path, seeds: int, count: int = 32) -> None:
    """Tabulate how many rows each noiseless program gets right to 1e-5, and what the theory says of those networks."""
    programs, analysis = [], []
    for graph, title in figures.GRAPHS.items():
        studies = [simulate(GENES, count, graph=graph, degree=DEGREE, seed=seed) for seed in range(seeds)]
        truth = np.stack([study.system.A.toarray() for study in studies])
        for name, options in PROGRAMS.items():
            found = np.stack([_fit(study, solver="basis-pursuit", **options) for study in studies])
            exact = np.abs(found - truth).max(2) <= 1e-5
            lost = truth.any(2) & ~found.any(2)
            programs.append((title, name, 100 * exact.mean(), 100 * lost.mean(), f"{exact.all(1).sum()} of {seeds}"))
        analysis.append({"graph": title, **pd.DataFrame(map(_theory, studies)).mean()})
    columns = ["graph", "program", "rows exact (%)", "rows infeasible (%)", "networks exact"]
    show(pd.DataFrame(programs, columns=columns), out / "recovery.md")
    show(pd.DataFrame(analysis), out / "theory.md")


def _theory(study: Simulation) -> dict[str, float]:
    data, A = read(study.expression), study.system.A
    knocked = [data.genes.index(condition[0].gene) for condition in data.conditions[1:]]
    zeros = zero_set(data, knocked, PRESETS["paper"]["delta"], signed=True)
    effects = [theory.perturbation_effect(A, data.values[0], gene) for gene in knocked]
    change, others = data.values[1:] - data.values[0], np.arange(GENES) != np.array(knocked)[:, None]
    missed = np.stack([effect.change for effect in effects]) - change
    return {
        "true edges of the knocked-out genes in S (%)": 100 * zeros[A[:, knocked].toarray() != 0].mean(),
        "rows that meet Theorem 1 (%)": 100 * theory.recovery_condition(A, knocked)["holds"].mean(),
        "Proposition 1: error (%)": 100 * np.linalg.norm(missed[others]) / np.linalg.norm(change[others]),
        "spectral radius": np.mean([effect.spectral_radius for effect in effects]),
    }
