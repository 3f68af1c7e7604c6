"""The first pass: a few matrix products over all pairs, which leave each gene the regulators worth a closer look."""

from __future__ import annotations

import torch
from scipy import sparse
from torch import Tensor

from rids_torch.features.coexpression import Covariation
from rids_torch.features.lagged_regression import Lags
from rids_torch.features.perturbation_response import PerturbationResponse
from rids_torch.features.regression.candidate_lists import Lists
from rids_torch.training.equations import Equations

SCREENED = 100  # regulators that a gene keeps
_ALL_UP_TO = 250  # regulators; for so few, whole matrices are as fast as lists
_FEW_PAIRS = 10**6  # for so few, lists save seconds at most, which is not worth any lost edge


def screen(
    equations: Equations,
    direct: PerturbationResponse,
    together: Covariation,
    lags: Lags | None,
    hints: sparse.csr_array | None,
    rows: slice,
) -> Lists:
    """Each cheap source of evidence names its best regulators in turn."""
    (genes, regulators), tensor = equations.shape, equations.tensor
    if regulators <= _ALL_UP_TO or genes * regulators <= _FEW_PAIRS:
        return Lists(None, regulators)
    planes = [*together.screening(rows), tensor(direct.plane("response", rows, regulators))]
    if lags:
        planes.append(lags.plane("lagged", rows))
    claims = [plane.abs() for plane in planes]
    if hints is not None:
        claims.append(tensor(hints[rows].toarray()) * (1 + claims[0].sigmoid()))
    return Lists(in_turn(claims, equations.allowed(rows), SCREENED).sort().values, regulators)


def in_turn(claims: list[Tensor], allowed: Tensor, length: int) -> Tensor:
    """[rows, length]: the columns whose best rank under any claim is lowest. A claim of zero names none.

    The first claim orders those of equal rank, and fills the list.
    """
    leading = claims[0].masked_fill(~allowed, -torch.inf)
    turn = torch.full_like(leading, length).masked_fill_(~allowed, 2 * length)
    ranks = torch.arange(length).to(leading).expand(len(leading), -1)
    for claim in (leading, *((claim * allowed) for claim in claims[1:])):
        values, columns = claim.topk(length)
        named = values.isfinite() & (values != 0)
        turn.scatter_reduce_(1, columns, torch.where(named, ranks, 2 * length), "amin")
    return (turn - 0.3 * torch.atan(leading / 10)).topk(length, largest=False).indices
