"""Run a method, then check and score its output: all that goes into a ``Run``."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rids_torch.analysis.findings import findings, study_warnings
from rids_torch.analysis.holdout import held_out_errors
from rids_torch.analysis.method_output import MethodOutput
from rids_torch.analysis.metrics import accuracy, calibration
from rids_torch.analysis.steady_state_check import check_steady_states
from rids_torch.analysis.trajectories import check_time_courses
from rids_torch.data.dataset import Dataset
from rids_torch.de.analysis import analyse_effects
from rids_torch.fitting.inputs import Inputs
from rids_torch.output.export import DEFAULT_FDR
from rids_torch.output.run import Run, with_gene_names
from rids_torch.runtime.job import Job
from rids_torch.runtime.progress import Stage
from rids_torch.settings import Settings
from rids_torch.sheet.conditions import Condition

Method = Callable[[Dataset, Job], MethodOutput]


def planned_stages(settings: Settings) -> list[Stage]:
    """Return the stages that a fit will go through. A hold-out fit repeats those of the method."""
    *method, checks, writing = Stage
    if settings.preset != "default":
        method = [Stage.EFFECTS, Stage.PER_GENE_TRAINING]
    stages = [*method, checks]
    if settings.holdout:
        stages += method
    return [*stages, writing]


def assemble_run(
    method: Method, inputs: Inputs, held_out: list[Condition], provenance: dict[str, Any], job: Job
) -> Run:
    """Fit the data, check the network against them, and score it on any held-out conditions and gold standard."""
    output = method(inputs.data, job)

    job.progress.begin(Stage.CHECKS)
    steady_states = check_steady_states(output.model, output.scaled, output.data, output.expressed)
    effects_info, effect_tables = analyse_effects(inputs.data, output.effects, inputs.prior, inputs.gene_sets)
    model, edges = output.model, with_gene_names(output.edges, output.model.genes)
    if ids := inputs.data.gene_ids:
        edges = edges.assign(
            **{f"{end}_id": edges[end].map(ids).fillna("").astype(object) for end in ("source", "target")}
        )
    if inputs.prior is not None:
        known = pd.MultiIndex.from_frame(inputs.prior.query("weight != 0")[["source", "target"]])
        edges = edges.assign(in_prior=pd.MultiIndex.from_frame(edges[["source", "target"]]).isin(known))
    if job.settings.fdr is not None:
        edges = edges[edges["qvalue"] <= job.settings.fdr]
    tables = output.tables | {"steady_states": steady_states}
    if "evidence" in tables:
        tables["evidence"] = tables["evidence"][: len(edges)]
    courses = scores = in_gold = None
    if output.courses is not None and output.offsets is not None:
        courses, tables["courses"] = check_time_courses(model, output.courses, output.offsets)
    tables = effect_tables | tables
    if "evidence" in tables and "context" in tables["effects"]:
        tables["evidence"] = tables["evidence"].assign(context=_clearest_contexts(edges, tables["effects"]))
    if held_out:
        tables["holdout"] = _holdout_errors(method, inputs.data, held_out, job)
    if inputs.gold is not None:
        scored = accuracy(edges, inputs.gold, strict=False)
        scores, tables["accuracy"] = scored.summary(), scored.curves()
        confident = accuracy(edges[edges["qvalue"] <= (job.settings.fdr or DEFAULT_FDR)], inputs.gold, strict=False)
        in_gold = {"pairs": confident.listed, "true": confident.confirmed}
        if edges["probability"].notna().any():
            tables["calibration"] = calibration(edges, inputs.gold)
        if output.snapshots is not None:
            tables["weight_accuracy"] = _weight_accuracy(with_gene_names(output.snapshots, model.genes), inputs.gold)

    info: dict[str, Any] = provenance | effects_info | {"accuracy": scores, "estimates": _estimates(output)}
    info |= {"unlisted_regulators": inputs.unlisted, "confident_in_gold": in_gold}
    info |= {name: output.findings.get(name) for name in ("prior", "binding")}
    info |= findings(model, edges, tables, courses)
    info["warnings"] = [*inputs.warnings, *study_warnings(info), *info["warnings"]]
    return Run(model, edges, json.loads(json.dumps(info)), tables)  # the record as it will be read back


def _estimates(output: MethodOutput) -> dict[str, Any]:
    """Return what was learned about the study as a whole. The paper's method has no ranking, and so fewer entries."""
    if not output.findings:
        return output.estimates
    gain = output.findings.get("prior", {}).get("listing_gain")
    return output.estimates | {name: output.findings[name] for name in ("testable", "unusual")} | {"prior_trust": gain}


def _clearest_contexts(edges: pd.DataFrame, effects: pd.DataFrame) -> np.ndarray:
    """Name the context in which each edge's target responded most clearly to its regulator alone, or give ""."""
    best = effects.sort_values("pvalue").drop_duplicates(["perturbation", "gene"]).set_index(["perturbation", "gene"])
    return (
        best["context"].reindex(pd.MultiIndex.from_frame(edges[["source", "target"]]), fill_value="").to_numpy(object)
    )


def _weight_accuracy(snapshots: pd.DataFrame, gold: pd.DataFrame) -> pd.DataFrame:
    """Score the ranking by the size of the weights alone, at each recorded step of their training."""
    steps = snapshots.columns.drop(["source", "target"])
    rankings = (snapshots[snapshots[step] > 0].sort_values(step, ascending=False, kind="stable") for step in steps)
    return pd.DataFrame(
        {"aupr": [accuracy(edges[["source", "target"]], gold, strict=False).aupr for edges in rankings]}
    )


def _holdout_errors(method: Method, data: Dataset, held_out: list[Condition], job: Job) -> pd.DataFrame:
    """Fit again without the ``held_out`` conditions, and return the errors of predicting them."""
    training_data = data.select(np.array([condition not in held_out for condition in data.conditions]))
    holdout_job = replace(job, settings=replace(job.settings, top=1), checkpoint_prefix="holdout", callback=None)
    job.progress.log = None  # the live curves are those of the main fit
    return held_out_errors(method(training_data, holdout_job).model, data, held_out)
