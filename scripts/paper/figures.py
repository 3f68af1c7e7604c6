"""Draw the paper's figures from the tables of results."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

GRAPHS = {"er": "Erdős–Rényi, p = 0.1", "regular": "regular, d = 10"}
BASELINE = "all weights zero"


def _grid(rows: int, columns: int, height: float = 3.0, **shared: str) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(3.9 * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)  # type: ignore[call-overload]
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.2)
    return figure, axes


def _save(figure: Figure, path: Path) -> None:
    legend = {
        label: line for axis in figure.axes for line, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    if legend:
        figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)


def synthetic(trials: pd.DataFrame, measure: str, path: Path) -> None:
    """Plot one measure against K, as mean and standard error: a row per graph, a column per noise level."""
    methods = [method for method in trials["method"].unique() if method != BASELINE]
    styles = {method: {"color": f"C{number}", "marker": "o"} for number, method in enumerate(methods)}
    styles[BASELINE] = {"color": "grey", "linestyle": ":"}
    levels = sorted(trials["noise"].unique())
    figure, axes = _grid(len(GRAPHS), len(levels), sharex="all", sharey="all")
    for (graph, noise, method), rows in trials.dropna(subset=measure).groupby(["graph", "noise", "method"], sort=False):
        axis, by_count = axes[list(GRAPHS).index(graph), levels.index(noise)], rows.groupby("K")[measure]
        mean = by_count.mean()
        axis.errorbar(mean.index, mean, by_count.sem(), capsize=2, label=method, **styles[method])
        axis.set(title=f"{GRAPHS[graph]}; {f'noise {noise}' if noise else 'no noise'}", xticks=mean.index)
    for axis in axes[-1]:
        axis.set_xlabel("knockouts K")
    for axis in axes[:, 0]:
        axis.set_ylabel(measure)
    _save(figure, path)


def curves(points: pd.DataFrame, path: Path) -> None:
    """Plot ROC and precision–recall curves, a row per organism."""
    figure, axes = _grid(points["organism"].nunique(), 2)
    for (roc, pr), (organism, table) in zip(axes, points.groupby("organism", sort=False), strict=True):
        for (top, source), rows in table.groupby(["top", "data"]):
            # The two lists share their first 100k edges, so the shorter is drawn wide and pale, under the longer.
            style = {"color": "C0" if source == "real" else "C1", **({"lw": 4, "alpha": 0.3} if top == "100k" else {})}
            roc.plot(rows["false_positive_rate"], rows["recall"], label=f"top {top}, {source} data", **style)
            pr.plot(rows["recall"], rows["precision"], **style)
        roc.plot([0, 1], [0, 1], ":", color="grey", label="chance")
        pr.axhline(table["precision"].iloc[-1], linestyle=":", color="grey")
        roc.set(title=f"{organism}: ROC", xlabel="false-positive rate", ylabel="recall")
        pr.set(title=f"{organism}: precision–recall", xlabel="recall", ylabel="precision", ylim=(0, None))
    _save(figure, path)


def parameters(learned: pd.DataFrame, published: dict[str, tuple[float, ...]], path: Path) -> None:
    """Plot each gene's b as a scatter and as histograms, a column per organism."""
    figure, axes = _grid(2, learned["organism"].nunique())
    for (scatter, histogram), (organism, b) in zip(axes.T, learned.groupby("organism", sort=False), strict=True):
        scatter.plot(b["b1"], b["b2"], ".", color="grey", markersize=2, alpha=0.4, label="a gene")
        scatter.plot(*published[organism], "k*", markersize=11, label="the paper's median")
        scatter.plot(b["b1"].median(), b["b2"].median(), "C1o", label="our median")
        scatter.set(title=organism, xlabel="b₁", ylabel="b₂", xlim=(-0.02, 0.7), ylim=(0.3, 0.7))
        for column, name, colour in (("b1", "b₁", "C3"), ("b2", "b₂", "C0")):
            histogram.hist(b[column], np.linspace(0, 0.7, 71), color=colour, alpha=0.7, label=name)
        histogram.set(xlabel="learned value", ylabel="genes")
    _save(figure, path)


def directionality(strengths: pd.DataFrame, path: Path) -> None:
    """Plot each gene's regulating and regulated strength, as a multiple of an even share: a column per run."""
    figure, axes = _grid(2, strengths["run"].nunique(), 2.4, sharex="all", sharey="all")
    for column, (run, table) in zip(axes.T, strengths.groupby("run", sort=False), strict=True):
        for axis, kind in zip(column, ("regulating", "regulated"), strict=True):
            axis.plot(np.arange(len(table)), table[kind] * len(table), linewidth=0.4)
            axis.set(title=f"{kind}: {run}", ylabel="× an even share")
        column[-1].set_xlabel("gene")
    _save(figure, path)
