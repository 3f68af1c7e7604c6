"""The public benchmark data, read from the folder that RIDS_DATA names."""

from __future__ import annotations

import os
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.io.knowledge.lists import read_gold, read_regulators
from rids_torch.io.read import read
from rids_torch.simulation.simulate import Simulation

DREAM3 = ("Ecoli1", "Ecoli2", "Yeast1", "Yeast2", "Yeast3")


@dataclass(frozen=True)
class Study:
    """A benchmark: what every method is given, and the gold standard that scores its first ``top`` edges."""

    data: Dataset
    gold: pd.DataFrame
    regulators: tuple[str, ...] | None = None
    top: int | None = None

    def with_knockouts(self, genes: list[str]) -> Study:
        """Keep only the knockouts of ``genes``, and the samples in which no gene was perturbed."""
        keep = [all(p.mode == "knockout" and p.gene in genes for p in c) for c in self.data.conditions]
        return replace(self, data=self.data.select(np.array(keep)))

    def with_random_knockouts(self, count: int, seed: int) -> Study:
        return self.with_knockouts(list(np.random.default_rng(seed).permutation(self.data.genes)[:count]))


def folder(name: str) -> Path:
    if not os.environ.get("RIDS_DATA"):
        sys.exit("set RIDS_DATA to the folder of public benchmark data; docs/reference/data.md says how to fill it")
    return Path(os.environ["RIDS_DATA"]) / name


def dream4_table(network: int, part: str, header: int | None = 0) -> pd.DataFrame:
    return pd.read_csv(folder("dream4") / f"insilico_size100_{network}_{part}.tsv", sep="\t", header=header)


def dream4(network: int) -> Study:
    """Read a DREAM4 network's wild type, knockouts and knockdowns."""
    parts = [dream4_table(network, "wildtype").assign(perturbation="control", mode="")]
    for mode in ("knockout", "knockdown"):
        table = dream4_table(network, f"{mode}s")
        parts.append(table.assign(perturbation=table.columns, mode=mode))
    gold = read_gold(folder("dream4") / f"DREAM4_GoldStandard_InSilico_Size100_{network}.tsv")
    return Study(read(pd.concat(parts, ignore_index=True)), gold)


def dream4_files(network: int, *parts: str) -> Study:
    """Read any of wildtype, knockouts, knockdowns and timeseries, from the files as they were published."""
    files = [folder("dream4") / f"insilico_size100_{network}_{part}.tsv" for part in parts]
    return Study(read(files), read_gold(folder("dream4") / f"DREAM4_GoldStandard_InSilico_Size100_{network}.tsv"))


def dream4_multifactorial(network: int) -> Study:
    stem = folder("dream4_multifactorial")
    gold = read_gold(stem / f"DREAM4_GoldStandard_InSilico_Size100_multifactorial_{network}.tsv")
    return Study(read(stem / f"insilico_size100_{network}_multifactorial.tsv"), gold)


def irma(*parts: str) -> Study:
    """Read either or both of IRMA's parts: expression (the steady states) and timeseries."""
    data = read([folder("irma") / f"{part}.tsv" for part in parts], scale="log")
    return Study(data, read_gold(folder("irma") / "gold.tsv"))


def dream3(name: str, *, courses: bool = False) -> Study:
    parts = ["null-mutants", "heterozygous", *["trajectories"] * courses]
    files = [folder("dream3") / f"InSilicoSize50-{name}-{part}.tsv" for part in parts]
    return Study(read(files), read_gold(folder("dream3") / f"DREAM3GoldStandard_InSilicoSize50_{name}.txt"))


def dream5(network: int, *, courses: bool = False) -> Study:
    """Read a DREAM5 network's steady-state chips, or with ``courses`` all of them."""
    stem = f"{folder('dream5')}/net{network}"
    data = read(f"{stem}_expression_data.tsv.gz", design=f"{stem}_chip_features.tsv")
    if not courses:
        data = data.select(~data.timed)
    regulators, _ = read_regulators(f"{stem}_transcription_factors.tsv", data)
    return Study(data, read_gold(f"{stem}_gold_standard.tsv.gz"), regulators, 100_000)


def yeast_deletions() -> Study:
    gold = read_gold(folder("yeast") / "dream5_net4_gold_restricted.tsv")
    return Study(read(folder("yeast") / "kemmeren_ko_log2fc.tsv"), gold)


def precise() -> Study:
    stem = folder("precise")
    data = read(stem / "expression.tsv.gz", scale="log")
    return Study(data, read_gold(stem / "gold.tsv.gz"), read_regulators(stem / "regulators.txt", data)[0])


def cellbox_arrays() -> tuple[pd.Series, np.ndarray, np.ndarray]:
    """Return CellBox's nodes, and the changes and the drugs' doses, each [conditions, nodes]."""
    nodes = pd.read_csv(folder("cellbox") / "node_Index.csv", header=None)[0].str.replace(r"\W", "", regex=True)
    values, doses = (np.loadtxt(folder("cellbox") / f"{name}.csv", delimiter=",") for name in ("expr", "pert"))
    return nodes, values, doses


def cellbox_table() -> pd.DataFrame:
    """Return CellBox as a table, after a control of zeros. A drug is a knockdown of its own node."""
    nodes, values, doses = cellbox_arrays()
    table = pd.DataFrame(np.vstack([0 * values[:1], values]), columns=nodes)
    return table.assign(perturbation=["control", *("+".join(nodes[dose != 0]) for dose in doses)], mode="knockdown")


def simulated(simulation: Simulation) -> Study:
    every = len(simulation.regulators) == len(simulation.genes)
    return Study(read(simulation.expression), simulation.gold, None if every else simulation.regulators)
