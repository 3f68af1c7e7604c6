"""Hold the labels against the values: would a swap of two samples, or a shuffled sheet, explain them far better?"""

from __future__ import annotations

import numpy as np

from rids_torch.data.dataset import Dataset
from rids_torch.data.notes import Decision
from rids_torch.errors import InputError
from rids_torch.io.detect.samples.pairing import IN_ORDER
from rids_torch.io.detect.samples.replicates import Replicates
from rids_torch.io.detect.samples.target_expression import OwnGenes
from rids_torch.wording import examples

_FEWEST_SAMPLES = 5  # fewer give no spread to judge by
_MOST_NAMED = 3  # swaps; the line stays short


def check_labels(data: Dataset, names: np.ndarray, notes: list[str]) -> None:
    """Record what speaks against the labels of the steady samples.

    Args:
        names: [samples] what the user calls each.

    Raises:
        InputError: if the labels seem shuffled, and only the order of the rows gave them to the samples.
    """
    steady = np.flatnonzero(~data.timed & ~data.disturbed)
    if len(steady) < _FEWEST_SAMPLES:
        return
    own, replicates = OwnGenes(data, steady), Replicates(data, steady)
    if evidence := own.lie_elsewhere() or (not own.confirm() and replicates.differ()):
        if any(IN_ORDER in note for note in notes):
            raise InputError(
                f"the rows of the --design do not seem to be in the order of the samples: {evidence}; "
                "name the samples in both tables, so that they match"
            )
        notes.append(Decision("pairing", "The labels may be shuffled", evidence, "", doubtful=True))
    elif evidence := own.stand_still():
        choice = "The labels may belong to other samples, unless the perturbations spare the mRNA"
        notes.append(Decision("pairing", choice, evidence, "", doubtful=True))
    elif swaps := own.swaps():
        notes.append(_swapped(swaps, names[steady], "the perturbed gene has moved in the other sample, not in its own"))
    elif swaps := [swap for swap in replicates.swaps() if not own.vouch_for(swap)]:
        notes.append(_swapped(swaps, names[steady], "each is far more like the replicates of the other"))
    if evidence := own.move_the_wrong_way():
        notes.append(Decision("modes", "The modes or the signs may be reversed", evidence, "--mode", doubtful=True))


def _swapped(swaps: list[tuple[int, int]], names: np.ndarray, evidence: str) -> Decision:
    pairs = [f"{examples([names[first]])} and {examples([names[second]])}" for first, second in swaps[:_MOST_NAMED]]
    more = f" (and {len(swaps) - _MOST_NAMED:,} more pairs)" if len(swaps) > _MOST_NAMED else ""
    return Decision("pairing", f"The samples {', and '.join(pairs)}{more} may be swapped", evidence, "", doubtful=True)
