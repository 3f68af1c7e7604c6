"""A simulated study, as the tables that a lab would bring."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
from scipy import sparse

from rids_torch.data.dataset import Mode
from rids_torch.errors import InputError
from rids_torch.io.formats.writing import as_tsv, refuse_existing, write_text
from rids_torch.simulation.assays import ASSAYS
from rids_torch.simulation.studies import FAMILIES, Recipe, draw_study
from rids_torch.simulation.system import System, random_system

_MOST_PAIRS = 2_000_000
_USUAL_ASSAY = {"kinetic": "intensities", "log": "counts", "noise": "counts"}
_NEED_CONTROLS = ("fold-changes", "cells")
_USUAL_DEGREE = 2.5  # as in the known networks of E. coli and yeast


@dataclass(frozen=True)
class Simulation:
    """``expression`` is the plain input table; ``A`` is the network behind it, as [target, regulator].

    Only the paper's family has weights and a ``system``; the others give each edge's sign.
    """

    expression: pd.DataFrame
    genes: tuple[str, ...]
    regulators: tuple[str, ...]
    system: System | None
    A: sparse.csr_array

    @property
    def edges(self) -> pd.DataFrame:
        """The true edges: source, target, weight."""
        A, names = self.A.tocoo(), np.array(self.genes)
        return pd.DataFrame({"source": names[A.col], "target": names[A.row], "weight": A.data})

    @property
    def gold(self) -> pd.DataFrame:
        """Source, target and 0 or 1 for every candidate pair, or for the true edges alone past two million pairs."""
        if len(self.genes) * len(self.regulators) > _MOST_PAIRS:
            return self.edges[["source", "target"]].assign(edge=1)
        truth, names = self.A[:, : len(self.regulators)].toarray().T != 0, np.array(self.genes)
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
    family: str = "paper",
    assay: str | None = None,
    mode: Mode = "knockout",
    replicates: int = 1,
    batches: bool = False,
    compendium: int | None = None,
    courses: int = 0,
    stimuli: int = 0,
) -> Simulation:
    """Controls and perturbations of randomly chosen regulators, on a random network.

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
        seed: fixes everything.
        family: ``paper``, with h = √x / (1 + √x); ``kinetic``, with mRNA and protein; ``log``, with hidden activities,
            unmeasured regulators and sick mutants; or ``noise``, without any edge.
        assay: intensities, arrays, fold-changes, counts, log-counts or cells. Default: the first for ``kinetic``, and
            otherwise counts.
        mode: knockout, knockdown or overexpression.
        replicates: of each perturbation and of the control.
        batches: put the replicates, or without any the perturbations, in batches.
        compendium: in place of a screen, about so many samples from many small experiments in different conditions.
        courses: how many time courses to add, in minutes. They are of one kind, which the seed decides: a pulse, a
            lasting stimulus, a return from a displaced start, or a knockout followed over time.
        stimuli: how many steady states to add, each under its own stimulus. With these or with ``courses``,
            ``perturbations`` may be 0.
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
    assay, degree = assay or _USUAL_ASSAY[family], _USUAL_DEGREE if degree is None else degree
    design = {"modes": (mode,), "replicates": replicates, "batches": batches, "samples": compendium or 0}
    design |= {"courses": courses, "stimuli": stimuli}
    recipe = _checked(Recipe(family, assay, genes, n_regulators, degree, perturbations, **design))  # type: ignore[arg-type]
    table, _, names, signs = draw_study(recipe, rng)
    return Simulation(table, names, names[:n_regulators], None, sparse.csr_array(signs.astype(float)))


def _checked(recipe: Recipe) -> Recipe:
    if recipe.assay not in ASSAYS:
        raise InputError(f"unknown assay {recipe.assay!r}; choose from {', '.join(ASSAYS)}")
    if recipe.modes[0] not in get_args(Mode):
        raise InputError(f"unknown mode {recipe.modes[0]!r}; choose from {', '.join(get_args(Mode))}")
    if recipe.replicates < 1 or recipe.samples < 0 or not 1 <= recipe.degree < np.inf:
        raise InputError("--replicates, --compendium and --degree must be 1 or more")
    if recipe.samples and (recipe.modes, recipe.replicates, recipe.batches) != (("knockout",), 1, False):
        raise InputError("a compendium draws its own modes, replicates and batches; leave those out")
    if recipe.samples and (recipe.courses or recipe.stimuli):
        raise InputError("--courses and --stimuli add to a screen; leave them out, or --compendium")
    if not recipe.perturbations and (recipe.modes, recipe.replicates, recipe.batches) != (("knockout",), 1, False):
        raise InputError("--mode, --replicates and --batches are for the perturbations; leave them out, or add some")
    if not recipe.perturbations and recipe.assay in _NEED_CONTROLS:
        raise InputError(f"--assay {recipe.assay} needs the controls of a screen; give --perturbations of 1 or more")
    return recipe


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
    degree = min(10, max(1, n_regulators // 10)) if degree is None else degree
    system = random_system(genes, graph, degree, signed=signed, n_regulators=n_regulators, rng=rng)
    knocked = rng.permutation(n_regulators)[:perturbations]
    states = system.steady_states([(), *((gene,) for gene in knocked)])
    names = tuple(f"G{number + 1}" for number in range(genes))
    table = pd.DataFrame((states + noise * rng.standard_normal(states.shape)).clip(min=0), columns=list(names))
    table.insert(0, "perturbation", ["control", *(names[gene] for gene in knocked)])
    return Simulation(table, names, names[:n_regulators], system, system.A)
