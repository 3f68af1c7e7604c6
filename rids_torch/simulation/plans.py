"""What a lab does: which cultures it grows, and what it perturbs in each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rids_torch.study.dataset import Mode

Strain = tuple[tuple[int, Mode], ...]


@dataclass(frozen=True)
class Culture:
    """One sample.

    Attributes:
        strain: the perturbed genes, by position.
        environment: 0 for the usual medium; equal numbers mean the same conditions of growth.
    """

    strain: Strain = ()
    environment: int = 0
    batch: int = 0


def screen(
    rng: np.random.Generator, genes: np.ndarray, modes: tuple[Mode, ...], replicates: int, *, batches: bool
) -> list[Culture]:
    """Each of ``genes`` in each mode, beside controls. With ``batches``, replicates or else plates are batches."""
    strains: list[Strain] = [(), *(((int(gene), mode),) for mode in modes for gene in genes)]
    cultures = [Culture(strain, batch=run * batches) for strain in strains for run in range(replicates)]
    if replicates > 1 or not batches:
        return cultures
    plates = int(np.clip(len(strains) // rng.integers(10, 50), 1, 8))
    mutants = [replace(culture, batch=int(rng.integers(plates))) for culture in cultures[1:]]
    return [Culture(batch=plate) for plate in range(plates)] + mutants


def with_pairs(rng: np.random.Generator, cultures: list[Culture], count: int) -> list[Culture]:
    """And ``count`` combinations of two of its strains, each grown like the first of the two."""
    strains = sorted({culture.strain for culture in cultures} - {()})
    pairs = {tuple(rng.integers(len(strains), size=2)) for _ in range(count)}
    return cultures + [
        replace(culture, strain=tuple(sorted(strains[first] + strains[second])))
        for first, second in sorted(pairs)
        for culture in cultures
        if culture.strain == strains[first] and strains[first][0][0] != strains[second][0][0]
    ]


def compendium(rng: np.random.Generator, genes: np.ndarray, samples: int) -> list[Culture]:
    """Many small experiments, each in an environment of its own, of which some perturb a few of ``genes``.

    Half of the compendia put several environments in a batch, so that their controls differ widely.
    """
    cultures: list[Culture] = []
    with_mutants, overexpressing = rng.uniform(0.15, 0.8), rng.uniform(0, 0.4)
    per_batch = 1 if rng.random() < 0.6 else rng.integers(2, 8)
    environment, untried = 0, list(genes)
    while len(cultures) < samples:
        environment += 1
        strains: list[Strain] = [()]
        for _ in range(rng.geometric(0.5) if rng.random() < with_mutants or environment == 1 else 0):
            first = untried.pop() if untried else rng.choice(genes)
            chosen = {first, *rng.choice(genes, int(rng.random() < 0.15))}
            mode: Mode = "overexpression" if rng.random() < overexpressing else "knockout"
            strains.append(tuple((int(gene), mode) for gene in sorted(chosen)))
        if len(strains) > 1 and environment > 1 and rng.random() < 0.1:  # its control was never published
            strains.pop(0)
        replicates = rng.integers(1, 4)
        batch = int(environment // per_batch)
        cultures += [Culture(strain, environment, batch) for strain in strains for _ in range(replicates)]
    return cultures


def doses(rng: np.random.Generator, cultures: list[Culture], genes: int, knockdown: float, excess: float) -> np.ndarray:
    """[samples, genes], what multiplies each gene's transcription. Constructs differ in strength in half the studies."""
    uneven = np.exp(rng.normal(0, 0.4 * (rng.random() < 0.5), genes))
    strength = {"knockout": 0 * uneven, "knockdown": knockdown**uneven, "overexpression": excess**uneven}
    dose = np.ones((len(cultures), genes))
    for sample, culture in enumerate(cultures):
        for gene, mode in culture.strain:
            dose[sample, gene] = strength[mode][gene]
    return dose
