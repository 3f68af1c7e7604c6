"""Fill the template and write the page."""

from __future__ import annotations

from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from rids_torch.formats.writing import write_text
from rids_torch.output.export import best_edges, confidence
from rids_torch.output.report import figures
from rids_torch.output.report.checks import checks
from rids_torch.output.report.layout import layouts
from rids_torch.output.run import Run


def write_report(run: Run, suggestions: list[dict], path: Path) -> None:
    environment = Environment(
        loader=PackageLoader(__package__, "assets"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["thousands"] = "{:,}".format
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    best, summary = best_edges(run), run.info["input"]["summary"].splitlines()
    fdr, confident = confidence(run)
    data = {
        "genes": run.model.genes,
        "measured": run.model.measured,
        "perturbed": run.model.perturbed.astype(int).tolist(),
        "confident": confident,
        "edges": figures.listed_edges(run),
        "layouts": layouts(run),
        "regulators": figures.top_regulators(run, best),
        "response": figures.response_curves(run),
        "tables": {name: figures.columns(run.tables[name]) for name in figures.PLOTTED if name in run.tables},
        "accuracy": run.info["accuracy"],
    }
    page = environment.get_template("page.html").render(
        info=run.info,
        facts=[line for line in summary if not line.startswith("- ")],
        notes=[line.removeprefix("- ") for line in summary if line.startswith("- ")],
        checks=checks(run),
        ranked=len(run.edges),
        fdr=fdr,
        best=len(best),
        suggestions=suggestions,
        data=data,
        # The bundle that plotly ships, read without the cost of importing plotly's Python side.
        plotly=(files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"),
    )
    write_text(path, page)
