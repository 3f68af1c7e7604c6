"""edgeR and DESeq2, run by Rscript. Debian has them as r-bioc-edger, r-cran-statmod and r-bioc-deseq2."""

from __future__ import annotations

import hashlib
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd

SCRIPT = Path(__file__).with_name("peers.R")


def write_study(counts: pd.DataFrame, design: pd.DataFrame, cache: Path) -> Path:
    """Write counts [genes, samples] and a model matrix to a folder that is named after them and the script."""
    files = {"counts.tsv": counts.to_csv(sep="\t"), "design.tsv": design.astype(float).to_csv(sep="\t")}
    folder = cache / hashlib.sha256("".join([*files.values(), SCRIPT.read_text()]).encode()).hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


def command(peer: str, *folders: Path) -> list[str]:
    """Return the command that runs ``edger`` or ``deseq2`` on folders from ``write_study``."""
    if not shutil.which("Rscript"):
        sys.exit("this benchmark needs R with edgeR, statmod and DESeq2")
    return ["Rscript", str(SCRIPT), peer, *map(str, folders)]


def results(peer: str, folders: list[Path]) -> list[pd.DataFrame]:
    """Return the peer's table for each folder: test, gene, log2fc, qvalue. Earlier results are used again."""
    if missing := [folder for folder in folders if not (folder / f"{peer}.tsv").exists()]:
        subprocess.run(command(peer, *missing), check=True)
    return [pd.read_csv(folder / f"{peer}.tsv", sep="\t", na_values="NA", keep_default_na=False) for folder in folders]
