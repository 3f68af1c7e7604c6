"""Fill the template and write the page."""

from __future__ import annotations

from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from rids_torch.data.notes import CHECK_PREFIX, NOTE_PREFIX, recorded_uncertain_decisions
from rids_torch.io.formats.writing import write_text
from rids_torch.output.export import best_edges, confidence
from rids_torch.output.report import figures
from rids_torch.output.report.checks import checks, control_check
from rids_torch.output.report.effects import is_stimulus, perturbation_names, placed_effects, ranked_perturbations
from rids_torch.output.report.headline import explained_flags, few_perturbed, headline, levels_left
from rids_torch.output.report.heatmap import heat_map
from rids_torch.output.report.layout import layouts
from rids_torch.output.report.volcano import volcanoes
from rids_torch.output.run import Run
from rids_torch.wording import examples


def write_report(run: Run, suggestions: pd.DataFrame, path: Path) -> None:
    environment = Environment(
        loader=PackageLoader(__package__, "assets"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["thousands"] = "{:,}".format
    environment.filters["examples"] = examples
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    best, summary = best_edges(run), run.info["input"]["summary"].splitlines()
    fdr, confident = confidence(run)
    study = _study(run)
    data = {
        "effects": _effects(run) if study else None,
        "genes": run.model.genes,
        "measured": run.model.measured,
        "perturbed": run.model.perturbed.astype(int).tolist(),
        "confident": confident,
        "edges": figures.listed_edges(run),
        "layouts": layouts(run),
        "regulators": figures.top_regulators(run, best),
        "response": figures.response_curves(run),
        "courses": figures.course_curves(run),
        "tables": {name: figures.columns(run.tables[name]) for name in figures.PLOTTED if name in run.tables},
        "accuracy": run.info["accuracy"],
    }
    page = environment.get_template("page.html").render(
        info=run.info,
        facts=[line for line in summary if not line.startswith((NOTE_PREFIX, CHECK_PREFIX))],
        notes=[line.removeprefix(NOTE_PREFIX) for line in summary if line.startswith(NOTE_PREFIX)],
        doubts=recorded_uncertain_decisions(run.info["input"]),
        headline=headline(run),
        few_perturbed=few_perturbed(run),
        study=study,
        checks=checks(run),
        unusual=run.info["estimates"].get("unusual"),
        ranked=len(run.edges),
        fdr=fdr,
        best=len(best),
        suggestions=suggestions.to_dict("records"),
        repeat=suggestions.attrs.get("repeat"),
        data=data,
        # The bundle that plotly ships, read without the cost of importing plotly's Python side.
        plotly=(files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"),
    )
    write_text(path, page)


def _study(run: Run) -> dict[str, Any] | None:
    """What the template says of the perturbations. None where there are none, as in a run of format 1."""
    if not len(run.tables.get("perturbations", ())):
        return None
    perturbations = ranked_perturbations(run)
    return {
        "perturbations": perturbations.assign(left=levels_left(perturbations)).to_dict("records"),
        "timed": "time" in perturbations,
        "stimulus": is_stimulus(perturbations).any(),
        "flags": explained_flags(perturbations),
        "listed": len(run.tables["effects"]),
        "check": control_check(run.info["control_check"]),
    }


def _effects(run: Run) -> dict[str, Any]:
    """What the scripts draw of them."""
    perturbations, effects = ranked_perturbations(run), placed_effects(run)
    return {
        "names": perturbation_names(perturbations),
        "up": perturbations["up"].tolist(),
        "down": perturbations["down"].tolist(),
        "volcanoes": volcanoes(effects, len(perturbations)),
        "heat": heat_map(effects, run.info["effects"]["fdr"]),
    }
