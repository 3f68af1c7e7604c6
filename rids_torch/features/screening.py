"""Screen all pairs with a few matrix products, to leave each gene the regulators that are worth a regression."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.features.coexpression import Coexpression
from rids_torch.features.lagged_regression import LAGGED_CHANNELS, Lags
from rids_torch.features.perturbation_response import PerturbationResponse
from rids_torch.features.regression.candidate_lists import CandidateLists
from rids_torch.training.equations import Equations

# Rules of thumb.
SCREENED_LENGTH = 100  # regulators that a gene keeps
_LARGE_LENGTH = 40  # in a large screen, where each costs a product over thousands of samples
_ALL_UP_TO = 250  # regulators; for so few, dense matrices are as fast as lists
_FEW_PAIRS = 10**6  # for so few, lists save seconds at most, which is not worth any lost edge

RMS_CHANNELS = ("response", "correlation", "partial", "whitened", "lagged")  # also summarised by gene and regulator


class Screened(NamedTuple):
    """What is kept of all pairs of some targets.

    Attributes:
        signed: each cheap feature of the listed pairs, [targets, list].
        squares: for each of ``RMS_CHANNELS``, its sum of squares over all allowed pairs of a target, as
            ``target.NAME`` [targets], and of a regulator, as ``source.NAME`` [1, regulators].
    """

    lists: CandidateLists
    signed: dict[str, Tensor]
    squares: dict[str, Tensor]


def screen(
    equations: Equations,
    responses: PerturbationResponse,
    coexpressed: Coexpression,
    lagged: Lags | None,
    rows: slice,
) -> Screened:
    """Compute the cheap features for all pairs of some genes, and keep those of each gene's candidates."""
    regulators, allowed = equations.shape[1], equations.allowed(rows)
    all_pairs = {name: equations.tensor(channel) for name, channel in responses.channels(rows, regulators).items()}
    all_pairs |= coexpressed.channels(rows)
    if lagged:
        all_pairs |= lagged.channels(rows)
    else:
        all_pairs |= dict.fromkeys(
            LAGGED_CHANNELS, allowed.new_zeros((), dtype=equations.inputs.dtype).expand_as(allowed)
        )
    sums: dict[str, Tensor] = {}
    for name in RMS_CHANNELS:
        squares = (all_pairs[name] * allowed).square_()
        sums |= {f"target.{name}": squares.sum(1), f"source.{name}": squares.sum(0, keepdim=True)}
    ranked_by = ["partial", "whitened", "response"]  # which together miss the fewest edges
    if lagged:
        ranked_by.append("lagged")
    lists = _candidates(equations, [all_pairs[name] for name in ranked_by], allowed)
    return Screened(lists, {name: lists.gather(channel) for name, channel in all_pairs.items()}, sums)


def _candidates(equations: Equations, channels: list[Tensor], allowed: Tensor) -> CandidateLists:
    """List the top regulators by each channel, or all in a small study."""
    genes, regulators = equations.shape
    if regulators <= _ALL_UP_TO or genes * regulators <= _FEW_PAIRS:
        return CandidateLists(None, regulators)
    length = _LARGE_LENGTH if equations.is_large else SCREENED_LENGTH
    best = merge_rankings([channel.abs() for channel in channels], allowed, length)
    return CandidateLists(best.sort().values, regulators)


def merge_rankings(scores: list[Tensor], allowed: Tensor, length: int) -> Tensor:
    """Merge several rankings round-robin: return the columns whose best rank is lowest, [rows, length].

    Each of ``scores`` is [rows, columns], and a score of zero is not ranked. The first breaks ties and fills the list.
    """
    first = scores[0].masked_fill(~allowed, -torch.inf)
    best_rank = torch.full_like(first, length).masked_fill_(~allowed, 2 * length)
    ranks = torch.arange(length).to(first).expand(len(first), -1)
    for score in (first, *((score * allowed) for score in scores[1:])):
        values, columns = score.topk(length)
        ranked = values.isfinite() & (values != 0)
        best_rank.scatter_(1, columns, best_rank.gather(1, columns).minimum(torch.where(ranked, ranks, 2 * length)))
    return (best_rank - 0.3 * torch.atan(first / 10)).topk(length, largest=False).indices
