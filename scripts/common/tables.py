"""Write tables of results to files and to the screen."""

from __future__ import annotations

from pathlib import Path

import pandas as pd


def save(table: pd.DataFrame, path: Path) -> None:
    table.to_csv(path, sep="\t", index=False)


def show(table: pd.DataFrame, path: Path) -> None:
    """Write a Markdown table, and print it."""

    def cell(value: object) -> str:
        return "" if pd.isna(value) else f"{value:.4g}" if isinstance(value, float) else str(value)

    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    text = "".join(f"| {' | '.join(map(cell, row))} |\n" for row in rows)
    path.write_text(text, encoding="utf-8")
    print(f"{path}\n\n{text}", flush=True)
