"""Choose the candidate regulators, where the user names none."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.wording import count, examples

if TYPE_CHECKING:  # rids check counts candidates, and should not wait for the statistics
    from rids_torch.training.scaled_data import ScaledData

# Rules of thumb.
PANEL = 200  # a panel of up to this many genes was chosen for its bearing on the question, and costs nothing to keep
_MIN_STATES = 50  # with fewer, a gene that merely follows a regulator cannot be distinguished from one that acts
_CANDIDATES_PER_STATE = 10  # sparse regression needs about log(candidates) states per edge; more gain nothing
_MAX_DESIGN = 4_000_000  # candidates × states, beyond which none is added: so large a screen has chosen its own


def candidate_count(data: Dataset, prior: pd.DataFrame | None) -> int:
    """Count the classifier's candidates: the required ones, and as many more as the data can support."""
    genes = len(data.genes) + len(data.unmeasured)
    if genes <= PANEL:
        return genes
    states, required = data.design.count_states(), len(_required(data, prior))
    more = _CANDIDATES_PER_STATE * states if states >= _MIN_STATES else 0
    return min(genes, required + min(more, max(_MAX_DESIGN // states - required, 0)) or PANEL)


def choose_candidates(data: Dataset, scaled: ScaledData, prior: pd.DataFrame | None) -> list[str]:
    """Return the required candidates, then the genes that vary most relative to their noise."""
    signal_to_noise = scaled.levels.std(0) / scaled.contrasts.noise
    signal_to_noise[[scaled.index[gene] for gene in _required(data, prior)]] = np.inf
    chosen = np.argsort(-signal_to_noise, kind="stable")[: candidate_count(data, prior)]
    return [scaled.genes[gene] for gene in chosen]


def describe_candidates(data: Dataset, prior: pd.DataFrame | None) -> str | None:
    """Describe the choice in one line for the user, or return None if every gene is a candidate."""
    total = candidate_count(data, prior)
    if total == len(data.genes) + len(data.unmeasured):
        return None
    varying, named = total - len(_required(data, prior)), {*data.perturbed, *(() if prior is None else prior["source"])}
    kinds = "perturbed" if prior is None else "perturbed or in the prior"
    rest = f" and the {varying:,} that vary most" if varying else ""
    samples = count(len(data.conditions), "sample")
    return (
        f"regulators: the {count(len(named), 'gene')} {kinds}{rest}, as {samples} are too few to test the others; "
        "--regulators names your own"
    )


def _required(data: Dataset, prior: pd.DataFrame | None) -> set[str]:
    """Return the perturbed genes and, given states enough to test them, the prior's measured sources."""
    if prior is None or data.design.count_states() < _MIN_STATES:
        return set(data.perturbed)
    return {*data.perturbed, *(set(prior["source"]) & set(data.genes))}


def unlisted_warnings(genes: list[str]) -> list[str]:
    """Say that the list of regulators leaves out these perturbed genes, if there are any."""
    if not genes:
        return []
    return [
        f"the list of regulators leaves out {count(len(genes), 'perturbed gene')} ({examples(genes, 20)}), which can "
        "then have no outgoing edge; add to --regulators any that should"
    ]
