"""Benchmark the prediction of steady states that the fit never saw."""

from __future__ import annotations

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common.command import each
from common.datasets import Study, cellbox_arrays, cellbox_table, dream4, dream4_table, folder, simulated
from common.ours import areas, fit
from common.tables import show

from rids_torch.analysis.intervals import intervals
from rids_torch.analysis.model import NOTICEABLE
from rids_torch.analysis.prediction import predict
from rids_torch.analysis.steering import steer
from rids_torch.io.read import read
from rids_torch.simulation.simulate import simulate
from rids_torch.stats import MAD_TO_SD

NETWORKS = range(1, 6)
VARIANTS: dict[str, dict[str, Any]] = {
    "the default": {},
    "one b for all genes": {"b": "shared"},
    "b fixed at 1": {"b": "fixed"},
    "a learned response": {"response": "spline"},
}


def double_errors(network: int, **options: Any) -> dict[str, float]:
    """Score a DREAM4 network's 20 double knockouts: mean squared errors over the free genes, coverage and AUPR."""
    pairs = dream4_table(network, "dualknockouts_indexes").to_numpy() - 1
    observed = dream4_table(network, "nonoise_dualknockouts", header=None).to_numpy()
    wild_type, singles = dream4_table(network, "wildtype").to_numpy(), dream4_table(network, "knockouts").to_numpy()
    median = np.median(singles, axis=0)
    strong = np.abs(singles - median) > NOTICEABLE * MAD_TO_SD * np.median(np.abs(singles - median), axis=0)
    study, labels = dream4(network), [f"G{i + 1}+G{j + 1}" for i, j in pairs]
    output = fit(study, **options)
    predictions = {
        "no change": wild_type,
        "sum of the two responses": (wild_type + (singles - wild_type)[pairs].sum(1)).clip(min=0),
        "the same, denoised": (median + ((singles - median) * strong)[pairs].sum(1)).clip(min=0),
        "rids-torch": predict(output.model, labels).to_numpy(),
    }
    free = (pairs[:, :, None] != np.arange(100)).all(1)
    scores = {name: float(((values - observed)[free] ** 2).mean()) for name, values in predictions.items()}
    bounds = intervals(output.model, labels, 0.9)
    low, high = (bounds[end].to_numpy().reshape(observed.shape) for end in ("low", "high"))
    covered, responds = (low <= observed) & (observed <= high), np.abs(observed - np.median(observed, axis=0)) > 0.1
    by_size = output.edges.sort_values("weight", key=abs, ascending=False)
    return scores | {
        "90 % intervals cover": covered[free].mean(),
        "the same, where the gene moves by 0.1 or more": covered[free & responds].mean(),
        "AUPR of the size of the weight": areas(by_size, study)["AUPR"],
    }


def doubles(out: Path) -> None:
    errors = pd.DataFrame(each(double_errors, [(network,) for network in NETWORKS])).mean().round(4)
    show(errors.rename_axis("DREAM4's double knockouts").reset_index(name="mean"), out / "doubles.md")


def steering_hits(network: int) -> dict[str, float]:
    """Steer to each of a DREAM4 network's double knockouts, with the two genes' own levels put back to normal."""
    pairs = dream4_table(network, "dualknockouts_indexes").to_numpy() - 1
    observed = dream4_table(network, "nonoise_dualknockouts", header=None).to_numpy()
    wild_type, model = dream4_table(network, "wildtype").to_numpy()[0], fit(dream4(network)).model
    hits, seconds = 0, []
    for pair, state in zip(pairs, observed, strict=True):
        goal, start = np.where(np.isin(np.arange(len(state)), pair), wild_type, state), time.perf_counter()
        best = steer(model, pd.Series(goal, model.genes), 2)["perturbation"][0]
        seconds.append(time.perf_counter() - start)
        hits += set(best.split("+")) == {model.genes[gene] for gene in pair}
    return {"network": network, "pairs": len(pairs), "named": hits, "slowest, s": round(max(seconds), 2)}


def steering(out: Path) -> None:
    show(pd.DataFrame(each(steering_hits, [(network,) for network in NETWORKS])), out / "steering.md")


def cellbox() -> tuple[Study, list[str], np.ndarray, np.ndarray]:
    """Return CellBox's single drugs as a study, and the pairs' labels, measured values and additive predictions.

    The measured values are NaN for the drugs' own nodes.
    """
    nodes, values, doses = cellbox_arrays()
    given, drugs = doses != 0, (doses != 0).any(0)
    alone = given.sum(1) == 1
    study = Study(read(cellbox_table()[np.r_[True, alone]], scale="logfc"), pd.DataFrame())
    labels, added = [], []
    for levels, dose in zip(values[~alone], doses[~alone], strict=True):
        applied = np.flatnonzero(dose)
        labels.append("+".join(f"{nodes[drug]}={levels[drug]}" for drug in applied))
        added.append(sum(values[alone][np.isclose(doses[alone, drug], dose[drug])].mean(0) for drug in applied))
    return study, labels, np.where(drugs, np.nan, values[~alone]), np.array(added)


def cellbox_errors(**options: Any) -> dict[str, float]:
    study, labels, observed, added = cellbox()
    ours = predict(fit(study, **options).model, labels).to_numpy()
    predictions = {"no change": 0 * added, "addition": added, "rids-torch": ours}
    return {name: float(np.nanmean((predicted - observed) ** 2)) for name, predicted in predictions.items()}


def drugs(out: Path) -> None:
    errors = pd.Series(cellbox_errors()).round(4).rename_axis("CellBox's pairs")
    show(errors.reset_index(name="mean squared error"), out / "cellbox.md")


def untried_study(network: int) -> tuple[Study, list[str]]:
    """Return DREAM4 with its series, less the knockouts and knockdowns of a fifth of the genes; and those genes."""
    parts = ("wildtype", "knockouts", "knockdowns", "timeseries")
    data = read([folder("dream4") / f"insilico_size100_{network}_{part}.tsv" for part in parts])
    untried = list(np.random.default_rng(network).permutation(data.genes)[:20])
    kept = np.array([not any(gene in untried for gene, _ in condition) for condition in data.conditions])
    return replace(dream4(network), data=data.select(kept)), untried


def untried_errors(network: int, **options: Any) -> dict[str, float]:
    """Return the sums of squared errors, less the noise: a gene's variance under knockouts that have no target."""
    study, untried = untried_study(network)
    model = fit(study, **options).model
    knockouts = dream4_table(network, "knockouts")
    knockouts = knockouts.set_axis(knockouts.columns).mask(np.eye(100, dtype=bool))
    control = model.units.to_value(model.control)
    without_targets = knockouts.drop(study.gold.query("edge == 1")["source"].unique())
    noise = ((without_targets - without_targets.mean()) ** 2).sum() / (without_targets.count() - 1)
    observed = knockouts.loc[untried]
    predictions = {"rids-torch": predict(model, untried).to_numpy(), "no change": control}
    return {name: float(((observed - predicted) ** 2 - noise).sum().sum()) for name, predicted in predictions.items()}


def untried(out: Path) -> None:
    errors = pd.DataFrame(each(untried_errors, [(network,) for network in NETWORKS]), list(NETWORKS))
    errors.loc["all"] = errors.sum()
    errors["share"] = errors["rids-torch"] / errors["no change"]
    show(errors.round(3).rename_axis("network").reset_index(), out / "untried.md")


def _variant(name: str, network: int | None) -> float:
    errors = cellbox_errors(**VARIANTS[name]) if network is None else double_errors(network, **VARIANTS[name])
    return errors["rids-torch"]


def ablation(out: Path) -> None:
    tasks = [(name, network) for name in VARIANTS for network in (*NETWORKS, None)]
    errors = np.reshape(each(_variant, tasks), (len(VARIANTS), -1))
    table = pd.DataFrame({"fit with": list(VARIANTS), "DREAM4": errors[:, :-1].mean(1), "CellBox": errors[:, -1]})
    show(table.round(4), out / "prediction-ablation.md")


def unseen_error(degree: int, signed: bool, noise: float, seed: int) -> float:
    """Fit 32 knockouts, and return the squared error on the other 68, relative to predicting the fitted control."""
    network = {"degree": degree, "signed": signed, "seed": seed}
    others = simulate(100, 100, **network).expression.set_index("perturbation").iloc[33:]
    model = fit(simulated(simulate(100, 32, noise=noise, **network))).model
    free = others.index.to_numpy()[:, None] != others.columns.to_numpy()
    predictions = (predict(model, list(others.index)), model.units.to_value(model.control))
    ours, no_change = (((others - values).to_numpy()[free] ** 2).mean() for values in predictions)
    return float(ours / no_change)


def unseen(out: Path) -> None:
    networks = {"10 regulators a gene, all activating": (10, False), "3 regulators a gene, signed": (3, True)}
    rows = [
        {"network": name}
        | {
            f"noise {noise}": np.mean(each(unseen_error, [(*network, noise, seed) for seed in range(5)])).round(2)
            for noise in (0, 0.001, 0.003, 0.01)
        }
        for name, network in networks.items()
    ]
    show(pd.DataFrame(rows), out / "unseen.md")
