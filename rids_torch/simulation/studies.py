"""A whole study from a recipe: wiring, dynamics, a plan of experiments and an assay."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Mode, Scale
from rids_torch.simulation import plans
from rids_torch.simulation.assays import ASSAYS, Measured, roughened, with_mishaps
from rids_torch.simulation.kinetic import Kinetic
from rids_torch.simulation.logscale import LogScale
from rids_torch.simulation.plans import Culture
from rids_torch.simulation.system import GRAPHS, random_system
from rids_torch.simulation.wiring import Wiring, log_uniform, random_wiring

FAMILIES = ("paper", "kinetic", "log", "noise")
_LIFETIME = 40  # minutes, of a typical mRNA


@dataclass(frozen=True)
class Recipe:
    """What a study is like. All else, such as the noise, the motifs and the sickness of mutants, is drawn at random.

    Attributes:
        family: ``noise`` has no edges at all.
        assay: a key of ``ASSAYS``, or ``exact``.
        perturbations: how many genes are perturbed; regulators first, unless ``any_gene``.
        samples: above zero, the size of a compendium, in place of a screen.
        timed: the share of a compendium's experiments that are time courses.
        courses, stimuli: time courses, and steady states under unknown stimuli, that a screen adds.
        pairs: combinations that a screen adds.
        wild_share: of the values, those that are far off.
        roughness: the scale of a further noise with heavy tails, which multiplies every value.
        course_kind: as ``plans.courses`` takes it; by default any.
    """

    family: str
    assay: str
    genes: int
    regulators: int
    degree: float
    perturbations: int
    modes: tuple[Mode, ...] = ("knockout",)
    replicates: int = 1
    batches: bool = False
    any_gene: bool = False
    samples: int = 0
    timed: float = 0.0
    courses: int = 0
    stimuli: int = 0
    pairs: int = 0
    wild_share: float = 0.0
    roughness: float = 0.0
    course_kind: str = ""


class Drawn(NamedTuple):
    """``table`` is the plain input table, and ``signs`` the true edges as [genes, regulators]."""

    table: pd.DataFrame
    scale: Scale
    genes: tuple[str, ...]
    signs: np.ndarray


class Dynamics(Protocol):
    def abundance(self, cultures: list[Culture], dose: np.ndarray) -> np.ndarray: ...


class _Paper:
    """The paper's equations, on one of its graphs. Most have its response function too."""

    def __init__(self, rng: np.random.Generator, recipe: Recipe) -> None:
        graph = str(rng.choice(GRAPHS))
        degree = int(np.clip(recipe.degree, 1, recipe.regulators // 2))
        signed = rng.random() < 0.5
        self.system = random_system(recipe.genes, graph, degree, signed=signed, n_regulators=recipe.regulators, rng=rng)
        self.signs = np.sign(self.system.A[:, : recipe.regulators].toarray()).astype(np.int8)
        self.b = 0.5 if rng.random() < 0.7 or not signed else rng.uniform(0.5, 1.5)

    def abundance(self, cultures: list[Culture], dose: np.ndarray) -> np.ndarray:
        x = dose.copy()
        for _ in range(60):  # h is so flat that this leaves only rounding
            active = x**self.b
            x = 0.2 * x + 0.8 * dose * (self.system.basal_rate + (self.system.A @ (active / (1 + active)).T).T)
        return x


def draw_study(recipe: Recipe, rng: np.random.Generator) -> Drawn:
    dynamics, signs = _dynamics(recipe, rng)
    cultures = _plan(recipe, rng)
    knockdown = 0.5 if len(recipe.modes) > 1 else rng.uniform(0.1, 0.5)
    excess = log_uniform(rng, 3, 20) if recipe.family == "log" else rng.uniform(1.5, 3)
    abundance = dynamics.abundance(cultures, plans.doses(rng, cultures, recipe.genes, knockdown, excess))
    batch = np.array([culture.batch for culture in cultures])
    if recipe.family != "kinetic" or not recipe.samples:
        abundance = with_mishaps(rng, abundance, batch, recipe.wild_share)
    if recipe.roughness:
        abundance = roughened(rng, abundance, recipe.roughness)
    if recipe.assay == "exact":
        noise = rng.normal(0, log_uniform(rng, 5e-4, 0.12) * (rng.random() < 0.6), abundance.shape)
        measured = Measured((abundance + noise).clip(min=0), np.arange(len(cultures)), "linear")
    else:
        measured = ASSAYS[recipe.assay](rng, abundance, np.array([not (c.strain or c.stimulus) for c in cultures]))
    genes = tuple(f"G{number + 1}" for number in range(recipe.genes))
    about = _labels(cultures, genes).iloc[measured.sample].reset_index(drop=True)
    table = pd.concat([about, pd.DataFrame(measured.values, columns=list(genes))], axis=1)
    return Drawn(table, measured.scale, genes, signs * (1 - np.eye(*signs.shape, dtype=np.int8)))


def _dynamics(recipe: Recipe, rng: np.random.Generator) -> tuple[Dynamics, np.ndarray]:
    if recipe.family == "paper":
        paper = _Paper(rng, recipe)
        return paper, paper.signs
    if recipe.family == "noise":
        wiring = Wiring(np.zeros((recipe.genes, recipe.regulators), np.int8), np.arange(recipe.genes))
        dynamics = LogScale(rng, wiring)
        dynamics.sickness *= rng.random() < 0.3
        dynamics.wobble *= rng.random() < 0.5
        return dynamics, wiring.signs
    wiring = random_wiring(rng, recipe.genes, recipe.regulators, recipe.degree)
    return (Kinetic if recipe.family == "kinetic" else LogScale)(rng, wiring), wiring.signs


def _plan(recipe: Recipe, rng: np.random.Generator) -> list[Culture]:
    order = np.append(rng.permutation(recipe.regulators), np.arange(recipe.regulators, recipe.genes))
    chosen = (rng.permutation(order) if recipe.any_gene else order)[: recipe.perturbations]
    if recipe.samples:
        return plans.compendium(rng, chosen, recipe.samples, recipe.timed)
    cultures = plans.screen(rng, chosen, recipe.modes, recipe.replicates, batches=recipe.batches)
    cultures = sorted(plans.with_pairs(rng, cultures, recipe.pairs), key=lambda culture: culture.batch)
    first = recipe.stimuli + 1
    unknown = plans.stimuli(1, recipe.stimuli)
    unknown += plans.courses(rng, order[: recipe.regulators], first, recipe.courses, recipe.course_kind)
    return cultures + unknown if recipe.perturbations else unknown


def _labels(cultures: list[Culture], genes: tuple[str, ...]) -> pd.DataFrame:
    names = [[genes[gene] for gene, _ in c.strain] + ["stimulus"] * bool(c.stimulus) for c in cultures]
    table = pd.DataFrame(
        {
            "perturbation": ["+".join(own) or "control" for own in names],
            "mode": ["+".join(mode for _, mode in c.strain) for c in cultures],
            "batch": [f"batch{c.batch + 1}" for c in cultures],
        }
    )
    if any(c.series for c in cultures):
        table["series"] = [f"course{c.series}" if c.series else "" for c in cultures]
        table["time"] = [round(_LIFETIME * c.time, 2) if c.series else np.nan for c in cultures]
    return table
