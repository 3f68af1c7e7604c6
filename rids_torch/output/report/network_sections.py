"""Collect what the report shows of a network: its edges, checks, curves and suggestions."""

from __future__ import annotations

from typing import Any

import pandas as pd

from rids_torch.output.export import confident_edge_count, gene_table, top_edges
from rids_torch.output.report import plot_data
from rids_torch.output.report.checks import checks
from rids_torch.output.report.columns import columns
from rids_torch.output.report.headline import headline, indirect_edge_caveat
from rids_torch.output.report.layout import layouts
from rids_torch.output.run import Run


def network_sections(run: Run, suggestions: pd.DataFrame) -> dict[str, Any]:
    """Return what the template says of the network, with the ``data`` of its tables and plots."""
    best, (fdr, confident) = top_edges(run), confident_edge_count(run)

    def degrees(edges: pd.DataFrame) -> dict[str, list]:
        return columns(gene_table(run, edges)[["regulators", "targets"]])

    data = {
        "measured": run.model.measured,
        "perturbed": run.model.perturbed.astype(int).tolist(),
        "fdr": fdr,
        "confident": confident,
        "best": len(best),
        "degrees": {"listed": degrees(run.edges), "confident": degrees(run.edges[:confident])},
        "edges": plot_data.listed_edges(run),
        "layouts": layouts(run),
        "regulators": plot_data.top_regulators(run, best, fdr),
        "response": plot_data.response_curves(run),
        "courses": plot_data.course_curves(run),
        "tables": {name: columns(run.tables[name]) for name in plot_data.PLOTTED_TABLES if name in run.tables},
        "accuracy": run.info["accuracy"],
        "suggestions": columns(suggestions, digits=3),
    }
    return {
        "headline": headline(run),
        "indirect_edge_caveat": indirect_edge_caveat(run),
        "checks": checks(run),
        "ranked": len(run.edges),
        "repeat": suggestions.attrs.get("repeat"),
        "untried_pairs": suggestions.attrs.get("pairs"),
        "data": data,
    }
