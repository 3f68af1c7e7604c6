"""Choose each gene's final list of candidates, and collect the edge features of those pairs."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.features.coexpression import Profiles
from rids_torch.features.lagged_regression import LAGGED_CHANNELS
from rids_torch.features.perturbation_response import PerturbationResponse
from rids_torch.features.regression.fit import Regression
from rids_torch.features.screening import RMS_CHANNELS, SCREENED_LENGTH, Screened, merge_rankings
from rids_torch.runtime.chunks import ByChunk
from rids_torch.training.equations import Equations

Channels = dict[str, Tensor]

# Rules of thumb.
_MIN_LENGTH = 32  # of a list, as no gene has more regulators; a panel of up to SCREENED_LENGTH stays whole
_PAIRS = 200_000  # in all lists together, as far as their lengths allow; the classifier needs about 1 kB for each
_VOTES = 6  # the regulators whose activity one gene helps to estimate
_RESPONDER_THRESHOLD = 3  # times a regulator's typical response, from which a gene counts as one of its responders


class Shortlist(NamedTuple):
    """The listed pairs and their channels. The first four fields are as in ``EdgeFeatures``.

    Attributes:
        target_sizes, source_sizes: the root mean square of some channels, over all of a gene's or a regulator's pairs
            and not just the listed ones. The first also holds the expected number of regulators.
        effect: [genes, list], the posterior mean of each weight on h.
    """

    candidates: Tensor
    allowed: Tensor
    signed: Channels
    unsigned: Channels
    target_sizes: Channels
    source_sizes: Channels
    effect: Tensor


def list_length(genes: int, regulators: int) -> int:
    """Return how many candidates each gene keeps."""
    return min(regulators, max(_MIN_LENGTH, min(SCREENED_LENGTH, _PAIRS // genes)))


def shortlist(
    equations: Equations,
    responses: PerturbationResponse,
    regression: Regression,
    profiles: Profiles,
    screened: dict[int, Screened],
    chunks: ByChunk,
) -> Shortlist:
    """Add the channels that need the regression, and keep the regulators that rank best by any of the main ones."""
    genes, regulators = equations.shape
    length = list_length(genes, regulators)
    tensor = equations.tensor
    rms_response = tensor(responses.rms_response(regulators))
    activity_norm = equations.inputs.std(0, correction=0) * len(equations.inputs) ** 0.5

    def votes(chunk: int, rows: slice) -> Channels:
        """Find each gene's likeliest regulators, with signed weights, by its responses and by the regression."""
        block = regression.blocks[chunk]
        response = screened[chunk].signed["response"] / block.lists.gather(rms_response)
        responds = tensor(responses.log_bayes_factor(rows, block.lists))
        logits = regression.prior.logits(block.lists) + responds + block.log_bayes_factor
        responders = response.sign() * (
            (response.abs() - _RESPONDER_THRESHOLD).clamp(0, _RESPONDER_THRESHOLD) / _RESPONDER_THRESHOLD
        )
        outputs: Channels = {}
        for name, vote in (("like_responders", responders), ("like_targets", block.effect.sign() * logits.sigmoid())):
            vote = vote * block.mask
            indices = vote.abs().topk(min(_VOTES, regulators)).indices
            outputs |= {name: vote.gather(1, indices), f"{name}.columns": block.lists.to_columns(indices)}
        return outputs

    voted = _concatenate(chunks.each(votes), equations)
    similarities = {
        n: profiles.target_similarity(voted[f"{n}.columns"], voted[n], regulators)
        for n in ("like_responders", "like_targets")
    }

    def choose(chunk: int, rows: slice) -> Channels:
        block, (lists, cheap, squares) = regression.blocks[chunk], screened[chunk]
        signed = {name: channel for name, channel in cheap.items() if name not in LAGGED_CHANNELS}
        signed |= {name: lists.gather(channel(rows)) for name, channel in similarities.items()}
        signed |= cheap  # the lagged channels come after those, as a classifier's inputs may follow this order
        signed["weight"] = 10 * block.effect * lists.gather(activity_norm) / block.sum_of_squares.sqrt().clamp(min=1e-6)
        unsigned = {
            "regression": block.log_bayes_factor,
            "responds": tensor(responses.log_bayes_factor(rows, lists)),
        }
        unsigned["prior"] = torch.zeros_like(block.log_bayes_factor)  # filled in for a classifier of the user's own
        scores = [regression.prior.logits(block.lists) + unsigned["responds"] + block.log_bayes_factor]
        scores += [signed[name].abs() for name in ("response", "whitened", "partial", "like_targets", "lagged")]
        indices = merge_rankings(scores, block.mask, min(length, block.mask.shape[1]))
        channels = {f"signed.{n}": p for n, p in signed.items()} | {f"unsigned.{n}": p for n, p in unsigned.items()}
        channels |= {"allowed": block.mask, "effect": regression.effect(chunk)}
        outputs = squares | {name: channel.gather(1, indices) for name, channel in channels.items()}
        return outputs | {"candidates": lists.to_columns(indices), "target.degree": block.degree[:, 0]}

    chosen = _concatenate(chunks.each(choose), equations)
    signed, unsigned, target_sizes, source_sizes = (
        _with_prefix(chosen, key) for key in ("signed", "unsigned", "target", "source")
    )
    for name in RMS_CHANNELS:
        target_sizes[name] = (
            target_sizes[name] / max(1, len(responses.columns) if name == "response" else regulators)
        ).sqrt()
        source_sizes[name] = (source_sizes[name].sum(0) / genes).sqrt()
    return Shortlist(
        chosen["candidates"], chosen["allowed"], signed, unsigned, target_sizes, source_sizes, chosen["effect"]
    )


def _concatenate(parts: list[Channels], equations: Equations) -> Channels:
    return {name: torch.cat([part.pop(name) for part in parts]).to(equations.inputs.device) for name in list(parts[0])}


def _with_prefix(channels: Channels, prefix: str) -> Channels:
    return {name.partition(".")[2]: channel for name, channel in channels.items() if name.startswith(f"{prefix}.")}
