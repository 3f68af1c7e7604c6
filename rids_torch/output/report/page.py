"""Render the report's template and write the page. Without a network this needs no PyTorch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from rids_torch.io.formats.writing import write_text
from rids_torch.notes import recorded_uncertain_decisions
from rids_torch.output.effect_text import Tables, effect_sentences
from rids_torch.output.methods import methods_paragraphs
from rids_torch.output.report.effect_sections import effect_data, effect_text
from rids_torch.wording import examples


def write_report(
    info: Mapping[str, Any], tables: Tables, genes: Sequence[str], path: Path, network: dict[str, Any] | None = None
) -> None:
    """Write the report as one HTML file, with its data, its scripts and Plotly inside.

    ``network`` comes from ``network_sections``.
    """
    study = effect_text(info, tables)
    data = {"genes": genes, "measured": len(genes), "effects": effect_data(info, tables, genes) if study else None}
    page = (
        _environment()
        .get_template("page.html")
        .render(
            info=info,
            uncertain_decisions=recorded_uncertain_decisions(info["input"]),
            headline=network["headline"] if network else effect_sentences(info, tables),
            study=study,
            network=network,
            methods=methods_paragraphs(info, tables),
            data=data | (network["data"] if network else {}),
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
