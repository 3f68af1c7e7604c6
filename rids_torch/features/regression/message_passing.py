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
from functools import partial

import torch
from torch import Tensor

from rids_torch.features.regression.candidate_lists import Lists
from rids_torch.features.regression.eigenbasis import Design, Designer
from rids_torch.features.regression.expectation_propagation import DIRECTIONS, Leading, propagate
from rids_torch.features.regression.spike_and_slab import Prior, chance_of
from rids_torch.nn.loss import weighted
from rids_torch.nn.optimizer import ProximalAdam

ROUNDS = 30
PASSES = ROUNDS + 1  # over the blocks; the last finishes them
_LEARNING = range(3, 20)  # the rounds in which b moves: once the messages have formed, and until they must settle
_BASIS_LASTS = 5  # rounds; b moves too little in them to turn the eigenvectors, which are costly
_KEPT = 0.4  # the share of the last round's message that a round keeps
_WIDEST_SLAB = 0.1  # as a share of the typical target's variance
_LEAST_NOISE = 1e-4  # likewise: the model is never exact
_FIRST_DEGREE, _HIGHEST_DEGREE = 3, 12  # regulators a gene, under the prior
_FIRST_TRUST, _TRUST_RANGE = 2.0, (0.5, 5.0)
_B_STEP, _B_PULL = 0.15, 0.4  # the common log b's step, and the pull toward where it started
_HEAT = 0.3  # of a target's variance: the extra noise that propagation starts with
_STAND_IN = 10  # times the variance of a prediction, where it stands in for a sample


class Block:
    """The messages of some targets.

    Args:
        observed: [targets, samples], scaled so that the typical target has unit norm about its mean.
        weights: [targets, samples].
        lists: the regulators that each target is regressed on.
        mask: [targets, list].
        tilt: [targets, list], added to the prior log odds.
        hint: [targets, list], from 0 to 1: what the user knew beforehand.

    Attributes:
        evidence: [targets, list], the log Bayes factor of each edge given all the others, once finished.
        effect: [targets, list], the posterior mean of each weight on the unscaled h.
        degree: [targets, 1], the expected number of regulators.
    """

    def __init__(
        self, observed: Tensor, weights: Tensor, lists: Lists, mask: Tensor, tilt: Tensor, hint: Tensor | None
    ) -> None:
        self.observed, self.weights, self.lists = weighted(observed, weights, centre=True), weights, lists
        self.mask, self.tilt, self.hint = mask, tilt, hint
        self.count = (weights > 0).sum(1, keepdim=True).clamp(min=1)
        self.gaps = (weights == 0).any(1).nonzero()[:, 0]  # the targets that leave a sample out
        self.energy = self.observed.square().sum(1, keepdim=True)
        self.noise = (self.energy / 2 + _LEAST_NOISE) / self.count
        self.mean, self.centre, self.variance, self.effect = (torch.zeros_like(tilt) for _ in range(4))
        self.degree = torch.zeros_like(self.noise)
        self.basis: Tensor | None = None  # the one that ``turned`` and ``pull`` are in

    def log_odds(self, prior: Prior) -> Tensor:
        """[targets, list], under the prior alone."""
        return prior.log_odds(self.lists, self.hint)

    def update(self, design: Design, prior: Prior, number: int) -> Tensor:
        """One round. Gives the sums over the targets that ``infer`` unpacks."""
        lists, log_odds = self.lists, self.log_odds(prior) + self.tilt
        if number == 0:
            self.variance = log_odds.sigmoid() * self.mask * (prior.slab * self.energy.clamp(max=1))
        self._turn_to(design.basis)
        explained, doubt = lists.times(self.mean, design.rotated), lists.times(self.variance, design.squares)
        residual, beyond = self._residual(design, explained)
        precision = (doubt + self.noise).reciprocal_()
        newest = residual.addcmul_(doubt, self.pull).mul_(precision)
        self.pull.lerp_(newest, 1 - _KEPT if number else 1.0)
        # What the data say of each weight, with all the others integrated out: a precision and its product with a mean.
        sureness, push = lists.against(precision, design.squares), lists.against(self.pull, design.rotated)
        push.addcmul_(self.centre.lerp_(self.mean, 1 - _KEPT), sureness)
        slopes = [
            (self.pull * lists.times(self.mean, slope)).sum() - (precision * lists.times(self.variance, bend)).sum()
            for slope, bend in design.slopes
        ]

        evidence, first, second, positive = prior.weigh(sureness, push)
        chance = chance_of(log_odds, evidence, self.mask)
        mean, square = first.mul_(chance), second.mul_(chance)
        self.mean.lerp_(mean, 1 - _KEPT)
        self.variance.lerp_(torch.addcmul(square, mean, mean, value=-1).clamp_(min=0), 1 - _KEPT)
        self._learn_noise(newest, precision, beyond)
        if (averaged := number - ROUNDS // 2 + 1) > 0:  # messages can circle the answer; their mean does not
            self.effect.lerp_(self.mean / design.scale, 1 / averaged)
            self.degree.lerp_(chance.sum(1, keepdim=True), 1 / averaged)
        found = expected = chance.new_zeros(())
        if self.hint is not None:
            found, expected = ((self.hint * p).sum() for p in (chance, self.log_odds(prior).sigmoid()))
        sums = torch.stack([positive.mul_(chance).sum(), square.sum(), found, expected, *slopes])
        return torch.cat([lists.by_regulator(chance), sums])

    def finish(self, design: Design, prior: Prior) -> None:
        """Set ``evidence``, and let the messages go."""
        lists, top = self.lists, design.rotated[:, -DIRECTIONS:].contiguous()
        others = torch.ones_like(design.basis[0])
        others[-DIRECTIONS:] = 0
        explained, doubt = lists.times(self.mean, design.rotated), lists.times(self.variance, design.squares)
        precision = others / (doubt + self.noise)
        sureness = lists.against(precision, design.squares)
        push = lists.against(self.pull * others, design.rotated).addcmul_(self.centre, sureness)
        observed = (self._residual(design, explained)[0] + explained)[:, -DIRECTIONS:]
        heat = _HEAT * self.energy / self.count
        leading = Leading(top, lists, observed, self._leading_noise(design), heat, sureness, push)
        self.evidence = propagate(leading, prior, self.log_odds(prior) + self.tilt, self.mask)
        # In the odd row the messages overshoot. Its weights are then cut back to the length that fits best.
        fit = weighted(lists.times(self.effect * design.scale, design.features), self.weights, centre=True)
        along = (fit * self.observed).sum(1) / fit.square().sum(1).clamp(min=1e-30)
        self.effect *= along.clamp(1e-3, 1)[:, None]
        del self.mean, self.centre, self.variance, self.tilt, self.pull, self.observed, self.weights, self.turned
        self.basis = None

    def _turn_to(self, basis: Tensor) -> None:
        if basis is self.basis:
            return
        self.turned: Tensor = self.observed @ basis
        self.pull: Tensor = torch.zeros_like(self.turned) if self.basis is None else self.pull @ self.basis.T @ basis
        self.basis, self.beyond = basis, self.energy - self.turned.square().sum(1, keepdim=True)

    def _residual(self, design: Design, explained: Tensor) -> tuple[Tensor, Tensor]:
        """In the basis; and [targets, 1], its sum of squares in the directions that the basis leaves out."""
        residual, gaps = self.turned - explained, self.gaps
        if not len(gaps):
            return residual, self.beyond
        fit = self.lists.some(gaps).times(self.mean[gaps], design.features)
        own = self.observed[gaps] - weighted(fit, self.weights[gaps], centre=True)
        turned = own @ design.basis
        beyond = own.square().sum(1, keepdim=True) - turned.square().sum(1, keepdim=True)
        return residual.index_copy_(0, gaps, turned), self.beyond.index_copy(0, gaps, beyond)

    def _learn_noise(self, pull: Tensor, precision: Tensor, beyond: Tensor) -> None:
        seen, expected = pull.square().sum(1, keepdim=True), precision.sum(1, keepdim=True)
        if left_out := self.observed.shape[1] - pull.shape[1]:  # no weight reaches these directions
            seen, expected = seen + beyond.clamp(min=0) / self.noise.square(), expected + left_out / self.noise
        self.noise *= (seen / expected).sqrt()
        self.noise.clamp_(_LEAST_NOISE / self.count, (self.energy + _LEAST_NOISE) / self.count)

    def _leading_noise(self, design: Design) -> Tensor:
        """[targets, directions, directions]. A sample that is left out stands in as its prediction, in wide doubt."""
        basis, gaps = design.basis[:, -DIRECTIONS:], self.gaps
        noise = self.noise[:, :, None] * torch.diag(torch.ones_like(basis[0]))
        if not len(gaps):
            return noise
        doubt = self.lists.some(gaps).times(self.variance[gaps], design.features.square()) + self.noise[gaps]
        unknown = _STAND_IN * doubt * (self.weights[gaps] == 0)
        outer = (basis[:, :, None] * basis[:, None]).flatten(1)
        return noise.index_add_(0, gaps, (unknown @ outer).view(-1, *noise.shape[1:]))


Total = Callable[[Callable[[Block], Tensor]], Tensor]
"""Calls a function on every block, wherever it lives, and sums what it gives."""


@torch.no_grad()
def infer(
    total: Total, designer: Designer, log_b: Tensor, *, learns_b: bool, hubs: Tensor, targets: int, nonnegative: bool
) -> Prior:
    """Run every block to its end, and give the prior that was learned.

    Args:
        total: reaches the blocks, once for each of ``PASSES``.
        designer: gives H for a value of log b.
        log_b: [1, shape parameters], where to start.
        learns_b: whether it moves from there.
        hubs: [regulators], true for those that get a rate of their own. Only a perturbation can tell a hub from a
            gene that merely follows one.
        targets: how many there are in all blocks.
        nonnegative: whether all edges activate.
    """
    regulators = len(hubs)
    density = min(_FIRST_DEGREE / regulators, 0.2)
    rate = log_b.new_full((regulators,), density)
    prior = Prior(rate, _WIDEST_SLAB, 0.999 if nonnegative else 0.5, log_b.clone(), _FIRST_TRUST)
    optimizer = ProximalAdam([prior.log_b], betas=(0.5, 0.9), eps=1e-3)
    design = designer(prior.log_b, None, learning=learns_b)
    for number in range(ROUNDS):
        learning = learns_b and number in _LEARNING
        if learns_b and _LEARNING.start < number <= _LEARNING.stop:
            design = designer(prior.log_b, design.basis if number % _BASIS_LASTS else None, learning=learning)
        in_use = design if learning else design._replace(slopes=[])
        sums = total(partial(Block.update, design=in_use, prior=prior, number=number)).to(log_b)
        counts, others, slope = sums.split([regulators, 4, len(in_use.slopes)])
        edges, (positive, square, found, expected) = float(counts.sum()), others.tolist()
        prior.slab = min(_WIDEST_SLAB, (square + 1e-3) / (edges + 1e-2))
        prior.activating = 0.999 if nonnegative else min(0.999, (positive + 1) / (edges + 2))
        if number > 3:
            density = min(_HIGHEST_DEGREE / regulators, 0.5, (edges + 1) / (targets * regulators))
            trust = prior.trust + math.log((found + 1) / (expected + 1))
            prior.trust = min(max(trust, _TRUST_RANGE[0]), _TRUST_RANGE[1])
        prior.rate = _rates(counts, hubs, targets, density)
        if learning:
            prior.log_b.grad = 2 * _B_PULL * (prior.log_b - log_b) - slope / targets
            optimizer.param_groups[0]["lr"] = _B_STEP * min(1, 3 - 4.2 * number / ROUNDS)
            optimizer.step()
            prior.log_b.clamp_(log_b - 1.5, log_b + 0.5)

    def finish(block: Block) -> Tensor:
        block.finish(design, prior)
        return block.degree.sum()

    total(finish)
    return prior


def _rates(counts: Tensor, hubs: Tensor, targets: int, density: float) -> Tensor:
    """Draw each hub's count toward the common density: the harder, the less the counts differ by more than chance."""
    if not hubs.any():
        return torch.full_like(counts, density)
    own = counts[hubs]
    excess = (own.var(correction=0) - own.mean()).clamp(min=0) / own.mean().square().clamp(min=1e-6)
    strength = (len(own) + 1) / (len(own) * excess + 1)  # as if one more hub had been seen, a mean away from the mean
    return torch.where(hubs, (counts + strength) / (targets + strength / density), density).clamp(1e-6, 0.9)
