"""Benchmark what time courses and stimuli add to the ranking, against dynGENIE3 and GENIE3 on the same samples.

Our method and the forests are separate parts, so that either runs alone. Each ends by showing all that the output
folder holds. The forests take hours with the 1000 trees of the published methods; RIDS_TREES gives them fewer.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import datasets, peers
from common.command import each
from common.datasets import DREAM3, Study
from common.ours import areas, rank
from common.tables import save, show
from joblib import Memory

TREES = 1000
OURS, FORESTS = "courses.tsv", "courses-peers.tsv"
_FDR = 0.1
_MAX_FOREST_GENES = 100  # a forest for each of DREAM5's genes takes hours
_NETWORKS = range(1, 6)
_STEADY = ("wildtype", "knockouts", "knockdowns")
_WITHOUT_SERIES = {
    "DREAM4, with its series": "DREAM4",
    "DREAM4, 20 knockouts and the series": "DREAM4, 20 knockouts",
    "DREAM3, with its series": "DREAM3",
    "IRMA, with its series": "IRMA",
}


@cache
def studies() -> dict[str, list[Study]]:
    steady = [datasets.dream4_files(network, *_STEADY) for network in _NETWORKS]
    with_series = [datasets.dream4_files(network, *_STEADY, "timeseries") for network in _NETWORKS]

    def twenty(group: list[Study]) -> list[Study]:
        return [study.with_random_knockouts(20, seed) for seed, study in enumerate(group)]

    return {
        "DREAM4": steady,
        "DREAM4, with its series": with_series,
        "DREAM4, 20 knockouts": twenty(steady),
        "DREAM4, 20 knockouts and the series": twenty(with_series),
        "DREAM4, the series alone": [datasets.dream4_files(network, "timeseries") for network in _NETWORKS],
        "DREAM4 multifactorial": [datasets.dream4_multifactorial(network) for network in _NETWORKS],
        "DREAM3": [datasets.dream3(name) for name in DREAM3],
        "DREAM3, with its series": [datasets.dream3(name, courses=True) for name in DREAM3],
        "IRMA": [datasets.irma("expression")],
        "IRMA, with its series": [datasets.irma("expression", "timeseries")],
        "IRMA, the series alone": [datasets.irma("timeseries")],
        "DREAM5 network 1, all chips": [datasets.dream5(1, courses=True)],
        "DREAM5 E. coli, all chips": [datasets.dream5(3, courses=True)],
    }


def _score_ours(name: str, number: int, study: Study) -> dict[str, Any]:
    edges = rank(study).edges
    called = edges[edges["qvalue"] <= _FDR].merge(study.gold[["source", "target", "edge"]])
    counts = {"called": len(called), "false": int((called["edge"] == 0).sum())}
    return {"data": name, "study": number, "method": "rids-torch"} | areas(edges, study) | counts


def _score_peer(label: dict[str, Any], method: Callable[..., np.ndarray], trees: int, study: Study) -> dict[str, Any]:
    scores = method(study.data, study.regulators, trees=trees, jobs=1)
    return label | areas(peers.ranked(scores, study.data, study.regulators), study)


def ours(out: Path) -> None:
    tasks = [(name, number, study) for name, group in studies().items() for number, study in enumerate(group, 1)]
    save(pd.DataFrame(each(_score_ours, tasks)), out / OURS)
    _show(out)


def forests(out: Path) -> None:
    """Score the forests on the small studies that have courses or stimuli. Each result is cached in ``out``."""
    trees, memory = int(os.environ.get("RIDS_TREES", TREES)), Memory(out / "cache", verbose=0)
    methods = {"dynGENIE3": memory.cache(peers.dyngenie3), "GENIE3": memory.cache(peers.genie3)}
    tasks = [
        ({"data": name, "study": number, "method": f"{peer}, {trees} trees"}, method, trees, study)
        for name, group in studies().items()
        for number, study in enumerate(group, 1)
        for peer, method in methods.items()
        if _applies_to(peer, study)
    ]
    save(pd.DataFrame(each(_score_peer, tasks)), out / FORESTS)
    _show(out)


def _applies_to(peer: str, study: Study) -> bool:
    if len(study.data.genes) > _MAX_FOREST_GENES:
        return False
    return bool(study.data.timed.any() or (peer == "GENIE3" and study.data.disturbed.any()))


def _show(out: Path) -> None:
    scores = pd.concat([pd.read_csv(out / name, sep="\t") for name in (OURS, FORESTS) if (out / name).exists()])
    means = scores.pivot_table("AUPR", "data", "method", sort=False)
    table = means.map("{:.3f}".format, na_action="ignore")
    our_scores = scores[scores["method"] == "rids-torch"]
    if len(our_scores):
        totals = our_scores.groupby("data")[["called", "false"]].sum().astype(int)
        shares = [f"{false / called:.2f} of {called:,}" if called else "none" for called, false in totals.to_numpy()]
        table[f"our false share at q ≤ {_FDR}"] = pd.Series(shares, totals.index)
        show(_gains(our_scores), out / "courses-gain.md")
    show(table.rename_axis("AUPR").reset_index(), out / "courses.md")


def _gains(our_scores: pd.DataFrame) -> pd.DataFrame:
    """Tabulate whether adding the series lowers a benchmark's mean AUPR, or that of any of its networks."""
    aupr, rows = our_scores.set_index(["data", "study"])["AUPR"], []
    for with_series, without in _WITHOUT_SERIES.items():
        gain = aupr[with_series] - aupr[without]
        means = {"without series": aupr[without].mean(), "with": aupr[with_series].mean(), "gain": gain.mean()}
        rows.append({"AUPR": without} | means | {"networks lowered": f"{(gain < 0).sum()} of {len(gain)}"})
    return pd.DataFrame(rows)
