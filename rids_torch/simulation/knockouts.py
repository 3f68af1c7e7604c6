"""A simulated knockout study, as the tables that a lab would bring."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.formats.writing import as_tsv, refuse_existing, write_text
from rids_torch.simulation.system import System, random_system

_MOST_PAIRS = 2_000_000


@dataclass(frozen=True)
class Simulation:
    """``expression`` is the plain input table; ``system`` is the network behind it."""

    expression: pd.DataFrame
    genes: tuple[str, ...]
    regulators: tuple[str, ...]
    system: System

    @property
    def edges(self) -> pd.DataFrame:
        """The true edges: source, target, weight."""
        A, names = self.system.A.tocoo(), np.array(self.genes)
        return pd.DataFrame({"source": names[A.col], "target": names[A.row], "weight": A.data})

    @property
    def gold(self) -> pd.DataFrame:
        """Source, target and 0 or 1 for every candidate pair, or for the true edges alone past two million pairs."""
        if len(self.genes) * len(self.regulators) > _MOST_PAIRS:
            return self.edges[["source", "target"]].assign(edge=1)
        truth, names = self.system.A[:, : len(self.regulators)].toarray().T != 0, np.array(self.genes)
        source, target = np.nonzero(np.eye(len(truth), len(names)) == 0)
        return pd.DataFrame({"source": names[source], "target": names[target], "edge": truth[source, target] * 1})

    def save(self, path: str | PathLike[str], *, force: bool = False) -> list[Path]:
        """Write the study to a folder, and list the files. ``regulators.tsv`` is there if not every gene regulates."""
        folder = Path(path)
        listing = folder / "regulators.tsv"
        texts = {
            folder / "expression.tsv": as_tsv(self.expression, exact=True),
            folder / "gold.tsv": as_tsv(self.gold, header=False),
            folder / "weights.tsv": as_tsv(self.edges, exact=True),
        }
        refuse_existing([*texts, listing], force)
        if len(self.regulators) < len(self.genes):
            texts[listing] = "".join(f"{name}\n" for name in self.regulators)
        for file, text in texts.items():
            write_text(file, text)
        if listing not in texts:
            listing.unlink(missing_ok=True)  # that of the study which this one replaces
        return list(texts)


def simulate(
    genes: int,
    perturbations: int,
    *,
    graph: str = "er",
    degree: float | None = None,
    noise: float = 0.0,
    signed: bool = False,
    regulators: int | None = None,
    seed: int = 0,
) -> Simulation:
    """One control and single knockouts of randomly chosen regulators, on a random network with h = √x / (1 + √x).

    Args:
        genes: how many genes.
        perturbations: how many knockouts. For one seed, a longer study extends a shorter one on the same network.
        graph: ``er`` (Erdős–Rényi), ``regular`` or ``scale-free``.
        degree: the mean number of regulators a gene has. Default: a tenth of the regulators, from 1 to 10.
        noise: the standard deviation of additive Gaussian noise. Levels are then cut off at zero.
        signed: make half of the edges repress.
        regulators: how many genes, the first ones, may regulate. Default: all.
        seed: fixes everything.
    """
    n_regulators = genes if regulators is None else regulators
    if not 2 <= n_regulators <= genes:
        raise InputError(f"need at least 2 regulators, and no more than --genes; got {n_regulators} of {genes} genes")
    if not 1 <= perturbations <= n_regulators:
        raise InputError(f"--perturbations must be from 1 to {n_regulators}, the number of regulators")
    if not (0 <= noise < np.inf and seed >= 0):
        raise InputError(f"--noise and --seed must be zero or more, not {noise} and {seed}")
    rng = np.random.default_rng(seed)
    degree = min(10, max(1, n_regulators // 10)) if degree is None else degree
    system = random_system(genes, graph, degree, signed=signed, n_regulators=n_regulators, rng=rng)
    knocked = rng.permutation(n_regulators)[:perturbations]
    states = system.steady_states([(), *((gene,) for gene in knocked)])
    names = tuple(f"G{number + 1}" for number in range(genes))
    table = pd.DataFrame((states + noise * rng.standard_normal(states.shape)).clip(min=0), columns=list(names))
    table.insert(0, "perturbation", ["control", *(names[gene] for gene in knocked)])
    return Simulation(table, names, names[:n_regulators], system)
