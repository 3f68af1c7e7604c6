"""Render the report's template and write the page."""

from __future__ import annotations

from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from rids_torch.data.notes import recorded_uncertain_decisions
from rids_torch.io.formats.writing import write_text
from rids_torch.output.effect_text import explained_flags, format_remaining_mrna, is_stimulus, perturbation_names
from rids_torch.output.export import confident_edge_count, top_edges
from rids_torch.output.report import plot_data
from rids_torch.output.report.checks import checks, control_check
from rids_torch.output.report.effects import placed_effects, ranked_perturbations
from rids_torch.output.report.headline import headline, indirect_edge_caveat
from rids_torch.output.report.heatmap import heat_map
from rids_torch.output.report.layout import layouts
from rids_torch.output.report.volcano import volcanoes
from rids_torch.output.run import Run
from rids_torch.wording import examples


def write_report(run: Run, suggestions: pd.DataFrame, path: Path) -> None:
    """Write the report of a run as one HTML file, with its data, its scripts and Plotly inside."""
    best = top_edges(run)
    fdr, confident = confident_edge_count(run)
    study = _perturbation_summary(run)
    data = {
        "effects": _effect_plots(run) if study else None,
        "genes": run.model.genes,
        "measured": run.model.measured,
        "perturbed": run.model.perturbed.astype(int).tolist(),
        "confident": confident,
        "edges": plot_data.listed_edges(run),
        "layouts": layouts(run),
        "regulators": plot_data.top_regulators(run, best),
        "response": plot_data.response_curves(run),
        "courses": plot_data.course_curves(run),
        "tables": {
            name: plot_data.columns(run.tables[name]) for name in plot_data.PLOTTED_TABLES if name in run.tables
        },
        "accuracy": run.info["accuracy"],
    }
    page = (
        _environment()
        .get_template("page.html")
        .render(
            info=run.info,
            uncertain_decisions=recorded_uncertain_decisions(run.info["input"]),
            headline=headline(run),
            indirect_edge_caveat=indirect_edge_caveat(run),
            study=study,
            checks=checks(run),
            outside_training_range=run.info["estimates"].get("unusual"),
            ranked=len(run.edges),
            fdr=fdr,
            best=len(best),
            suggestions=suggestions.to_dict("records"),
            repeat=suggestions.attrs.get("repeat"),
            data=data,
            # The bundle that plotly ships, read without the cost of importing plotly's Python side.
            plotly=(files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"),
        )
    )
    write_text(path, page)


@cache
def _environment() -> Environment:
    """Return the Jinja environment. It is kept, so that a process compiles the templates only once."""
    environment = Environment(
        loader=PackageLoader(__package__, "assets"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["thousands"] = "{:,}".format
    environment.filters["examples"] = examples
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def _perturbation_summary(run: Run) -> dict[str, Any] | None:
    """Return what the template shows of the perturbations, or None if there are none, as in a run of format 1."""
    if not len(run.tables.get("perturbations", ())):
        return None
    perturbations = ranked_perturbations(run)
    return {
        "perturbations": perturbations.assign(left=format_remaining_mrna(perturbations)).to_dict("records"),
        "timed": "time" in perturbations,
        "stimulus": is_stimulus(perturbations).any(),
        "flags": explained_flags(perturbations),
        "listed": len(run.tables["effects"]),
        "check": control_check(run.info["control_check"]),
    }


def _effect_plots(run: Run) -> dict[str, Any]:
    """Return the data of the volcano plots and the heat map."""
    perturbations, effects = ranked_perturbations(run), placed_effects(run)
    return {
        "names": perturbation_names(perturbations),
        "up": perturbations["up"].tolist(),
        "down": perturbations["down"].tolist(),
        "volcanoes": volcanoes(effects, len(perturbations)),
        "heat": heat_map(effects, run.info["effects"]["fdr"]),
    }
