"""Benchmark the direct targets of one regulator on real studies, with its peaks and without."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common.datasets import folder
from common.tables import show
from sklearn.metrics import average_precision_score

import rids_torch as rt
from rids_torch.de.fdr import FDR

_ACUTE_FDR = 0.05  # as the authors of both acute experiments called their responders
_BEST = 200  # edges, whose mean probability is set against the share that is bound beyond chance
_UNMOVED = 0.25  # genes with a larger p-value show how often a gene is bound by chance


def table(out: Path) -> None:
    """Score each contrast. Peaks score the fit that lacks them, and an acute response scores the fit that has them."""
    rows = []
    for path in sorted(folder("direct").glob("*/study.json")):
        about = json.loads(path.read_bytes())
        for name, data in _contrasts(path.parent, about):
            rows.append({"contrast": f"{path.parent.name} {name}".strip()} | _scores(data, path.parent, about))
    show(pd.DataFrame(rows).round(3), out / "direct.md")


def _contrasts(study: Path, about: dict[str, Any]) -> Iterator[tuple[str, rt.Dataset]]:
    with warnings.catch_warnings(action="ignore"):
        if (study / "results.tsv.gz").exists():
            yield "", rt.read(study / "results.tsv.gz", label=about["regulator"], mode=about["mode"])
            return
        counts = pd.read_table(study / "counts.tsv.gz", index_col=0, keep_default_na=False)
        sheet = pd.read_csv(study / "samples.csv", dtype=str)
        split_by = [column for column in ("time", "context") if column in sheet]
        for name in about["expect"]:
            chosen = sheet[sheet[split_by].isin([name, "0"]).all(axis=1)].drop(columns=split_by)
            yield name, rt.read(counts[chosen["sample"]], design=chosen)


def _scores(data: rt.Dataset, study: Path, about: dict[str, Any]) -> dict[str, float]:
    starts = pd.read_table(study / "starts.tsv.gz", keep_default_na=False)
    distance = _distances(starts, pd.read_table(study / "peaks.bed.gz", header=None))
    binding = {about["regulator"]: study / "peaks.bed.gz"}
    alone, given, control = (
        _fitted(data, **options).join(distance, how="inner")
        for options in (
            {},
            {"binding": binding, "annotation": starts},
            {"binding": binding, "annotation": _shuffled(starts, data.genes)},
        )
    )
    bound, best = alone["distance"] <= about["window"], alone["score"].nlargest(_BEST).index
    chance = bound[alone["pvalue"] > _UNMOVED].mean()
    scores = {
        "alone": average_precision_score(bound, alone["score"]),
        "p-value": average_precision_score(bound, -alone["rank"]),
        "said": alone["probability"][best].mean(),
        "bound beyond chance": (bound[best].mean() - chance) / (1 - chance),
        "calls": (given["qvalue"] <= FDR).sum(),
        "shuffled": (control["qvalue"] <= FDR).sum(),
    }
    if (study / "acute.tsv.gz").exists():
        scores |= _acute_scores(given, pd.read_table(study / "acute.tsv.gz", index_col=0))
    return scores


def _acute_scores(genes: pd.DataFrame, acute: pd.DataFrame) -> dict[str, float]:
    genes = genes.join(acute.add_prefix("acute_"), how="inner")
    direct, called = genes["acute_padj"] <= _ACUTE_FDR, genes[genes["qvalue"] <= FDR]
    return {
        "acute": average_precision_score(direct, genes["score"]),
        "acute, p-value": average_precision_score(direct, -genes["rank"]),
        "acute, rank product": average_precision_score(direct, -genes["rank"].rank() * genes["distance"].rank()),
        "same way": (np.sign(called["log2fc"]) == np.sign(called["acute_log2fc"])).mean(),
    }


def _fitted(data: rt.Dataset, **options: Any) -> pd.DataFrame:
    """Return each tested gene's effect and edge. A gene without an edge comes last."""
    with warnings.catch_warnings(action="ignore"):
        result = rt.fit(data, steps=1, **options)  # training leaves the ranking alone
    effects = result.effects.dropna(subset="pvalue").set_index("gene")[["log2fc", "pvalue"]]
    effects = effects.loc[effects.assign(size=-effects["log2fc"].abs()).sort_values(["pvalue", "size"]).index]
    genes = effects.join(result.edges.set_index("target")[["score", "probability", "qvalue"]])
    return genes.assign(rank=range(len(genes))).fillna({"score": genes["score"].min() - 1, "probability": 0})


def _distances(starts: pd.DataFrame, peaks: pd.DataFrame) -> pd.Series:
    """Return the bases from each gene to its nearest peak, without the package's own readers."""
    summit = peaks[1] + peaks[9] if 9 in peaks else (peaks[1] + peaks[2]) // 2  # narrowPeak's tenth column
    summits = pd.DataFrame({"chrom": peaks[0].astype(str), "summit": summit}).sort_values("summit")
    sites = starts.astype({"chrom": str}).sort_values("tss")
    nearest = pd.merge_asof(sites, summits, left_on="tss", right_on="summit", by="chrom", direction="nearest")
    return (nearest["tss"] - nearest["summit"]).abs().fillna(np.inf).groupby(nearest["gene"]).min().rename("distance")


def _shuffled(starts: pd.DataFrame, genes: tuple[str, ...]) -> pd.DataFrame:
    """Give each of the study's genes the start sites of another."""
    kept = starts[starts["gene"].isin(genes)]
    names = kept["gene"].unique()
    return kept.assign(gene=kept["gene"].map(pd.Series(np.random.default_rng(0).permutation(names), names)))
