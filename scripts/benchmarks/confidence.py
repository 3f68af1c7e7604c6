"""Benchmark the calibration of q-values and probabilities, the signs, priors, and the stability of the ranking."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common.command import each
from common.datasets import Study, dream4_table, simulated
from common.ours import areas, fit, rank
from common.tables import show
from matplotlib.figure import Figure

from benchmarks.studies import dream4_networks, sparse_networks, suite
from rids_torch.io.read import read
from rids_torch.simulation.simulate import simulate

LEVELS = (0.05, 0.1, 0.2, 0.3, 0.5)
PAIR = ["source", "target"]


def _calls(study: Study) -> np.ndarray:
    """Count, at each q-value level, the scored edges that are called, the true ones among them, and all true ones."""
    edges = rank(study).edges.merge(study.gold[[*PAIR, "edge"]])
    called = [edges["edge"][edges["qvalue"] <= level] for level in LEVELS]
    return np.array([[len(edge), edge.sum(), study.gold["edge"].sum()] for edge in called])


def pure_noise(knockouts: int, seed: int, *, outliers: bool = False) -> Study:
    """Simulate 100 independent genes with 10 % noise: log-normal, or Student's with 4 degrees of freedom."""
    rng, genes = np.random.default_rng(seed), [f"G{number}" for number in range(100)]
    noise = rng.standard_t(4, (knockouts + 1, 100)) if outliers else rng.standard_normal((knockouts + 1, 100))
    values = rng.uniform(0.5, 3, 100) * np.exp(0.1 * noise) * (1 - np.eye(knockouts + 1, 100, -1))
    table = pd.DataFrame(values, columns=genes).assign(perturbation=["control", *genes[:knockouts]])
    return Study(read(table), pd.MultiIndex.from_product([genes, genes], names=PAIR).to_frame(False).assign(edge=0))


def calibration(out: Path) -> None:
    """Tabulate the false discovery proportion at each q-value, and how many edges a study calls."""
    studies = {
        f"simulated, noise {noise}": [
            study
            for count in (20, 50, 100)
            for study in sparse_networks("er", noise, count)
            + sparse_networks("scale-free", noise, count)
            + [simulated(simulate(100, count, noise=noise, seed=seed)) for seed in range(2)]
        ]
        for noise in (0, 0.01, 0.05, 0.1)
    }
    studies |= {name: group[:10] for name, group in suite().items() if not name.startswith("regular")}
    for name, outliers in (("pure noise", False), ("pure noise with outliers", True)):
        studies[name] = [pure_noise(count, seed, outliers=outliers) for count in (20, 50, 100) for seed in range(3)]
    counts, rows = iter(each(_calls, [(study,) for group in studies.values() for study in group])), []
    for name, group in studies.items():
        totals = np.sum([next(counts) for _ in group], axis=0)
        cells = [
            f"{1 - true / n:.2f} of {n / len(group):,.{int(n < 10 * len(group))}f}" if n else "none"
            for n, true, _ in totals
        ]
        _, true, every = totals[LEVELS.index(0.1)]
        rows.append([name, *cells, f"{true / every:.2f}" if every else ""])
    columns = ["data", *(f"q ≤ {level}" for level in LEVELS), "recall at 0.1"]
    show(pd.DataFrame(rows, columns=columns), out / "calibration.md")


def _probabilities(study: Study) -> pd.DataFrame:
    return rank(study).edges.merge(study.gold[[*PAIR, "edge"]])[["probability", "edge"]]


def reliability(out: Path) -> None:
    """Draw a reliability diagram: the fraction of true edges against their probability, in bins of 15 or more."""
    names = ("DREAM4", "DREAM4, 20 knockouts", "DREAM3", "DREAM5 network 1", "DREAM5 E. coli", "yeast deletions")
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axis = figure.subplots()
    axis.plot([0, 1], [0, 1], "--", color="grey", linewidth=1)
    for name in names:
        edges = pd.concat(each(_probabilities, [(study,) for study in suite()[name][:10]]))
        bins = edges.groupby(np.digitize(edges["probability"], [0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97]))
        means = bins.mean()[bins.size() >= 15]
        axis.plot(means["probability"], means["edge"], marker="o", markersize=4, label=name)
    axis.set(xlabel="probability given", ylabel="share in the gold standard", xlim=(0, 1), ylim=(0, 1))
    axis.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(out / "calibration.png", dpi=100)


def _signs(network: int, study: Study) -> np.ndarray:
    truth = dream4_table(network, "signed_DERIVED", header=None).set_axis([*PAIR, "sign"], axis=1)
    top = fit(study).edges.head(200).merge(truth[truth["sign"].isin(["+", "-"])])
    return ((top["weight"] > 0) == (top["sign"] == "+")).to_numpy()


def signs(out: Path) -> None:
    """Tabulate how often a true edge among DREAM4's top 200 has the right sign."""
    right = np.concatenate(each(_signs, enumerate(dream4_networks(), 1)))
    show(pd.DataFrame({"true edges in DREAM4's top 200": [len(right)], "right sign": right.mean()}), out / "signs.md")


def _with_prior(study: Study, right: float | None) -> dict[str, float]:
    """Score a fit whose prior lists as many edges as the network has, the fraction ``right`` of them true."""
    prior = None
    if right is not None:
        true, size = study.gold["edge"] == 1, int(study.gold["edge"].sum())
        drawn = [study.gold[true].sample(round(right * size), random_state=0)]
        drawn.append(study.gold[~true if right else slice(None)].sample(size - len(drawn[0]), random_state=0))
        prior = pd.concat(drawn)[PAIR].assign(weight=1.0)
    output = rank(study, prior=prior)
    return areas(output.edges, study) | {"learned trust": output.findings.get("prior", {}).get("listing_gain", np.nan)}


def priors(out: Path) -> None:
    """Tabulate the gain from a prior. Here alone the gold standard shapes an input, in place of outside knowledge."""
    rows = [
        {"data": data, "prior": name, **pd.DataFrame(each(_with_prior, [(s, right) for s in suite()[data][:5]])).mean()}
        for data in ("DREAM4", "DREAM4, 20 knockouts")
        for name, right in (("none", None), ("half right", 0.5), ("random", 0.0))
    ]
    show(pd.DataFrame(rows).round(3), out / "prior.md")


def _overlaps(study: Study) -> dict[str, float]:
    data, rng = study.data, np.random.default_rng(0)
    genes, samples = rng.permutation(len(data.genes)), rng.permutation(len(data.values))
    replicates = [row for row in samples if data.conditions.count(data.conditions[row]) > 1]
    variants = {
        "genes reordered": data.select_genes(genes),
        "samples reordered": data.select(samples),
        "unit × 1000": replace(data, values=data.values * 1000),
        "one replicate dropped": data.select(np.delete(np.arange(len(samples)), replicates[0])) if replicates else None,
    }

    def top(study: Study) -> set[tuple[str, str]]:
        return set(rank(study).edges.head(200)[PAIR].itertuples(index=False, name=None))

    first = top(study)
    return {name: len(first & top(replace(study, data=v))) / len(first) for name, v in variants.items() if v}


def stability(out: Path) -> None:
    """Tabulate the fraction of the top 200 edges that stays there under irrelevant changes to the input."""
    names = ("DREAM4", "DREAM4, 20 knockouts", "DREAM5 network 1")
    rows = [{"data": n, **pd.DataFrame(each(_overlaps, [(s,) for s in suite()[n][:5]])).mean()} for n in names]
    show(pd.DataFrame(rows), out / "stability.md")
