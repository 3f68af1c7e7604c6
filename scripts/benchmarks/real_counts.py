"""Benchmark the effects on real RNA-seq studies, beside edgeR and DESeq2."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import r_peers
from common.datasets import folder
from common.tables import show

import rids_torch as rt
from rids_torch.de.fdr import FDR

_DRAWS = 5  # of three against three, from the yeast cultures
_NULL_DRAWS = 10  # of three wild types against three


def read_study(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a study's counts [genes, samples] and its sheet, in the same order."""
    sheet = pd.read_csv(folder("counts") / name / "samples.csv")
    return pd.read_table(folder("counts") / name / "counts.tsv.gz", index_col=0)[sheet["sample"]], sheet


def _ours(counts: pd.DataFrame, sheet: pd.DataFrame, **options: Any) -> rt.DifferentialExpression:
    with warnings.catch_warnings(action="ignore"):
        return rt.differential_expression(counts[sheet["sample"]], design=sheet, **options)


def _model_matrix(sheet: pd.DataFrame) -> pd.DataFrame:
    """Return ``~ batch + perturbation`` for one perturbation, whose column the peers test."""
    batches = pd.get_dummies(sheet["batch"], drop_first=True) if "batch" in sheet else pd.DataFrame(index=sheet.index)
    return batches.assign(intercept=1, **{"test:effect": sheet["perturbation"] != "control"}).set_axis(sheet["sample"])


def _peers(counts: pd.DataFrame, design: pd.DataFrame, out: Path, test: str = "effect") -> list[pd.DataFrame]:
    study = r_peers.write_study(counts[design.index], design, out / "cache")
    tables = (r_peers.results(peer, [study])[0] for peer in ("edger", "deseq2"))
    return [table[table["test"] == f"test:{test}"] for table in tables]


def _calls(table: pd.DataFrame) -> set[tuple[str, bool]]:
    """Return the significant genes, each with its direction."""
    called = table[table["qvalue"] <= FDR]
    return set(zip(called["gene"], called["log2fc"] > 0, strict=True))


def _agreement(name: str, ours: pd.DataFrame, edger: pd.DataFrame, deseq2: pd.DataFrame) -> dict[str, object]:
    calls = {"ours": _calls(ours), "edgeR": _calls(edger), "DESeq2": _calls(deseq2)}
    gap = ours.set_index("gene")["log2fc"] - edger.set_index("gene")["log2fc"]
    counted = {who: f"{sum(up for _, up in own):,} / {sum(not up for _, up in own):,}" for who, own in calls.items()}
    return {"study": name, **counted} | {
        "median log2fc above edgeR's": round(gap.median(), 3),
        "share of edgeR's calls": round(len(calls["ours"] & calls["edgeR"]) / max(len(calls["edgeR"]), 1), 3),
        "ours by neither": round(len(calls["ours"] - calls["edgeR"] - calls["DESeq2"]) / max(len(calls["ours"]), 1), 3),
    }


def agreement(out: Path) -> None:
    """Compare the calls, up / down at q ≤ 0.1, and the fold changes."""
    rows = []
    for name in ("mov10", "pasilla"):
        counts, sheet = read_study(name)
        rows.append(_agreement(name, _ours(counts, sheet).effects, *_peers(counts, _model_matrix(sheet), out)))

    counts, sheet = read_study("sin3b")  # the peers get each clone's cultures summed
    clones = sheet.groupby("unit", as_index=False).first().assign(sample=lambda table: table["unit"])
    summed = counts.T.groupby(sheet["unit"].to_numpy()).sum().T
    rows.append(_agreement("sin3b", _ours(counts, sheet).effects, *_peers(summed, _model_matrix(clones), out)))

    counts, sheet = read_study("p53")
    ours, lost, irradiated = _ours(counts, sheet), sheet["perturbation"] != "control", sheet["context"] == "IR"
    shared = pd.DataFrame({"intercept": 1, "irradiated": irradiated})
    nested = shared.assign(**{"test:mock": lost & ~irradiated, "test:IR": lost & irradiated}).set_axis(sheet["sample"])
    for context, effects in ours.effects.groupby("context"):
        rows.append(_agreement(f"p53, {context}", effects, *_peers(counts, nested, out, str(context))))
    crossed = shared.assign(lost=lost, **{"test:effect": lost & irradiated}).set_axis(sheet["sample"])
    rows.append(_agreement("p53, interaction", ours.interactions, *_peers(counts, crossed, out)))
    show(pd.DataFrame(rows), out / "agreement.md")


def epistasis(out: Path) -> None:
    """Compare the worm's double mutants with edgeR's contrast, pair − first − second + control, on edgeR's genes."""
    table = pd.read_table(folder("pairs") / "worm" / "expression.tsv.gz").rename("sample{}".format)
    with warnings.catch_warnings(action="ignore"):
        ours = rt.differential_expression(table)
    # A single's column also covers its pairs, so that a pair's own coefficient is the contrast.
    genotypes = table["perturbation"].str.get_dummies("+").drop(columns="control")
    pairs = {pair: genotypes[pair.split("+")].all(axis=1) for pair in ours.pairs["perturbation"]}
    design = genotypes.assign(intercept=1, **{f"test:{pair}": has for pair, has in pairs.items()})
    study = r_peers.write_study(table.drop(columns=["perturbation", "mode"]).T, design, out / "cache")
    edger, rows = r_peers.results("edger", [study])[0], []
    for pair, verdict in ours.pairs[["perturbation", "verdict"]].to_numpy():
        theirs = edger[edger["test"] == f"test:{pair}"]
        tests = theirs[["gene"]].merge(ours.epistasis[ours.epistasis["perturbation"] == pair], how="left")
        both = len(_calls(tests) & _calls(theirs))
        correlation = round(np.corrcoef(tests["log2fc"], theirs["log2fc"])[0, 1], 3)
        rows.append((pair, len(theirs), len(_calls(tests)), len(_calls(theirs)), both, correlation, verdict))
    columns = ["pair", "genes", "our calls", "edgeR's", "both", "correlation of log2fc", "verdict"]
    show(pd.DataFrame(rows, columns=columns), out / "epistasis.md")


def subsamples(out: Path) -> None:
    """Score draws of three against three of the snf2 study. A call is right if edgeR makes it on all good cultures."""
    counts, sheet = read_study("snf2")
    sheet = sheet[sheet.pop("excluded_by_authors") == 0]
    truth, rows = _calls(_peers(counts, _model_matrix(sheet), out)[0]), []
    for seed in range(_DRAWS):
        drawn = sheet.groupby("perturbation").sample(3, random_state=seed)
        tables = _ours(counts, drawn).effects, *_peers(counts, _model_matrix(drawn), out)
        for method, calls in zip(("ours", "edgeR", "DESeq2"), map(_calls, tables), strict=True):
            rows.append((method, len(calls & truth), len(calls - truth) / len(calls)))
    table = pd.DataFrame(rows, columns=["method", "right calls", "share of others"])
    show(table.groupby("method", sort=False).mean().round(3).reset_index(), out / "subsamples.md")


def nulls(out: Path) -> None:
    """Count the calls where there is no perturbation: between control clones, and between wild-type cultures."""
    rows = []
    counts, sheet = read_study("sin3b")
    controls = sheet[sheet["perturbation"] == "control"]
    for clone in controls["unit"].unique():
        mock = controls.assign(perturbation=np.where(controls["unit"] == clone, "DECOY", "control"))
        for name, design in (("with --unit", mock), ("as cultures", mock.drop(columns="unit"))):
            effects = _ours(counts, design).effects
            rows.append((f"sin3b, a control clone against two, {name}", len(_calls(effects)), np.nan))
    counts, sheet = read_study("snf2")
    wild = sheet[(sheet.pop("excluded_by_authors") == 0) & (sheet["perturbation"] == "control")]
    for seed in range(_NULL_DRAWS):
        mock = wild.sample(6, random_state=seed).assign(perturbation=["control"] * 3 + ["DECOY"] * 3)
        edger = r_peers.results(
            "edger", [r_peers.write_study(counts[mock["sample"]], _model_matrix(mock), out / "cache")]
        )
        rows.append(
            ("snf2, three wild types against three", len(_calls(_ours(counts, mock).effects)), len(_calls(edger[0])))
        )
    table = pd.DataFrame(rows, columns=["comparison", "ours", "edgeR"]).groupby("comparison", sort=False)
    listed = table.agg(lambda calls: ", ".join(f"{n:,.0f}" for n in sorted(calls.dropna())))
    show(listed.reset_index(), out / "nulls.md")
