"""Experimental designs: which cultures a lab grows, and what it perturbs in each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rids_torch.sheet.conditions import Mode
from rids_torch.simulation.wiring import log_uniform

Strain = tuple[tuple[int, Mode], ...]
_AT_REST = 6.0  # lifetimes, after which little more happens


@dataclass(frozen=True)
class Culture:
    """One sample.

    Attributes:
        strain: the perturbed genes, by index.
        environment: 0 for the usual medium; equal numbers mean the same conditions of growth.
        stimulus: whether the table says that the environment is not the usual one.
        series: its time course, or 0. A course starts at rest, and each later sample has had its own strain and
            environment since the one before it in the design.
        time: in lifetimes of a typical mRNA.
    """

    strain: Strain = ()
    environment: int = 0
    batch: int = 0
    stimulus: bool = False
    series: int = 0
    time: float = 0.0


def screen(
    rng: np.random.Generator, genes: np.ndarray, modes: tuple[Mode, ...], replicates: int, *, batches: bool
) -> list[Culture]:
    """Design a screen: each of ``genes`` in each mode, and controls. ``batches`` are replicates or plates."""
    strains: list[Strain] = [(), *(((int(gene), mode),) for mode in modes for gene in genes)]
    cultures = [Culture(strain, batch=run * batches) for strain in strains for run in range(replicates)]
    if replicates > 1 or not batches:
        return cultures
    plates = int(np.clip(len(strains) // rng.integers(10, 50), 1, 8))
    mutants = [replace(culture, batch=int(rng.integers(plates))) for culture in cultures[1:]]
    return [Culture(batch=plate) for plate in range(plates)] + mutants


def with_pairs(rng: np.random.Generator, cultures: list[Culture], count: int) -> list[Culture]:
    """Add up to ``count`` double perturbations of the strains, each grown like the first of the two."""
    strains = sorted({culture.strain for culture in cultures} - {()})
    pairs = {tuple(rng.integers(len(strains), size=2)) for _ in range(count)}
    return cultures + [
        replace(culture, strain=tuple(sorted(strains[first] + strains[second])))
        for first, second in sorted(pairs)
        for culture in cultures
        if culture.strain == strains[first] and strains[first][0][0] != strains[second][0][0]
    ]


def compendium(rng: np.random.Generator, genes: np.ndarray, samples: int, course_fraction: float) -> list[Culture]:
    """Design a compendium: many small experiments in different environments, some perturbing a few of ``genes``.

    Some compendia put several environments in a batch, so that their controls differ widely. A ``course_fraction`` of
    the experiments follow the change of environment over time.
    """
    cultures: list[Culture] = []
    p_mutants, p_overexpression = rng.uniform(0.15, 0.8), rng.uniform(0, 0.4)
    per_batch = 1 if rng.random() < 0.6 else rng.integers(2, 8)
    environment, untried = 0, list(genes)
    while len(cultures) < samples:
        environment += 1
        strains: list[Strain] = [()]
        for _ in range(rng.geometric(0.5) if rng.random() < p_mutants or environment == 1 else 0):
            first = untried.pop() if untried else rng.choice(genes)
            chosen = {first, *rng.choice(genes, int(rng.random() < 0.15))}
            mode: Mode = "overexpression" if rng.random() < p_overexpression else "knockout"
            strains.append(tuple((int(gene), mode) for gene in sorted(chosen)))
        if len(strains) > 1 and environment > 1 and rng.random() < 0.1:  # its control was never published
            strains.pop(0)
        replicates = rng.integers(1, 4)
        batch = int(environment // per_batch)
        experiment = [Culture(strain, environment, batch) for strain in strains for _ in range(replicates)]
        if rng.random() < course_fraction:
            times, labelled = _times(rng, int(rng.integers(2, 9)), log_uniform(rng, 0.5, 5)), rng.random() < 0.6
            first = len(cultures) + 1
            experiment = [
                replace(
                    culture, environment=environment * (time > 0), stimulus=labelled and time > 0, series=n, time=time
                )
                for n, culture in enumerate(experiment[:4], first)
                for time in times
            ]
        cultures += experiment
    return cultures


def stimuli(first: int, count: int) -> list[Culture]:
    """Design steady states, each in a new environment, numbered from ``first``."""
    return [Culture(environment=first + number, stimulus=True) for number in range(count)]


def courses(rng: np.random.Generator, genes: np.ndarray, first: int, count: int, kind: str = "") -> list[Culture]:
    """Design time courses of one kind, which is random unless given.

    The kinds are a ``pulse``, a ``lasting`` stimulus, a ``return`` from a displaced start, and a ``perturbation`` of
    one of ``genes`` from the start on.
    """
    points = int(rng.integers(5, 22)) if rng.random() < 0.5 else 21
    times = _times(rng, points, log_uniform(rng, 0.15, 2.5))
    kind = kind or rng.choice(["pulse", "lasting", "return", "perturbation"], p=[0.5, 0.15, 0.2, 0.15])
    acting = {"pulse": (times > 0) & (times <= times[points // 2]), "return": times == 0}.get(kind, times > 0)
    cultures = []
    for number in range(first, first + count):
        treated = Culture(environment=number, stimulus=True)
        if kind == "perturbation" and len(genes):
            treated = Culture(((int(rng.choice(genes)), "knockout"),))
        course = zip(times, acting, strict=True)
        cultures += [replace(treated if on else Culture(), series=number, time=time) for time, on in course]
    return cultures


def _times(rng: np.random.Generator, points: int, step: float) -> np.ndarray:
    """Draw sampling times from zero, in even steps or in steps that grow."""
    growth = 1.0 if rng.random() < 0.7 else log_uniform(rng, 2, 12) ** (1 / points)
    return np.append(0, step * (growth ** np.arange(points - 1)).cumsum())


def simulate_states(
    cultures: list[Culture],
    rest: Callable[[np.ndarray], np.ndarray],
    advance: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return every culture's state, from ``rest(samples)`` and ``advance(samples, states before, time elapsed)``."""
    series, time = np.array([[culture.series, culture.time] for culture in cultures]).T
    continues = np.append(False, (series[1:] == series[:-1]) & (series[1:] > 0))
    rows = np.flatnonzero(~continues)
    starts = rest(rows)
    states = np.empty((len(cultures), *starts.shape[1:]))
    states[rows] = starts
    while len(rows := rows[np.append(continues[1:], False)[rows]] + 1):
        elapsed = (time[rows] - time[rows - 1]).clip(max=_AT_REST)
        states[rows] = advance(rows, states[rows - 1], elapsed[:, None])
    return states


def doses(
    rng: np.random.Generator, cultures: list[Culture], genes: int, knockdown: float, overexpression: float
) -> np.ndarray:
    """Draw the factor on each gene's transcription, [samples, genes]. In half the studies, it differs by construct."""
    efficiency = np.exp(rng.normal(0, 0.4 * (rng.random() < 0.5), genes))
    strength = {
        "knockout": 0 * efficiency,
        "knockdown": knockdown**efficiency,
        "overexpression": overexpression**efficiency,
    }
    dose = np.ones((len(cultures), genes))
    for sample, culture in enumerate(cultures):
        for gene, mode in culture.strain:
            dose[sample, gene] = strength[mode][gene]
    return dose
