"""Benchmark scripts/train.py on real studies, with its defaults and with other response functions."""

from __future__ import annotations

import io
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import pandas as pd
import train
from common.command import each
from common.datasets import cellbox_table, folder
from common.tables import show

_SPLITS = {"Norman": 2, "CellBox": 3, "Papalexi": 2, "Yeast": 2}  # Papalexi's seeds 0 and 2 leave out one replicate
_VARIANTS = {"default": [], "one b for all": ["--b", "shared"], "a learned response": ["--response", "spline"]}


def _metrics(file: Path, seed: int, flags: list[str], out: Path) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
        return train.main(train.parse([str(file), "--seed", str(seed), "--out", str(out), "--resume", *flags]))


def run(out: Path) -> None:
    cellbox_table().to_csv(out / "cellbox.tsv", sep="\t", index=False)
    files = {
        "Norman": folder("pairs") / "norman" / "expression.tsv.gz",
        "CellBox": out / "cellbox.tsv",
        "Papalexi": folder("perturbseq") / "papalexi.h5ad",
        "Yeast": folder("pairs") / "yeast" / "expression.tsv.gz",
    }
    runs = [(name, variant, seed) for variant in _VARIANTS for name in files for seed in range(_SPLITS[name])]
    tasks = [(files[name], seed, _VARIANTS[kind], out / f"{name}, {kind}, {seed}") for name, kind, seed in runs]
    table = pd.DataFrame(runs, columns=["study", "variant", "seed"]).join(pd.DataFrame(each(_metrics, tasks)))
    show(table, out / "training-runs.md")
    means = table.drop(columns="seed").groupby(["variant", "study"], sort=False).mean()
    show(means.reset_index(), out / "training.md")
