"""Put the sources of evidence together, for a short list of candidates a gene."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.evidence.covariation import Covariation
from rids_torch.evidence.direct import DirectResponse
from rids_torch.evidence.lags import PLANES, Lags
from rids_torch.evidence.regression import Regression
from rids_torch.solvers.equations import Equations

Planes = dict[str, Tensor]
ByChunk = Callable[[Callable[[int, slice], Planes]], list[Planes]]
"""Calls a function with the number and the rows of each chunk of targets, wherever it lives, and lists the results."""

LENGTHS = (32, 100)  # of a list: no gene has more regulators than the first, and a panel of the second is kept whole
_PAIRS = 640_000  # in all lists together, as far as the lengths allow; the judge needs about 1 kB for each
_VOTES = 6  # regulators of a gene whose activity it helps to tell
_CLEAR = 3  # times a regulator's typical response, from which a gene counts as one of its responders
_SPREAD = ("response", "correlation", "partial", "whitened", "lagged")


class Shortlist(NamedTuple):
    """``candidates``, ``allowed`` and the planes are as in ``Evidence``.

    Attributes:
        by_target, by_source: the typical size of some planes, over all of a gene's pairs and not just its list.
        effect: [genes, list], the posterior mean of each weight on h.
    """

    candidates: Tensor
    allowed: Tensor
    signed: Planes
    unsigned: Planes
    by_target: Planes
    by_source: Planes
    effect: Tensor


def shortlist(
    equations: Equations,
    direct: DirectResponse,
    regression: Regression,
    together: Covariation,
    lags: Lags | None,
    by_chunk: ByChunk,
) -> Shortlist:
    """Each source of evidence names its best regulators in turn, until the list is full."""
    genes, regulators = equations.allowed.shape
    length = min(regulators, max(LENGTHS[0], min(LENGTHS[1], _PAIRS // genes)))
    tensor = equations.tensor
    usual_response = tensor(direct.usual(regulators))
    activity_size = equations.inputs.std(0, correction=0) * len(equations.inputs) ** 0.5

    def votes(chunk: int, rows: slice) -> Planes:
        block, response = regression.blocks[chunk], tensor(direct.plane("response", rows, regulators))
        log_odds = regression.prior.log_odds(block.hint) + tensor(direct.evidence(rows, regulators)) + block.evidence
        responders = response.sign() * ((response.abs() / usual_response - _CLEAR).clamp(0, _CLEAR) / _CLEAR)
        found = {}
        for name, vote in (("like_responders", responders), ("like_targets", block.effect.sign() * log_odds.sigmoid())):
            vote = vote * block.mask
            found[f"{name}.columns"] = vote.abs().topk(min(_VOTES, regulators)).indices
            found[name] = vote.gather(1, found[f"{name}.columns"])
        return found

    voted = _joined(by_chunk(votes), equations)
    resembling = {n: together.resemblance(voted[f"{n}.columns"], voted[n]) for n in ("like_responders", "like_targets")}

    def choose(chunk: int, rows: slice) -> Planes:
        block = regression.blocks[chunk]
        signed = {name: tensor(direct.plane(name, rows, regulators)) for name in direct.planes}
        signed |= together.planes(rows) | {name: plane(rows) for name, plane in resembling.items()}
        signed |= lags.planes(rows) if lags else dict.fromkeys(PLANES, torch.zeros_like(block.evidence))
        signed["weight"] = 10 * block.effect * activity_size / block.energy.sqrt().clamp(min=1e-6)
        unsigned = {"regression": block.evidence, "responds": tensor(direct.evidence(rows, regulators))}
        unsigned["prior"] = torch.zeros_like(block.evidence) if block.hint is None else block.hint
        claims = [regression.prior.log_odds(block.hint) + unsigned["responds"] + block.evidence]
        claims += [signed[name].abs() for name in ("response", "whitened", "partial", "like_targets", "lagged")]
        candidates = _in_turn([*claims, unsigned["prior"] * (1 + claims[0].sigmoid())], block.mask, length)
        planes = {f"signed.{n}": p for n, p in signed.items()} | {f"unsigned.{n}": p for n, p in unsigned.items()}
        planes |= {"allowed": block.mask, "effect": regression.effect(chunk)}
        found = {name: plane.gather(1, candidates) for name, plane in planes.items()}
        for name in _SPREAD:
            squares = (signed[name] * block.mask).square()
            found |= {f"target.{name}": squares.sum(1), f"source.{name}": squares.sum(0, keepdim=True)}
        return found | {"candidates": candidates, "target.degree": block.degree[:, 0]}

    chosen = _joined(by_chunk(choose), equations)
    signed, unsigned, by_target, by_source = (_under(chosen, key) for key in ("signed", "unsigned", "target", "source"))
    for name in _SPREAD:
        by_target[name] = (by_target[name] / max(1, len(direct.columns) if name == "response" else regulators)).sqrt()
        by_source[name] = (by_source[name].sum(0) / genes).sqrt()
    return Shortlist(chosen["candidates"], chosen["allowed"], signed, unsigned, by_target, by_source, chosen["effect"])


def _in_turn(claims: list[Tensor], allowed: Tensor, length: int) -> Tensor:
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


def _joined(parts: list[Planes], equations: Equations) -> Planes:
    return {name: torch.cat([part.pop(name) for part in parts]).to(equations.inputs.device) for name in list(parts[0])}


def _under(planes: Planes, prefix: str) -> Planes:
    return {name.partition(".")[2]: plane for name, plane in planes.items() if name.startswith(f"{prefix}.")}
