"""The short HTML view of a result that a notebook shows."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

import pandas as pd

from rids_torch.output.effect_text import Tables

_ROWS = 5  # of each table, as in DataFrame.head
_COLUMNS = ("perturbation", "context", "time", "responding", "verdict", "source", "target", "weight", "qvalue")


def html_summary(
    findings: Sequence[str], warnings: Sequence[str], tables: Tables, edges: pd.DataFrame | None = None
) -> str:
    """Return the findings, the warnings, the strongest perturbations and any best edges."""
    parts = [f"<p>{escape(' '.join(findings))}</p>", *(f"<p><b>Warning:</b> {escape(text)}.</p>" for text in warnings)]
    strongest = tables["perturbations"].nlargest(_ROWS, "responding") if "perturbations" in tables else None
    for table in (strongest, edges):
        if table is not None and len(table):
            parts.append(table[:_ROWS].filter(_COLUMNS).to_html(index=False, float_format="{:.3g}".format, na_rep=""))
    return "\n".join(parts)
