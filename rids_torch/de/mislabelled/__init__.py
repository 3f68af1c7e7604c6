"""The one search for mislabelled samples, by the perturbed genes' own levels and by the likeness of replicates.

``check_labels`` runs when a study is read, so that ``rids check`` shows shuffled and swapped labels. The table of
samples then asks the same ``Replicates`` for single samples that do not fit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rids_torch.data.dataset import Dataset
from rids_torch.de.mislabelled.replicates import Replicates
from rids_torch.de.mislabelled.targets import TargetCheck
from rids_torch.errors import InputError
from rids_torch.notes import Decision
from rids_torch.wording import examples

_MIN_SAMPLES = 5  # fewer give no usable variance
_MAX_NAMED = 3  # swaps; the line stays short


def check_labels(data: Dataset, notes: list[str], *, paired_in_order: bool) -> Dataset:
    """Record any evidence that the steady-state samples are mislabelled, and flag those that seem swapped.

    Args:
        paired_in_order: whether only the order of a design's rows gave the labels to the samples.

    Raises:
        InputError: if the labels seem shuffled, and were paired in order.
    """
    steady = np.flatnonzero(~data.timed & ~data.disturbed)
    if len(steady) < _MIN_SAMPLES:
        return data
    names, swaps = data.sheet["sample"].to_numpy(), []
    targets, replicates = (
        TargetCheck(data, steady),
        Replicates(data if len(steady) == len(names) else data.select(steady)),
    )
    if evidence := targets.evidence_of_shuffling() or (
        not targets.supports_labels() and replicates.evidence_of_shuffling()
    ):
        if paired_in_order:
            raise InputError(
                f"the rows of the --design do not seem to be in the order of the samples: {evidence}; "
                "name the samples in both tables, so that they match"
            )
        notes.append(Decision("pairing", "The labels may be shuffled", evidence, "", doubtful=True))
    elif evidence := targets.evidence_of_no_effect():
        choice = "The labels may belong to other samples, unless the perturbations spare the mRNA"
        notes.append(Decision("pairing", choice, evidence, "", doubtful=True))
    elif swaps := targets.swaps():
        notes.append(
            _swap_decision(swaps, names[steady], "the perturbed gene has moved in the other sample, not in its own")
        )
    elif swaps := [swap for swap in replicates.swaps() if not targets.supports_either(swap)]:
        notes.append(_swap_decision(swaps, names[steady], "each is far more like the replicates of the other"))
    if evidence := targets.evidence_of_reversal():
        notes.append(Decision("modes", "The modes or the signs may be reversed", evidence, "--mode", doubtful=True))
    flags = data.sheet["flag"].to_numpy(copy=True)
    for first, second in (steady[list(swap)] for swap in swaps):
        flags[[first, second]] = [f"mislabelled: may be swapped with {name}" for name in names[[second, first]]]
    return replace(data, design=data.design.assign(flag=flags))


def _swap_decision(swaps: list[tuple[int, int]], names: np.ndarray, evidence: str) -> Decision:
    pairs = [f"{examples([names[first]])} and {examples([names[second]])}" for first, second in swaps[:_MAX_NAMED]]
    more = f" (and {len(swaps) - _MAX_NAMED:,} more pairs)" if len(swaps) > _MAX_NAMED else ""
    return Decision("pairing", f"The samples {', and '.join(pairs)}{more} may be swapped", evidence, "", doubtful=True)
