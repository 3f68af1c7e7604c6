"""The spike-and-slab posterior of the weights, by approximate message passing.

    y_i = c_i + H a_i + noise,    a_ij = 0, or with prior probability π_ij a draw from the slab.

Messages pass in the eigenbasis of HHᵀ, where correlated regulators do not upset them. A round costs a few matrix
products for all targets together. Between rounds the prior is learned from all targets: the slab's width and its
lean toward activation, the density of edges, how widely each perturbed regulator acts, how far the user's prior edges
can be trusted, and the common b.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.evidence.propagation import DIRECTIONS, Leading, propagate
from rids_torch.evidence.slab import Prior, chance_of
from rids_torch.model.loss import weighted
from rids_torch.solvers.optimizer import ProximalAdam

ROUNDS = 30
_LEARNING = range(3, 20)  # the rounds in which b moves: once the messages have formed, and until they must settle
_BASIS_LASTS = 5  # rounds; b moves too little in them to turn the eigenvectors, which are costly
_KEPT = 0.4  # the share of the last round's message that a round keeps
_WIDEST_SLAB = 0.1  # as a share of the typical target's variance
_LEAST_NOISE = 1e-4  # likewise: the model is never exact
_FIRST_DEGREE, _HIGHEST_DEGREE = 3, 12  # regulators a gene, under the prior
_FIRST_TRUST, _TRUST_RANGE = 2.0, (0.5, 5.0)
_B_STEP, _B_PULL = 0.15, 0.4  # the common log b's step, and the pull toward where it started


class Design(NamedTuple):
    """H as [samples, regulators], the eigenbasis U of HHᵀ (leading last), UᵀH with its gradient, and H's divisor."""

    features: Tensor
    basis: Tensor
    rotated: Tensor
    scale: float


class Block:
    """The messages of some targets.

    Args:
        observed: [targets, samples], scaled so that the typical target has unit norm about its mean.
        weights: [targets, samples].
        mask: [targets, regulators].
        tilt: [targets, regulators], added to the prior log odds.
        hint: [targets, regulators], from 0 to 1: what the user knew beforehand.

    Attributes:
        evidence: [targets, regulators], the log Bayes factor of each edge given all the others, once finished.
        effect: [targets, regulators], the posterior mean of each weight on the unscaled h.
        degree: [targets, 1], the expected number of regulators.
    """

    def __init__(self, observed: Tensor, weights: Tensor, mask: Tensor, tilt: Tensor, hint: Tensor | None) -> None:
        self.observed, self.weights, self.mask, self.tilt, self.hint = observed, weights, mask, tilt, hint
        self.count = (weights > 0).sum(1, keepdim=True).clamp(min=1)
        self.energy = weighted(observed, weights, centre=True).square().sum(1, keepdim=True)
        self.noise = (self.energy / 2 + _LEAST_NOISE) / self.count
        self.mean, self.centre, self.variance = (torch.zeros_like(tilt) for _ in range(3))
        self.effect = torch.zeros_like(tilt)
        self.degree, self.pull = torch.zeros_like(self.noise), torch.zeros_like(observed)

    def update(self, design: Design, prior: Prior, number: int) -> Tensor:
        """One round. Gives the sums over the targets that ``infer`` unpacks."""
        rotated, log_odds = design.rotated.detach(), prior.log_odds(self.hint) + self.tilt
        if number == 0:
            self.variance = log_odds.sigmoid() * self.mask * (prior.slab * self.energy.clamp(max=1))
        squares, fresh = rotated.square(), 1 - _KEPT if number else 1.0
        residual = self._residual(design) @ design.basis
        doubt, last = self.variance @ squares.T, self.pull @ design.basis
        precision = (doubt + self.noise).reciprocal()
        newest = (residual + doubt * last) * precision
        pull = last.lerp(newest, fresh)
        self.pull = pull @ design.basis.T
        self.centre.lerp_(self.mean, 1 - _KEPT)
        # What the data say of each weight, with all the others integrated out: a precision and its product with a mean.
        sureness = precision @ squares
        push = torch.addmm(self.centre * sureness, pull, rotated)
        slope = torch.zeros_like(prior.log_b)
        if design.rotated.requires_grad:
            gradient = pull.T @ self.mean - (precision.T @ self.variance) * rotated
            (slope,) = torch.autograd.grad(design.rotated, prior.log_b, gradient, retain_graph=True)

        evidence, first, second, positive = prior.weigh(sureness, push)
        chance = chance_of(log_odds, evidence, self.mask)
        mean, square = first.mul_(chance), second.mul_(chance)
        self.mean.lerp_(mean, 1 - _KEPT)
        self.variance.lerp_(torch.addcmul(square, mean, mean, value=-1).clamp_(min=0), 1 - _KEPT)
        self.noise *= (newest.square().sum(1, keepdim=True) / precision.sum(1, keepdim=True)).sqrt()
        self.noise.clamp_(_LEAST_NOISE / self.count, (self.energy + _LEAST_NOISE) / self.count)
        if (averaged := number - ROUNDS // 2 + 1) > 0:  # messages can circle the answer; their mean does not
            self.effect.lerp_(self.mean / design.scale, 1 / averaged)
            self.degree.lerp_(chance.sum(1, keepdim=True), 1 / averaged)
        found = expected = chance.new_zeros(())
        if self.hint is not None:
            found, expected = ((self.hint * p).sum() for p in (chance, prior.log_odds(self.hint).sigmoid()))
        sums = torch.stack([positive.mul_(chance).sum(), square.sum(), found, expected])
        return torch.cat([chance.sum(0), sums, slope[0]])

    def finish(self, design: Design, prior: Prior) -> None:
        """Set ``evidence``, and let the messages go."""
        top, rest = design.rotated[-DIRECTIONS:], design.rotated[:-DIRECTIONS]
        basis = design.basis[:, -DIRECTIONS:]
        sureness = (self.variance @ rest.square().T + self.noise).reciprocal() @ rest.square()
        push = torch.addmm(self.centre * sureness, self.pull @ design.basis[:, :-DIRECTIONS], rest)
        # A sample that is left out stands in as its prediction, with much more than that prediction's variance.
        unknown = (self.weights == 0) * (self.variance @ design.features.square().T + self.noise) * 10
        noise = ((unknown + self.noise) @ (basis[:, :, None] * basis[:, None]).flatten(1)).view(-1, len(top), len(top))
        observed = self._residual(design) @ basis + self.mean @ top.T
        leading = Leading(top, observed, noise, 0.3 * self.energy / self.count, sureness, push)
        self.evidence = propagate(leading, prior, prior.log_odds(self.hint) + self.tilt, self.mask)
        # In the odd row the messages overshoot. Its weights are then cut back to the length that fits best.
        fit = weighted(self.effect * design.scale @ design.features.T, self.weights, centre=True)
        along = (fit * self.observed * self.weights).sum(1) / fit.square().sum(1).clamp(min=1e-30)
        self.effect *= along.clamp(1e-3, 1)[:, None]
        del self.mean, self.centre, self.variance, self.tilt, self.pull, self.observed, self.weights

    def _residual(self, design: Design) -> Tensor:
        return weighted(torch.addmm(self.observed, self.mean, design.features.T, alpha=-1), self.weights, centre=True)


def infer(
    blocks: list[Block],
    design: Callable[[Tensor, Tensor | None], Design],
    log_b: Tensor,
    *,
    hubs: Tensor,
    targets: int,
    nonnegative: bool,
    total: Callable[[list[Tensor], int], Tensor],
    tick: Callable[[], object],
) -> Prior:
    """Run every block to its end, and give the prior that was learned.

    Args:
        blocks: the ones that this process holds.
        design: from log b, and an earlier basis that will still do.
        log_b: [1, shape parameters], where to start; it is learned if it requires a gradient.
        hubs: [regulators], true for those that get a rate of their own. Only a perturbation can tell a hub from a
            gene that merely follows one.
        targets: how many there are in all processes.
        nonnegative: whether all edges activate.
        total: sums tensors of the given length over the blocks of all processes.
        tick: called after each round.
    """
    regulators, start = len(hubs), log_b.detach().clone()
    density = min(_FIRST_DEGREE / regulators, 0.2)
    rate = start.new_full((regulators,), density)
    prior = Prior(rate, _WIDEST_SLAB, 0.999 if nonnegative else 0.5, start.clone(), _FIRST_TRUST)
    optimizer = ProximalAdam([prior.log_b], betas=(0.5, 0.9), eps=1e-3)
    current = design(prior.log_b, None)
    for number in range(ROUNDS):
        prior.log_b.requires_grad_(log_b.requires_grad and number in _LEARNING)
        if log_b.requires_grad and _LEARNING.start <= number <= _LEARNING.stop:
            with torch.enable_grad():
                current = design(prior.log_b, current.basis if number % _BASIS_LASTS else None)
        with torch.no_grad():
            sums = total([block.update(current, prior, number) for block in blocks], regulators + 4 + start.numel())
            counts, others, slope = sums.to(start).split([regulators, 4, start.numel()])
            edges, (positive, square, found, expected) = float(counts.sum()), others.tolist()
            prior.slab = min(_WIDEST_SLAB, (square + 1e-3) / (edges + 1e-2))
            prior.activating = 0.999 if nonnegative else min(0.999, (positive + 1) / (edges + 2))
            if number > 3:
                density = min(_HIGHEST_DEGREE / regulators, 0.5, (edges + 1) / (targets * regulators))
                trust = prior.trust + math.log((found + 1) / (expected + 1))
                prior.trust = min(max(trust, _TRUST_RANGE[0]), _TRUST_RANGE[1])
            prior.rate = _rates(counts, hubs, targets, density)
            if prior.log_b.requires_grad:
                prior.log_b.grad = 2 * _B_PULL * (prior.log_b - start) - slope / targets
                optimizer.param_groups[0]["lr"] = _B_STEP * min(1, 3 - 4.2 * number / ROUNDS)
                optimizer.step()
                prior.log_b.clamp_(start - 1.5, start + 0.5)
        tick()
    with torch.no_grad():
        for block in blocks:
            block.finish(current, prior)
    return prior


def _rates(counts: Tensor, hubs: Tensor, targets: int, density: float) -> Tensor:
    """Draw each hub's count toward the common density: the harder, the less the counts differ by more than chance."""
    if not hubs.any():
        return torch.full_like(counts, density)
    own = counts[hubs]
    excess = (own.var(correction=0) - own.mean()).clamp(min=0) / own.mean().square().clamp(min=1e-6)
    strength = (len(own) + 1) / (len(own) * excess + 1)  # as if one more hub had been seen, a mean away from the mean
    return torch.where(hubs, (counts + strength) / (targets + strength / density), density).clamp(1e-6, 0.9)


def rotate(
    features: Tensor, undenoised: Tensor, weights: Tensor, tie_break: Tensor, basis: Tensor | None = None
) -> Design:
    """Centre and scale ``features`` [samples, regulators] under sample ``weights``; find a ``basis`` if need be.

    The scale gives ``undenoised`` columns of unit norm on average. ``tie_break`` [samples] picks one basis among
    equal eigenvalues, so that the order of genes and samples does not.
    """
    like = features
    features, undenoised, weights = (t.cpu().double() for t in (features, undenoised, weights))
    scale = weighted(undenoised.T, weights, centre=True).square().sum(1).mean().clamp(min=1e-24).sqrt()
    centred = weighted(features.T, weights, centre=True).T / scale
    if basis is None:
        gram = (centred @ centred.T).detach()
        basis = torch.linalg.eigh(gram + torch.diag(tie_break * 1e-5 * gram.diagonal().mean())).eigenvectors
    basis = basis.cpu().double()
    plain = (centred / weights[:, None]).detach()
    return Design(plain.to(like), basis.to(like), (basis.T @ centred).to(like), float(scale.detach()))
