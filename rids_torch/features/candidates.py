"""Which genes may regulate, where the user names none."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.wording import count

if TYPE_CHECKING:  # rids check counts candidates, and should not wait for the statistics
    from rids_torch.training.scaled_data import ScaledData

_PANEL = 200  # a panel of up to this many genes was chosen for its bearing on the question, and costs nothing to keep
_FEWEST_STATES = 50  # with fewer, a gene that merely follows a regulator cannot be told from one that acts
_CANDIDATES_A_STATE = 10  # sparse regression needs about log(candidates) states an edge, and gains nothing past this


def candidate_count(data: Dataset, prior: pd.DataFrame | None) -> int:
    """The perturbed genes and the prior's sources, and as many more as the distinct states of the cells can support."""
    genes = len(data.genes) + len(data.unmeasured)
    if genes <= _PANEL:
        return genes
    # A perturbation gives a state, and so does a batch, which may be a medium or a tissue, and a time or a stimulus.
    states = len(set(data.conditions)) + len(set(data.batches)) - 1 + int((data.timed | data.disturbed).sum())
    more = _CANDIDATES_A_STATE * states if states >= _FEWEST_STATES else 0
    return min(genes, len(_sure(data, prior)) + more or _PANEL)


def choose_candidates(data: Dataset, scaled: ScaledData, prior: pd.DataFrame | None) -> list[str]:
    """Beyond the sure ones, the genes that vary most beside their noise."""
    liveliness = scaled.levels.std(0) / scaled.contrasts.noise
    liveliness[[scaled.index[gene] for gene in _sure(data, prior)]] = np.inf
    chosen = np.argsort(-liveliness, kind="stable")[: candidate_count(data, prior)]
    return [scaled.genes[gene] for gene in chosen]


def describe_candidates(data: Dataset, prior: pd.DataFrame | None) -> str | None:
    """One line for the user, unless every gene is a candidate."""
    total, sure = candidate_count(data, prior), len(_sure(data, prior))
    if total == len(data.genes) + len(data.unmeasured):
        return None
    kinds = "perturbed" if prior is None else "perturbed or in the prior"
    rest = f" and the {total - sure:,} that vary most" if total > sure else ""
    samples = count(len(data.conditions), "sample")
    return (
        f"regulators: the {count(sure, 'gene')} {kinds}{rest}, as {samples} cannot speak for the others; "
        "--regulators names your own"
    )


def _sure(data: Dataset, prior: pd.DataFrame | None) -> set[str]:
    return {*data.perturbed, *(() if prior is None else prior["source"])}
