"""Put the sources of evidence together, for a short list of candidates a gene."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.features.coexpression import Covariation
from rids_torch.features.lagged_regression import PLANES, Lags
from rids_torch.features.perturbation_response import PerturbationResponse
from rids_torch.features.regression.fit import Regression
from rids_torch.features.screening import SCREENED, in_turn
from rids_torch.runtime.chunks import ByChunk
from rids_torch.training.equations import Equations

Planes = dict[str, Tensor]

LENGTHS = (32, SCREENED)  # of a list: no gene has more regulators than the first; a panel of the second stays whole
_PAIRS = 200_000  # in all lists together, as far as the lengths allow; the judge needs about 1 kB for each
_VOTES = 6  # regulators of a gene whose activity it helps to tell
_CLEAR = 3  # times a regulator's typical response, from which a gene counts as one of its responders
_SPREAD = ("response", "correlation", "partial", "whitened", "lagged")


class Shortlist(NamedTuple):
    """``candidates``, ``allowed`` and the planes are as in ``EdgeFeatures``.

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


def list_length(genes: int, regulators: int) -> int:
    return min(regulators, max(LENGTHS[0], min(LENGTHS[1], _PAIRS // genes)))


def shortlist(
    equations: Equations,
    direct: PerturbationResponse,
    regression: Regression,
    together: Covariation,
    lags: Lags | None,
    chunks: ByChunk,
) -> Shortlist:
    """Each source of evidence names its best regulators in turn, until the list is full."""
    genes, regulators = equations.shape
    length = list_length(genes, regulators)
    tensor = equations.tensor
    usual_response = tensor(direct.usual(regulators))
    activity_size = equations.inputs.std(0, correction=0) * len(equations.inputs) ** 0.5

    def votes(chunk: int, rows: slice) -> Planes:
        block = regression.blocks[chunk]
        response = block.lists.pick(tensor(direct.plane("response", rows, regulators)) / usual_response)
        responds = block.lists.pick(tensor(direct.evidence(rows, regulators)))
        log_odds = block.log_odds(regression.prior) + responds + block.evidence
        responders = response.sign() * ((response.abs() - _CLEAR).clamp(0, _CLEAR) / _CLEAR)
        found: Planes = {}
        for name, vote in (("like_responders", responders), ("like_targets", block.effect.sign() * log_odds.sigmoid())):
            vote = vote * block.mask
            places = vote.abs().topk(min(_VOTES, regulators)).indices
            found |= {name: vote.gather(1, places), f"{name}.columns": block.lists.named(places)}
        return found

    voted = _joined(chunks.each(votes), equations)
    resembling = {n: together.resemblance(voted[f"{n}.columns"], voted[n]) for n in ("like_responders", "like_targets")}

    def choose(chunk: int, rows: slice) -> Planes:
        block, allowed = regression.blocks[chunk], equations.allowed(rows)
        lists = block.lists
        found: Planes = {}
        wide = {name: tensor(direct.plane(name, rows, regulators)) for name in direct.planes}
        wide |= together.planes(rows) | {name: plane(rows) for name, plane in resembling.items()}
        wide |= lags.planes(rows) if lags else dict.fromkeys(PLANES, torch.zeros_like(wide["response"]))
        for name in _SPREAD:
            squares = (wide[name] * allowed).square_()
            found |= {f"target.{name}": squares.sum(1), f"source.{name}": squares.sum(0, keepdim=True)}

        signed = {name: lists.pick(plane) for name, plane in wide.items()}
        signed["weight"] = 10 * block.effect * lists.pick(activity_size) / block.energy.sqrt().clamp(min=1e-6)
        unsigned = {"regression": block.evidence, "responds": lists.pick(tensor(direct.evidence(rows, regulators)))}
        unsigned["prior"] = torch.zeros_like(block.evidence) if block.hint is None else block.hint
        claims = [block.log_odds(regression.prior) + unsigned["responds"] + block.evidence]
        claims += [signed[name].abs() for name in ("response", "whitened", "partial", "like_targets", "lagged")]
        places = in_turn([*claims, unsigned["prior"] * (1 + claims[0].sigmoid())], block.mask, length)
        planes = {f"signed.{n}": p for n, p in signed.items()} | {f"unsigned.{n}": p for n, p in unsigned.items()}
        planes |= {"allowed": block.mask, "effect": regression.effect(chunk)}
        found |= {name: plane.gather(1, places) for name, plane in planes.items()}
        return found | {"candidates": lists.named(places), "target.degree": block.degree[:, 0]}

    chosen = _joined(chunks.each(choose), equations)
    signed, unsigned, by_target, by_source = (_under(chosen, key) for key in ("signed", "unsigned", "target", "source"))
    for name in _SPREAD:
        by_target[name] = (by_target[name] / max(1, len(direct.columns) if name == "response" else regulators)).sqrt()
        by_source[name] = (by_source[name].sum(0) / genes).sqrt()
    return Shortlist(chosen["candidates"], chosen["allowed"], signed, unsigned, by_target, by_source, chosen["effect"])


def _joined(parts: list[Planes], equations: Equations) -> Planes:
    return {name: torch.cat([part.pop(name) for part in parts]).to(equations.inputs.device) for name in list(parts[0])}


def _under(planes: Planes, prefix: str) -> Planes:
    return {name.partition(".")[2]: plane for name, plane in planes.items() if name.startswith(f"{prefix}.")}
