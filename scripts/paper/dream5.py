"""Reproduce the DREAM5 table, its curves, the learned parameters and directionality, each beside a null control."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common.datasets import Study, dream5, folder
from common.peers import positions, ranked
from common.tables import save, show
from scipy.io import loadmat
from scipy.stats import spearmanr

import rids_torch as rt
from paper import figures
from rids_torch.analysis.metrics import Accuracy, accuracy, challenge_score, p_value
from rids_torch.data.dataset import Dataset
from rids_torch.paper.preprocessing import preprocess
from rids_torch.paper.theory import strengths
from rids_torch.settings import resolve

ORGANISMS = {"E. coli": (3, "paper-ecoli"), "yeast": (4, "paper-yeast")}
SOLVERS = {"learned b": "alternating", "median b": "exact", "no regulator list": "exact", "b learned by Adam": "adam"}
ROWS = (
    ("learned b", 100_000),
    ("median b", 100_000),
    ("no regulator list", 100_000),
    ("learned b", 500_000),
    ("median b", 500_000),
    ("b learned by Adam", 100_000),
)
PUBLISHED = {  # AUROC, AUPR and score, then the two p-values
    ("E. coli", "learned b", 100_000): ("0.6808 / 0.0504 / 32.4", "2e-64 / 0.1"),
    ("E. coli", "median b", 100_000): ("0.6823 / 0.0508 / 33.3", "3e-66 / 0.09"),
    ("E. coli", "no regulator list", 100_000): ("0.6745 / 0.0540 / 29.1", "3e-57 / 0.02"),
    ("E. coli", "learned b", 500_000): ("0.7573 / 0.0574 / 93.3", "1e-184 / 0.003"),
    ("yeast", "learned b", 100_000): ("0.525 / 0.022 / 4.7", "4e-08 / 0.02"),
    ("yeast", "median b", 100_000): ("0.525 / 0.021 / 4.2", "6e-08 / 0.03"),
    ("yeast", "no regulator list", 100_000): ("0.524 / 0.0221 / 4.3", "4e-07 / 0.05"),
    ("yeast", "learned b", 500_000): ("0.5734 / 0.0252 / 62.6", "2e-119 / 2e-07"),
}


@dataclass
class Records:
    """The rows that are collected for the table and for each figure."""

    table: list[dict[str, Any]] = field(default_factory=list)
    fits: list[dict[str, Any]] = field(default_factory=list)
    curves: list[pd.DataFrame] = field(default_factory=list)
    learned: list[pd.DataFrame] = field(default_factory=list)
    strengths: list[pd.DataFrame] = field(default_factory=list)


def without_responses(data: Dataset) -> Dataset:
    """Return the null control, in which every mutant keeps its label but has the levels of the denoised control."""
    denoised, low, span = preprocess(data)
    return replace(data, values=np.where(data.controls[:, None], data.values, low + span * denoised.values[0]))


def _p_values(network: int, scored: Accuracy) -> list[float]:
    areas = {"AUROC": scored.auroc, "AUPR": scored.aupr}
    nulls = {name: loadmat(folder("dream5") / "null_densities" / f"Network{network}_{name}.mat") for name in areas}
    return [p_value(areas[name], null["X"].ravel(), null["Y"].ravel()) for name, null in nulls.items()]


def _fit(records: Records, organism: str, study: Study, run: str, source: str) -> pd.DataFrame:
    """Fit once, record all but the accuracy, and return the ranked edges from the listed regulators."""
    listed, data, start = run != "no regulator list", study.data, time.perf_counter()
    regulators = study.regulators if listed else None
    result = rt.fit(data, regulators=regulators, preset=ORGANISMS[organism][1], solver=SOLVERS[run])
    seconds, network = time.perf_counter() - start, result.network
    A, b = network.weight.detach().cpu().numpy(), network.b.detach().cpu().numpy()
    regulating, regulated = strengths(A)
    direction = A.sum(0) / np.linalg.norm(A.sum(0))
    levels = data.values[data.controls].mean(0)[positions(data, regulators)]
    records.fits.append(
        {
            "organism": organism,
            "run": run,
            "data": source,
            "seconds": round(seconds),
            "median b": "{:.3f}, {:.3f}".format(*np.median(b, axis=0)),
            "non-zero (%)": round(100 * (A != 0).mean()),
            "in one direction (%)": round(100 * np.square(A @ direction).sum() / np.square(A).sum(), 1),
            "top tenth: regulating / regulated (%)": f"{_top_tenth(regulating)} / {_top_tenth(regulated)}",
            "regulating against control level (Spearman)": round(spearmanr(regulating, levels).statistic, 2),
        }
    )
    if run == "learned b" and source == "real":
        records.learned.append(pd.DataFrame(b, columns=["b1", "b2"]).assign(organism=organism))
    if not listed and organism == "E. coli":
        records.strengths.append(
            pd.DataFrame({"run": f"{source} data", "regulating": regulating, "regulated": regulated})
        )
    return result.edges if listed else ranked(np.abs(A[:, positions(data, study.regulators)]), data, study.regulators)


def _top_tenth(shares: np.ndarray) -> int:
    return round(100 * np.sort(shares)[-(len(shares) // 10) :].sum())


def _study(records: Records, organism: str, runs: list[str]) -> None:
    number = ORGANISMS[organism][0]
    study = dream5(number)
    sources = {"real": study, "null": replace(study, data=without_responses(study.data))}
    edges = {(run, name): _fit(records, organism, given, run, name) for run in runs for name, given in sources.items()}
    for run, top in ROWS:
        if run not in runs:
            continue
        row = {"organism": organism, "run": run, "top": f"{top // 1000}k"}
        row["paper"], row["paper: p"] = PUBLISHED.get((organism, run, top), ("", ""))
        for source, column in (("real", "ours"), ("null", "null")):
            scored = accuracy(edges[run, source], study.gold, top)
            p = _p_values(number, scored)
            row[column] = f"{scored.auroc:.4f} / {scored.aupr:.4f} / {challenge_score(p):.1f}"
            row[f"{column}: p"] = f"{p[0]:.1g} / {p[1]:.1g}"
            if run == "learned b":
                records.curves.append(scored.curves().assign(organism=organism, top=row["top"], data=source))
        records.table.append(row)


def run(out: Path, *, adam: bool) -> None:
    records = Records()
    for organism in ORGANISMS:
        _study(records, organism, [run for run, solver in SOLVERS.items() if adam or solver != "adam"])
    show(pd.DataFrame(records.table), out / "dream5.md")
    show(pd.DataFrame(records.fits), out / "dream5-fits.md")
    curves, learned, shares = (pd.concat(parts) for parts in (records.curves, records.learned, records.strengths))
    for name, table in {"curves": curves, "parameters": learned, "directionality": shares}.items():
        save(table, out / f"{name}.tsv")
    medians = {
        name: resolve({"preset": preset, "solver": "exact"}).initial_b or () for name, (_, preset) in ORGANISMS.items()
    }
    figures.curves(curves, out / "paper-curves.png")
    figures.parameters(learned, medians, out / "paper-parameters.png")
    figures.directionality(shares, out / "paper-directionality.png")
