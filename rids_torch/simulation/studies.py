"""Simulate a whole study: a network, a model of its dynamics, an experimental design and an assay."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Scale
from rids_torch.sheet.conditions import Mode
from rids_torch.simulation import designs
from rids_torch.simulation.assays import ASSAYS, Measurements, add_batch_effects_and_outliers, add_heavy_tailed_noise
from rids_torch.simulation.designs import Culture
from rids_torch.simulation.kinetic import KineticModel
from rids_torch.simulation.logscale import LogLinearModel
from rids_torch.simulation.system import PaperModel
from rids_torch.simulation.wiring import Wiring, log_uniform, random_wiring

FAMILIES = ("paper", "kinetic", "log", "noise")
_LIFETIME = 40  # minutes, of a typical mRNA


@dataclass(frozen=True)
class StudyConfig:
    """The settings of a simulated study. All else, such as the noise, the motifs and mutants' sickness, is random.

    Attributes:
        family: one of ``FAMILIES``; ``noise`` has no edges at all.
        assay: a key of ``ASSAYS``, or ``exact``.
        perturbations: how many genes are perturbed; regulators first, unless ``any_gene``.
        samples: above zero, the size of a compendium, which replaces the screen.
        course_fraction: the fraction of a compendium's experiments that are time courses.
        courses, stimuli: time courses, and steady states under unknown stimuli, that a screen adds.
        pairs: double perturbations that a screen adds.
        outlier_fraction: the fraction of the values that are outliers.
        heavy_tailed_noise: the scale of a further noise, which multiplies every value.
        course_kind: as ``designs.courses`` takes it; by default any.
        graph, noise_sd: the paper's family's graph, and the noise of the assay ``exact``; by default any.
        contexts: in how many environments the screen is done.
        clone_sd: above zero, each replicate is a clone that differs so much on the log scale, and is grown twice.
        failures: the share of the constructs that do nothing.
        lanes: in how many the cells are sequenced.
        edgeless: whether the network only sets the control's levels, so that each perturbation moves just its gene.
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
    course_fraction: float = 0.0
    courses: int = 0
    stimuli: int = 0
    pairs: int = 0
    outlier_fraction: float = 0.0
    heavy_tailed_noise: float = 0.0
    course_kind: str = ""
    graph: str = ""
    noise_sd: float | None = None
    contexts: int = 1
    clone_sd: float = 0.0
    failures: float = 0.0
    lanes: int = 1
    edgeless: bool = False


class SimulatedStudy(NamedTuple):
    """A study's plain input ``table``, and the ``signs`` of its true edges as [genes, regulators]."""

    table: pd.DataFrame
    scale: Scale
    genes: tuple[str, ...]
    signs: np.ndarray


class Model(Protocol):
    """A model of a network's dynamics. It gives the mRNA [samples, genes] of cultures with the given gene doses."""

    def abundance(self, cultures: list[Culture], dose: np.ndarray) -> np.ndarray: ...


def simulate_study(config: StudyConfig, rng: np.random.Generator) -> SimulatedStudy:
    """Draw a network, grow the design's cultures on it, and measure them."""
    model, signs = _model(config, rng)
    cultures = _cultures(config, rng)
    knockdown = 0.5 if len(config.modes) > 1 else rng.uniform(0.1, 0.5)
    overexpression = log_uniform(rng, 3, 20) if config.family == "log" else rng.uniform(1.5, 3)
    dose = designs.doses(rng, cultures, config.genes, knockdown, overexpression)
    if config.failures:
        dose[:, rng.random(config.genes) < config.failures] = 1
    abundance = model.abundance(cultures, dose)
    if config.edgeless:
        abundance, signs = abundance[0] * dose, np.zeros_like(signs)
    if config.clone_sd:
        abundance = np.repeat(abundance * rng.lognormal(0, config.clone_sd, abundance.shape), 2, axis=0)
        cultures = [culture for culture in cultures for _ in range(2)]
    batch = np.array([culture.batch for culture in cultures])
    if config.family != "kinetic" or not config.samples:
        abundance = add_batch_effects_and_outliers(rng, abundance, batch, config.outlier_fraction)
    if config.heavy_tailed_noise:
        abundance = add_heavy_tailed_noise(rng, abundance, config.heavy_tailed_noise)
    if config.assay == "exact":
        sd = log_uniform(rng, 5e-4, 0.12) * (rng.random() < 0.6) if config.noise_sd is None else config.noise_sd
        noise = rng.normal(0, sd, abundance.shape)
        measured = Measurements((abundance + noise).clip(min=0), np.arange(len(cultures)), "linear")
    else:
        measured = ASSAYS[config.assay](rng, abundance, np.array([not (c.strain or c.stimulus) for c in cultures]))
    genes = tuple(f"G{number + 1}" for number in range(config.genes))
    sheet, values = _sample_sheet(cultures, genes), measured.values
    if config.contexts > 1:
        sheet["context"] = [f"medium{culture.environment + 1}" for culture in cultures]
    if config.clone_sd:
        sheet["unit"] = [f"clone{number // 2 + 1}" for number in sheet.index]
    sheet = sheet.iloc[measured.sample].reset_index(drop=True)
    if config.lanes > 1:  # each lane captures its own share of a gene's molecules
        sheet["lane"] = rng.integers(config.lanes, size=len(sheet))
        values = rng.binomial(values, rng.uniform(0.6, 1, (config.lanes, config.genes))[sheet["lane"]])
    table = pd.concat([sheet, pd.DataFrame(values, columns=list(genes))], axis=1)
    return SimulatedStudy(table, measured.scale, genes, signs * (1 - np.eye(*signs.shape, dtype=np.int8)))


def _model(config: StudyConfig, rng: np.random.Generator) -> tuple[Model, np.ndarray]:
    """Draw the family's model, and return it with the signs of its edges."""
    if config.family == "paper":
        paper = PaperModel(rng, config.genes, config.regulators, config.degree, config.graph)
        return paper, paper.signs
    if config.family == "noise":
        wiring = Wiring(np.zeros((config.genes, config.regulators), np.int8), np.arange(config.genes))
        model = LogLinearModel(rng, wiring)
        model.sickness *= rng.random() < 0.3
        model.sample_sd *= rng.random() < 0.5
        return model, wiring.signs
    wiring = random_wiring(rng, config.genes, config.regulators, config.degree)
    return (KineticModel if config.family == "kinetic" else LogLinearModel)(rng, wiring), wiring.signs


def _cultures(config: StudyConfig, rng: np.random.Generator) -> list[Culture]:
    order = np.append(rng.permutation(config.regulators), np.arange(config.regulators, config.genes))
    chosen = (rng.permutation(order) if config.any_gene else order)[: config.perturbations]
    if config.samples:
        return designs.compendium(rng, chosen, config.samples, config.course_fraction)
    cultures = designs.screen(rng, chosen, config.modes, config.replicates, batches=config.batches)
    cultures = sorted(designs.with_pairs(rng, cultures, config.pairs), key=lambda culture: culture.batch)
    cultures = [replace(culture, environment=medium) for medium in range(config.contexts) for culture in cultures]
    first = config.stimuli + 1
    added = designs.stimuli(1, config.stimuli)
    added += designs.courses(rng, order[: config.regulators], first, config.courses, config.course_kind)
    return cultures + added if config.perturbations else added


def _sample_sheet(cultures: list[Culture], genes: tuple[str, ...]) -> pd.DataFrame:
    names = [[genes[gene] for gene, _ in c.strain] + ["stimulus"] * bool(c.stimulus) for c in cultures]
    table = pd.DataFrame(
        {
            "perturbation": ["+".join(parts) or "control" for parts in names],
            "mode": ["+".join(mode for _, mode in c.strain) for c in cultures],
            "batch": [f"batch{c.batch + 1}" for c in cultures],
        }
    )
    if any(c.series for c in cultures):
        table["series"] = [f"course{c.series}" if c.series else "" for c in cultures]
        table["time"] = [round(_LIFETIME * c.time, 2) if c.series else np.nan for c in cultures]
    return table
