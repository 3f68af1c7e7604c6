"""Screen all pairs with a few matrix products, to leave each gene the regulators that are worth a regression."""

from __future__ import annotations

import torch
from torch import Tensor

from rids_torch.features.coexpression import Coexpression
from rids_torch.features.lagged_regression import Lags
from rids_torch.features.perturbation_response import PerturbationResponse
from rids_torch.features.regression.candidate_lists import CandidateLists
from rids_torch.training.equations import Equations

# Rules of thumb.
SCREENED_LENGTH = 100  # regulators that a gene keeps
_LARGE_LENGTH = 40  # in a large screen, where each costs a product over thousands of samples
_ALL_UP_TO = 250  # regulators; for so few, dense matrices are as fast as lists
_FEW_PAIRS = 10**6  # for so few, lists save seconds at most, which is not worth any lost edge


def screen(
    equations: Equations,
    responses: PerturbationResponse,
    coexpressed: Coexpression,
    lagged: Lags | None,
    rows: slice,
) -> CandidateLists:
    """Return the candidates of some genes: the top regulators by each cheap feature, or all in a small study."""
    (genes, regulators), tensor = equations.shape, equations.tensor
    if regulators <= _ALL_UP_TO or genes * regulators <= _FEW_PAIRS:
        return CandidateLists(None, regulators)
    channels = [*coexpressed.screening_channels(rows), tensor(responses.channel("response", rows, regulators))]
    if lagged:
        channels.append(lagged.channel("lagged", rows))
    scores = [channel.abs() for channel in channels]
    length = _LARGE_LENGTH if equations.is_large else SCREENED_LENGTH
    return CandidateLists(merge_rankings(scores, equations.allowed(rows), length).sort().values, regulators)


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
