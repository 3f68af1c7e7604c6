"""Time whole commands on files as labs have them: a file for each sample, a full annotation, priors and peaks."""

from __future__ import annotations

import gzip
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from common import r_peers
from common.datasets import folder

from benchmarks.timing import python, report, rids, seconds

_REPEATS = 3
_PANDAS_LOOP = """
import pathlib, sys, pandas
tables = [pandas.read_table(file, header=None, index_col=0) for file in sorted(pathlib.Path(sys.argv[1]).iterdir())]
"""
_EXONS = 8  # of each transcript, with which the GTF has about as many lines as GENCODE's basic one


def write_sample_files(scratch: Path, files: int = 89, genes: int = 60_000) -> Path:
    """Simulate HTSeq's output for each sample of a study, in a new folder."""
    rng, ids = np.random.default_rng(0), [f"ENSG{number:011d}.{number % 9 + 1}" for number in range(genes)]
    means = np.exp(rng.normal(1, 3, genes)).clip(max=1e5)
    (samples := scratch / "samples").mkdir()
    for number in range(files):
        name = f"WT_{number + 1}" if number % 2 else f"TP53_KO_{number + 1}"
        counts = pd.Series(rng.negative_binomial(20, 20 / (20 + means)), ids)
        counts.to_csv(samples / f"{name}.txt", sep="\t", header=False)
    return samples


def write_binding(scratch: Path, starts: pd.DataFrame, peaks: int = 50_000) -> list[object]:
    """Write a GTF around real start sites, and peaks at random distances from them. Return the flags for both."""
    rng = np.random.default_rng(0)
    with gzip.open(scratch / "genes.gtf.gz", "wt", compresslevel=1) as gtf:
        for gene, chrom, tss in starts[["gene", "chrom", "tss"]].drop_duplicates("gene").itertuples(index=False):
            about = f'gene_id "{gene}"; gene_type "protein_coding"; gene_name "{gene}"; level 2;'
            gtf.write(f"{chrom}\tlab\tgene\t{tss}\t{tss + 20_000}\t.\t+\t.\t{about}\n")
            for number in range(2):
                for feature in ("transcript", *["exon"] * _EXONS):
                    place = f"{chrom}\tlab\t{feature}\t{tss + 500 * number}\t{tss + 20_000}\t.\t+\t."
                    gtf.write(f'{place}\t{about} transcript_id "{gene}-{number}"; tag "basic";\n')
    near = starts.sample(peaks, replace=True, random_state=0)
    summits = (near["tss"] + rng.normal(0, 50_000, peaks)).clip(lower=200).astype(int)
    bed = pd.DataFrame({"chrom": near["chrom"], "start": summits - 200, "end": summits + 200})
    bed.to_csv(scratch / "peaks.bed", sep="\t", header=False, index=False)
    return ["--binding", scratch / "peaks.bed", "--annotation", scratch / "genes.gtf.gz"]


def many_files(out: Path) -> None:
    with TemporaryDirectory() as scratch:
        samples = write_sample_files(Path(scratch))
        taken = [(rids("check", samples).seconds, python("-c", _PANDAS_LOOP, samples).seconds) for _ in range(_REPEATS)]
    ours, loop = np.median(taken, axis=0)
    report({"rids check (s)": ours, "a loop of read_table (s)": loop, "times as long": ours / loop}, out / "files.md")


def real_fit(out: Path) -> None:
    """Fit MEF2D's 12 samples of 58,000 genes with a gene map, CollecTRI and Hallmark; then with peaks too."""
    study, knowledge = folder("direct") / "mef2d", folder("knowledge")
    counts, sheet = pd.read_table(study / "counts.tsv.gz", index_col=0), pd.read_csv(study / "samples.csv")
    design = pd.DataFrame({"intercept": 1, "test:lost": sheet["perturbation"] != "control"}).set_axis(sheet["sample"])
    fit: list[object] = ["fit", study / "counts.tsv.gz", "--design", study / "samples.csv", "--force"]
    fit += ["--gene-map", knowledge / "human_genes.tsv.gz", "--prior", knowledge / "collectri.csv.gz"]
    fit += ["--gene-sets", knowledge / "hallmark.gmt"]
    with TemporaryDirectory() as scratch:
        fit += ["--out", Path(scratch, "run")]
        binding = write_binding(Path(scratch), pd.read_table(study / "starts.tsv.gz"))
        deseq = r_peers.command("deseq2", r_peers.write_study(counts[design.index], design, Path(scratch)))
        taken = [
            (rids(*fit).seconds, rids(*fit, *binding).seconds, seconds(lambda: subprocess.run(deseq, check=True)))
            for _ in range(_REPEATS)
        ]
    ours, with_peaks, theirs = np.median(taken, axis=0)
    figures = {"rids fit (s)": ours, "DESeq2 (s)": theirs, "times as long as DESeq2": ours / theirs}
    figures |= {"with peaks and a GTF (s)": with_peaks, "times as long as without": with_peaks / ours}
    report(figures, out / "real-fit.md")
