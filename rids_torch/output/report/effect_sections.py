"""Collect what the report shows of differential expression: samples, perturbations, effects, guides and activities."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rids_torch.de.fdr import FDR
from rids_torch.de.tables import KEYS, effect_matrix, gene_ids, response_vectors
from rids_torch.output.effect_text import (
    Tables,
    explained_flags,
    format_remaining_mrna,
    is_stimulus,
    level_unit,
    like_perturbations,
    perturbation_names,
    ranked_pairs,
)
from rids_torch.output.report.columns import columns, rounded
from rids_torch.output.report.effect_checks import control_check
from rids_torch.output.report.effects import comparison_rows, placed_effects, ranked_perturbations, sample_groups
from rids_torch.output.report.heatmap import heat_maps
from rids_torch.output.report.volcano import volcanoes

_MAX_TESTS = 20_000  # of interactions, of epistasis and of activities; about 1 MB each
_MIN_TESTS = 20  # of each comparison, even beyond that


def effect_text(info: Mapping[str, Any], tables: Tables) -> dict[str, Any] | None:
    """Return what the template says of the perturbations, or None if there are none, as in a run of format 1."""
    if not len(tables.get("perturbations", ())):
        return None
    perturbations = ranked_perturbations(tables)
    return {
        "timed": "time" in perturbations,
        "stimulus": is_stimulus(perturbations).any(),
        "flags": explained_flags(perturbations),
        "alike": like_perturbations(perturbations),
        "silent": int((perturbations["responding"] == 0).sum()),
        "rows": {name: len(table) for name, table in tables.items()},
        "check": control_check(info["control_check"]),
    }


def effect_data(info: Mapping[str, Any], tables: Tables, genes: Sequence[str]) -> dict[str, Any]:
    """Return the data of the tables and plots. A comparison is its ``row`` in ``names``."""
    perturbations, effects = ranked_perturbations(tables), placed_effects(tables, genes)
    ids = gene_ids(tables, genes)
    log2fc = partial(_fold_changes, tables, genes)
    return {
        "fdr": FDR,
        "ids": [ids.get(gene, "") for gene in genes] if ids else None,
        "names": perturbation_names(perturbations),
        "perturbations": columns(perturbations.assign(left_text=format_remaining_mrna(perturbations))),
        "volcanoes": volcanoes(effects, len(perturbations)),
        "heat": heat_maps(effects, FDR),
        "samples": _samples(tables),
        "explained": info["effects"].get("variance_explained"),
        "levels": _levels(tables),
        "unit": level_unit(info, tables),
        "alike": _most_alike(tables, genes, perturbations),
        "reference": tables["interactions"]["reference"].iloc[0] if "interactions" in tables else None,
        "guides": columns(tables["guides"], digits=3) if "guides" in tables else None,
        "pairs": _pairs(tables, perturbations),
        "controls": columns(tables["control_check"]) if "control_check" in tables else None,
        "activities": _best_tests(tables.get("activities"), perturbations),
    } | {name: _best_tests(tables.get(name), perturbations, log2fc) for name in ("interactions", "epistasis")}


def _most_alike(tables: Tables, genes: Sequence[str], perturbations: pd.DataFrame) -> dict[str, list] | None:
    """Pair each comparison that has a response with the most similar one of other genes, the closest pairs first."""
    if tables["effects"].empty:
        return None
    vectors = response_vectors(tables, genes)
    responding = np.flatnonzero(vectors.any(1))
    table, vectors = tables["perturbations"].iloc[responding], vectors[responding]
    targets = pd.factorize(table["perturbation"])[0]
    if targets.max(initial=0) == 0:
        return None
    similarity = vectors @ vectors.T
    similarity[targets[:, None] == targets] = -np.inf
    rows = comparison_rows(table, perturbations)
    pairs = pd.DataFrame({"row": rows, "other": rows[similarity.argmax(1)], "similarity": similarity.max(1)})
    return columns(pairs.sort_values("similarity", ascending=False, kind="stable"))


def _fold_changes(tables: Tables, genes: Sequence[str], tests: pd.DataFrame) -> np.ndarray:
    """Look up the effect that each test of an interaction or of epistasis is about."""
    rows = comparison_rows(tests, tables["perturbations"])
    return effect_matrix(tables, genes, "log2fc")[rows, pd.Index(genes, dtype=object).get_indexer(tests["gene"])]


def _pairs(tables: Tables, perturbations: pd.DataFrame) -> dict[str, list] | None:
    if not len(tables.get("pairs", ())):
        return None
    pairs = ranked_pairs(tables)
    return columns(pairs.assign(row=comparison_rows(pairs, perturbations)).drop(columns=["name", *pairs.filter(KEYS)]))


def _samples(tables: Tables) -> dict[str, Any] | None:
    if "samples" not in tables:
        return None
    table = tables["samples"]
    return {"columns": list(table), "table": columns(table, digits=10), "groups": sample_groups(table).tolist()}


def _levels(tables: Tables) -> dict[int, list[float | None]]:
    """Return each sample's level, for the genes whose levels were kept."""
    if "levels" not in tables:
        return {}
    levels = rounded(tables["levels"]["level"])
    by_gene = tables["levels"].groupby("gene").indices
    return {int(gene): [levels[row] for row in rows.tolist()] for gene, rows in by_gene.items()}


def _best_tests(
    table: pd.DataFrame | None,
    perturbations: pd.DataFrame,
    effect_of: Callable[[pd.DataFrame], np.ndarray] | None = None,
) -> dict[str, list] | None:
    """Return each comparison's most significant rows of a table of tests.

    Where the tests are of differences, ``effect_of`` gives their effects, and each gets what it was compared with.
    """
    if table is None or table.empty:
        return None
    table = table.assign(row=comparison_rows(table, perturbations), significant=(table["qvalue"] <= FDR).astype(int))
    best = (
        table.sort_values("pvalue", kind="stable")
        .groupby("row")
        .head(max(_MIN_TESTS, _MAX_TESTS // table["row"].nunique()))
    )
    if effect_of:
        best = best.assign(effect=effect_of(best), compared_with=lambda tests: tests["effect"] - tests["log2fc"])
    return columns(best.drop(columns=[*KEYS, "reference", "se", "gene_id"], errors="ignore"), digits=3)
