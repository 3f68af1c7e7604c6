"""``rt.simulate``: a simulated study, as the tables that a lab would bring."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
from scipy import sparse

from rids_torch.compat import public
from rids_torch.errors import InputError
from rids_torch.io.formats.writing import as_tsv, refuse_existing, write_text
from rids_torch.sheet.conditions import PROTEIN_MODES, Mode
from rids_torch.simulation.assays import ASSAYS
from rids_torch.simulation.studies import FAMILIES, StudyConfig, simulate_study
from rids_torch.simulation.system import System, random_system
from rids_torch.wording import count

_MAX_GOLD_PAIRS = 2_000_000  # rule of thumb, to keep gold.tsv to some tens of megabytes
_DEFAULT_ASSAY = {"kinetic": "intensities", "log": "counts", "noise": "counts"}
_NEED_CONTROLS = ("fold-changes", "cells")
_DEFAULT_DEGREE = 2.5  # as in the known networks of E. coli and yeast


@public
@dataclass(frozen=True, repr=False)
class Simulation:
    """A simulated study and the network behind it, as ``rt.simulate`` returns it.

    Attributes:
        expression: the table that ``rt.fit`` takes: a row for each sample or cell, with its labels and its genes.
        genes: the names of the genes.
        regulators: the names of the genes that may regulate, which come first in ``genes``.
        system: for the paper's family, the dynamics, with ``A``, ``basal_rate`` and ``steady_states``; otherwise None.
        A: the true network, as a sparse [target, regulator] matrix. The paper's family has weights and a column for
            every gene; the others have each edge's sign and a column for every regulator.

    Example:
        >>> study.expression.shape, study.A.shape
        ((10, 13), (12, 12))
    """

    expression: pd.DataFrame
    genes: tuple[str, ...]
    regulators: tuple[str, ...]
    system: System | None
    A: sparse.csr_array

    def __repr__(self) -> str:
        sizes = {"gene": len(self.genes), "regulator": len(self.regulators), "edge": self.A.nnz}
        sizes["sample"] = len(self.expression)
        return f"Simulation({', '.join(count(size, noun) for noun, size in sizes.items())})"

    @property
    def edges(self) -> pd.DataFrame:
        """The true edges, as a table of source, target and weight.

        Example:
            >>> list(study.edges.columns)
            ['source', 'target', 'weight']
        """
        A, names = self.A.tocoo(), np.array(self.genes)
        return pd.DataFrame({"source": names[A.col], "target": names[A.row], "weight": A.data})

    @property
    def gold(self) -> pd.DataFrame:
        """The gold standard: source, target and edge (0 or 1) for every pair of a regulator and another gene.

        Past two million pairs, it lists the true edges alone.

        Example:
            >>> study.gold.shape
            (132, 3)
        """
        if len(self.genes) * len(self.regulators) > _MAX_GOLD_PAIRS:
            return self.edges[["source", "target"]].assign(edge=1)
        truth, names = self.A[:, : len(self.regulators)].toarray().T != 0, np.array(self.genes)
        source, target = np.nonzero(np.eye(len(truth), len(names)) == 0)
        return pd.DataFrame({"source": names[source], "target": names[target], "edge": truth[source, target] * 1})

    def save(self, path: str | PathLike[str], *, force: bool = False) -> list[Path]:
        """Write the study and its true network to a folder.

        Args:
            path: the folder.
            force: overwrite the files if they exist.

        Returns:
            The files that were written. ``regulators.tsv`` is among them if not every gene may regulate.

        Example:
            >>> [file.name for file in study.save("study")]
            ['expression.tsv', 'gold.tsv', 'weights.tsv']
        """
        folder = Path(path)
        regulator_file = folder / "regulators.tsv"
        texts = {
            folder / "expression.tsv": as_tsv(self.expression, exact=True),
            folder / "gold.tsv": as_tsv(self.gold, header=False),
            folder / "weights.tsv": as_tsv(self.edges, exact=True),
        }
        refuse_existing([*texts, regulator_file], force)
        if len(self.regulators) < len(self.genes):
            texts[regulator_file] = "".join(f"{name}\n" for name in self.regulators)
        for file, text in texts.items():
            write_text(file, text)
        if regulator_file not in texts:
            regulator_file.unlink(missing_ok=True)  # that of the study which this one replaces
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
    family: str = "paper",
    assay: str | None = None,
    mode: Mode = "knockout",
    replicates: int = 1,
    batches: bool = False,
    compendium: int | None = None,
    courses: int = 0,
    stimuli: int = 0,
) -> Simulation:
    """Simulate a study on a random network: controls, and perturbations of randomly chosen regulators.

    ``graph``, ``noise`` and ``signed`` are for the paper's family, and the arguments after ``family`` for the others.

    Args:
        genes: how many genes.
        perturbations: how many genes are perturbed. In the paper's family, a longer study extends a shorter one.
        graph: ``er`` (Erdős–Rényi), ``regular`` or ``scale-free``.
        degree: the mean number of regulators a gene has. Default: 2.5, or for the paper's family a tenth of the
            regulators, from 1 to 10.
        noise: the standard deviation of additive Gaussian noise. Levels are then cut off at zero.
        signed: make half of the edges repress.
        regulators: how many genes, the first ones, may regulate. Default: all.
        seed: of the random generator; the same arguments and seed give the same study.
        family: ``paper``, with h = √x / (1 + √x); ``kinetic``, with mRNA and protein; ``log``, additive in log2,
            with hidden activities, unmeasured regulators and sick mutants; or ``noise``, without any edge.
        assay: intensities, arrays, fold-changes, counts, shallow-counts, log-counts, cells or cytometry. Default: the
            first for ``kinetic``, and
            otherwise counts.
        mode: knockout, knockdown or overexpression.
        replicates: how many samples of each perturbation and of the control.
        batches: put the replicates, or without any the perturbations, in batches.
        compendium: in place of a screen, about this many samples from many small experiments in different conditions.
        courses: how many time courses to add, in minutes. They are of one kind, which the seed decides: a pulse, a
            lasting stimulus, a return from a displaced start, or a knockout followed over time.
        stimuli: how many steady states to add, each under its own stimulus. With these or with ``courses``,
            ``perturbations`` may be 0.

    Returns:
        The study, with its ``expression`` table and its true network.

    Example:
        >>> rt.simulate(10, 4, graph="regular", degree=2)
        Simulation(10 genes, 10 regulators, 20 edges, 5 samples)
        >>> rt.simulate(30, 3, family="log", assay="counts", replicates=2).expression.shape
        (8, 33)
    """
    n_regulators = genes if regulators is None else regulators
    if not 2 <= n_regulators <= genes:
        raise InputError(f"need at least 2 regulators, and no more than --genes; got {n_regulators} of {genes} genes")
    if courses < 0 or stimuli < 0:
        raise InputError(f"--courses and --stimuli must be zero or more, not {courses} and {stimuli}")
    fewest = 0 if courses or stimuli else 1
    if not fewest <= perturbations <= n_regulators:
        raise InputError(
            f"--perturbations must be from 1 to {n_regulators}, the number of regulators, or 0 with --courses or "
            "--stimuli"
        )
    if not (0 <= noise < np.inf and seed >= 0):
        raise InputError(f"--noise and --seed must be zero or more, not {noise} and {seed}")
    if family not in FAMILIES:
        raise InputError(f"unknown family {family!r}; choose from {', '.join(FAMILIES)}")
    rng = np.random.default_rng(seed)
    if family == "paper":
        if (assay, mode, replicates, batches, compendium) != (None, "knockout", 1, False, None):
            raise InputError("the paper's family has one knockout a gene and no more; add --family log or kinetic")
        if courses or stimuli:
            raise InputError("the paper's family has no time courses or stimuli; add --family log or kinetic")
        return _paper_study(genes, n_regulators, perturbations, graph, degree, noise, signed, rng)
    if (graph, noise, signed) != ("er", 0, False):
        raise InputError(f"--graph, --noise and --signed are for the paper's family; {family} draws its own")
    if compendium == 0:
        raise InputError("--compendium must be 1 or more")
    assay, degree = assay or _DEFAULT_ASSAY[family], _DEFAULT_DEGREE if degree is None else degree
    config = StudyConfig(
        family,
        assay,
        genes,
        n_regulators,
        degree,
        perturbations,
        modes=(mode,),
        replicates=replicates,
        batches=batches,
        samples=compendium or 0,
        courses=courses,
        stimuli=stimuli,
    )
    _check(config)
    table, _, names, signs = simulate_study(config, rng)
    return Simulation(table, names, names[:n_regulators], None, sparse.csr_array(signs.astype(float)))


def _check(config: StudyConfig) -> None:
    """Refuse settings that are unknown or contradict one another."""
    if config.assay not in ASSAYS:
        raise InputError(f"unknown assay {config.assay!r}; choose from {', '.join(ASSAYS)}")
    modes = [mode for mode in get_args(Mode) if mode not in PROTEIN_MODES]
    if config.modes[0] not in modes:
        raise InputError(f"unknown mode {config.modes[0]!r}; choose from {', '.join(modes)}")
    if config.replicates < 1 or config.samples < 0 or not 1 <= config.degree < np.inf:
        raise InputError("--replicates, --compendium and --degree must be 1 or more")
    screen_options = (config.modes, config.replicates, config.batches) != (("knockout",), 1, False)
    if config.samples and screen_options:
        raise InputError("a compendium draws its own modes, replicates and batches; leave those out")
    if config.samples and (config.courses or config.stimuli):
        raise InputError("--courses and --stimuli add to a screen; leave them out, or --compendium")
    if not config.perturbations and screen_options:
        raise InputError("--mode, --replicates and --batches are for the perturbations; leave them out, or add some")
    if not config.perturbations and config.assay in _NEED_CONTROLS:
        raise InputError(f"--assay {config.assay} needs the controls of a screen; give --perturbations of 1 or more")


def _paper_study(
    genes: int,
    n_regulators: int,
    perturbations: int,
    graph: str,
    degree: float | None,
    noise: float,
    signed: bool,
    rng: np.random.Generator,
) -> Simulation:
    """Simulate the paper's synthetic study: one control and single knockouts, with additive Gaussian noise."""
    degree = min(10, max(1, n_regulators // 10)) if degree is None else degree
    system = random_system(genes, graph, degree, signed=signed, n_regulators=n_regulators, rng=rng)
    knocked_out = rng.permutation(n_regulators)[:perturbations]
    states = system.steady_states([(), *((gene,) for gene in knocked_out)])
    names = tuple(f"G{number + 1}" for number in range(genes))
    table = pd.DataFrame((states + noise * rng.standard_normal(states.shape)).clip(min=0), columns=list(names))
    table.insert(0, "perturbation", ["control", *(names[gene] for gene in knocked_out)])
    return Simulation(table, names, names[:n_regulators], system, system.A)
