"""The spike-and-slab posterior of the weights, by approximate message passing (AMP).

    y_i = c_i + H a_i + noise,    a_ij = 0, or with prior probability π_ij a draw from the slab.

Messages pass in the eigenbasis of HHᵀ, where correlated regulators do not upset them: AMP with a unitary
transformation (Guo and Xi 2015). A round costs a few matrix products for all targets together. Between rounds the
hyperparameters are learned from all targets (empirical Bayes): the slab's variance and its share of activation, the
density of edges, how widely each perturbed regulator acts, and the common b.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from rids_torch.features.regression.candidate_lists import CandidateLists
from rids_torch.features.regression.eigenbasis import Basis, Design, DesignBuilder
from rids_torch.features.regression.expectation_propagation import (
    LEADING_DIRECTIONS,
    LeadingRegression,
    expectation_propagation,
)
from rids_torch.features.regression.spike_and_slab import SpikeAndSlab, inclusion_probability
from rids_torch.nn.loss import weighted
from rids_torch.nn.optimizer import ProximalAdam

# Rules of thumb.
ROUNDS = 30
_LEARNING = range(3, 20)  # the rounds in which b moves: once the messages have formed, and until they must settle
_BASIS_ROUNDS = 5  # b moves too little in so many rounds to turn the eigenvectors, which are costly
_DAMPING = 0.4  # the share of its last value that a message keeps
_MAX_SLAB_VARIANCE = 0.1  # as a share of the typical target's variance
_MIN_NOISE = 1e-4  # likewise: the model is never exact
_INITIAL_DEGREE, _MAX_DEGREE = 3, 12  # regulators per gene, under the prior
_B_STEP, _B_SHRINKAGE = 0.15, 0.4  # the common log b's learning rate, and the weight of its squared drift
_TEMPERATURE = 0.3  # of a target's variance: the extra noise that expectation propagation starts with
_IMPUTED_VARIANCE = 10  # times the variance of a prediction, where it replaces a sample that is left out


class Block:
    """The state of message passing for one chunk of targets.

    Args:
        observed: [targets, samples], scaled so that the typical target has unit norm about its mean.
        known: [targets, samples], false for the samples that a target leaves out.
        sample_weights: [samples].
        lists: the regulators that each target is regressed on.
        mask: [targets, list], true where an edge is allowed.
        logit_offset: [targets, list], added to the prior log odds.

    Attributes:
        log_bayes_factor: [targets, list], of each edge given all the others, once finished.
        effect: [targets, list], the posterior mean of each weight on the unscaled h.
        degree: [targets, 1], the expected number of regulators.
    """

    def __init__(
        self,
        observed: Tensor,
        known: Tensor,
        sample_weights: Tensor,
        lists: CandidateLists,
        mask: Tensor,
        logit_offset: Tensor,
    ) -> None:
        self.known, self.sample_weights, self.lists = known, sample_weights, lists
        self.observed = self._weighted(observed, slice(None))
        self.mask, self.logit_offset = mask, logit_offset
        self.count = known.sum(1, keepdim=True).clamp(min=1)
        self.complete, self.incomplete = known.all(1).nonzero()[:, 0], (~known).any(1).nonzero()[:, 0]
        self.sum_of_squares = self.observed.square().sum(1, keepdim=True)
        self.noise = (self.sum_of_squares / 2 + _MIN_NOISE) / self.count
        self.mean, self.damped_mean, self.variance, self.effect = (torch.zeros_like(logit_offset) for _ in range(4))
        self.degree = torch.zeros_like(self.noise)
        self.basis: Basis | None = None  # the one that ``rotated`` and ``scaled_residual`` are in

    def update(self, design: Design, prior: SpikeAndSlab, number: int, rounds: int = ROUNDS) -> Tensor:
        """Run round ``number``, and return the sufficient statistics that ``run_message_passing`` unpacks."""
        lists, logits = self.lists, prior.logits(self.lists) + self.logit_offset
        if number == 0:
            self.variance = logits.sigmoid() * self.mask * (prior.slab_variance * self.sum_of_squares.clamp(max=1))
        self._rotate_to(design.basis)
        fitted, fitted_variance = lists.matmul(self.mean, design.rotated), lists.matmul(self.variance, design.squares)
        residual, outside_basis = self._residual(design, fitted)
        inverse_variance = (fitted_variance + self.noise).reciprocal_()
        newest = residual.addcmul_(fitted_variance, self.scaled_residual).mul_(inverse_variance)
        self.scaled_residual.lerp_(newest, 1 - _DAMPING if number else 1.0)
        # The Gaussian likelihood of each weight, with all the others integrated out.
        precision, precision_mean = (
            lists.sampled_matmul(inverse_variance, design.squares),
            lists.sampled_matmul(self.scaled_residual, design.rotated),
        )
        precision_mean.addcmul_(self.damped_mean.lerp_(self.mean, 1 - _DAMPING), precision)
        b_gradients = [
            (self.scaled_residual * lists.matmul(self.mean, of_rotated)).sum()
            - (inverse_variance * lists.matmul(self.variance, of_squares)).sum()
            for of_rotated, of_squares in design.derivatives
        ]

        log_bayes_factor, slab_mean, slab_square, positive = prior.posterior(precision, precision_mean)
        probability = inclusion_probability(logits, log_bayes_factor, self.mask)
        mean, square = slab_mean.mul_(probability), slab_square.mul_(probability)
        self.mean.lerp_(mean, 1 - _DAMPING)
        self.variance.lerp_(torch.addcmul(square, mean, mean, value=-1).clamp_(min=0), 1 - _DAMPING)
        self._learn_noise(newest, inverse_variance, outside_basis)
        if (averaged := number - rounds // 2 + 1) > 0:  # messages can oscillate; their mean does not
            self.effect.lerp_(self.mean / design.scale, 1 / averaged)
            self.degree.lerp_(probability.sum(1, keepdim=True), 1 / averaged)
        sums = torch.stack([positive.mul_(probability).sum(), square.sum(), *b_gradients])
        return torch.cat([lists.sum_by_regulator(probability), sums])

    def finish(self, design: Design, prior: SpikeAndSlab) -> None:
        """Set ``log_bayes_factor`` by expectation propagation, and free the messages."""
        lists, leading_design = self.lists, design.rotated[:, -LEADING_DIRECTIONS:].contiguous()
        minor = torch.ones_like(design.rotated[0])
        minor[-LEADING_DIRECTIONS:] = 0
        fitted, fitted_variance = lists.matmul(self.mean, design.rotated), lists.matmul(self.variance, design.squares)
        inverse_variance = minor / (fitted_variance + self.noise)
        precision = lists.sampled_matmul(inverse_variance, design.squares)
        precision_mean = lists.sampled_matmul(self.scaled_residual * minor, design.rotated).addcmul_(
            self.damped_mean, precision
        )
        observed = (self._residual(design, fitted)[0] + fitted)[:, -LEADING_DIRECTIONS:]
        temperature = _TEMPERATURE * self.sum_of_squares / self.count
        leading = LeadingRegression(
            leading_design, lists, observed, self._leading_noise(design), temperature, precision, precision_mean
        )
        self.log_bayes_factor = expectation_propagation(
            leading, prior, prior.logits(self.lists) + self.logit_offset, self.mask
        )
        # For a few targets the messages overshoot. Their weights are scaled down by the least-squares factor.
        fit = self._weighted(design.product(lists, self.effect * design.scale) / self.sample_weights, slice(None))
        best_scale = (fit * self.observed).sum(1) / fit.square().sum(1).clamp(min=1e-30)
        self.effect *= best_scale.clamp(1e-3, 1)[:, None]
        del (
            self.mean,
            self.damped_mean,
            self.variance,
            self.logit_offset,
            self.scaled_residual,
            self.observed,
            self.known,
            self.rotated,
        )
        self.basis = None

    def _weighted(self, values: Tensor, targets: Tensor | slice) -> Tensor:
        """Centre and weigh the ``values`` of some targets, over the samples that each of them knows."""
        return weighted(values, self.known[targets] * self.sample_weights, centre=True)

    def _rotate_to(self, basis: Basis) -> None:
        """Restate the messages in ``basis``. The incomplete targets' residuals are rotated anew in each round."""
        if basis is self.basis:
            return
        self.rotated: Tensor = basis.rotate(self.observed[self.complete])
        if self.basis is None:
            self.scaled_residual: Tensor = self.rotated.new_zeros(len(self.observed), self.rotated.shape[1])
        else:
            self.scaled_residual = basis.rotate(self.scaled_residual @ self.basis.vectors.T)
        outside_basis = self.sum_of_squares[self.complete] - self.rotated.square().sum(1, keepdim=True)
        self.basis, self.outside_basis = basis, torch.zeros_like(self.noise).index_put_((self.complete,), outside_basis)

    def _residual(self, design: Design, fitted: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residual in the basis, and its sum of squares outside the basis, [targets, 1]."""
        incomplete = self.incomplete
        if not len(incomplete):
            return self.rotated - fitted, self.outside_basis
        fit = design.product(self.lists.subset(incomplete), self.mean[incomplete], fitted[incomplete])
        exact = self.observed[incomplete] - self._weighted(fit.div_(self.sample_weights), incomplete)
        rotated = design.basis.rotate(exact)
        outside_basis = exact.square().sum(1, keepdim=True) - rotated.square().sum(1, keepdim=True)
        residual = fitted.neg().index_add_(0, self.complete, self.rotated).index_put_((incomplete,), rotated)
        return residual, self.outside_basis.index_put((incomplete,), outside_basis)

    def _learn_noise(self, scaled_residual: Tensor, inverse_variance: Tensor, outside_basis: Tensor) -> None:
        """Update each target's noise variance, by the ratio of its observed to its expected squared residuals."""
        observed_square, expected_square = (
            scaled_residual.square().sum(1, keepdim=True),
            inverse_variance.sum(1, keepdim=True),
        )
        # No weight reaches these directions. A truncated basis has too many coordinates, and this takes them off.
        if left_out := self.observed.shape[1] - scaled_residual.shape[1]:
            observed_square, expected_square = (
                observed_square + outside_basis.clamp(min=0) / self.noise.square(),
                expected_square + left_out / self.noise,
            )
        self.noise *= (observed_square / expected_square).sqrt()
        self.noise.clamp_(_MIN_NOISE / self.count, (self.sum_of_squares + _MIN_NOISE) / self.count)

    def _leading_noise(self, design: Design) -> Tensor:
        """Return the noise covariance in the leading directions, [targets, directions, directions].

        A sample that is left out is imputed by its prediction, with a large variance.
        """
        basis, incomplete = design.basis.vectors[:, -LEADING_DIRECTIONS:], self.incomplete
        noise = self.noise[:, :, None] * torch.diag(torch.ones_like(basis[0]))
        if not len(incomplete):
            return noise
        left_out = (~self.known & self.known.any(1, keepdim=True))[incomplete]  # a target without data has no edge
        samples = left_out.any(0).nonzero()[:, 0]
        squares = (design.columns(samples) / self.sample_weights[samples]).square_().contiguous()
        fitted_variance = self.lists.subset(incomplete).matmul(self.variance[incomplete], squares)
        imputed_variance = _IMPUTED_VARIANCE * (fitted_variance + self.noise[incomplete]) * left_out[:, samples]
        outer = (basis[samples, :, None] * basis[samples, None]).flatten(1)
        return noise.index_add_(0, incomplete, (imputed_variance @ outer).view(-1, *noise.shape[1:]))


SumOverBlocks = Callable[[Callable[[Block], Tensor]], Tensor]
"""Calls a function on every block, on whichever rank it is, and sums the results."""


@torch.no_grad()
def run_message_passing(
    sum_over_blocks: SumOverBlocks,
    build_design: DesignBuilder,
    log_b: Tensor,
    *,
    learns_b: bool,
    rounds: int = ROUNDS,
    hubs: Tensor,
    targets: int,
    nonnegative: bool,
) -> SpikeAndSlab:
    """Run all rounds on every block, and return the hyperparameters that were learned.

    Args:
        sum_over_blocks: is called once in each of the ``rounds``, and once more to finish the blocks.
        build_design: gives H for a value of log b.
        log_b: [1, shape parameters], the starting value.
        learns_b: whether b is learned.
        hubs: [regulators], true for those whose rate is learned separately. Only a perturbation can distinguish a hub
            from a gene that merely follows one.
        targets: how many there are in all blocks.
        nonnegative: whether all edges activate.
    """
    regulators = len(hubs)
    density = min(_INITIAL_DEGREE / regulators, 0.2)
    rate = log_b.new_full((regulators,), density)
    prior = SpikeAndSlab(rate, _MAX_SLAB_VARIANCE, 0.999 if nonnegative else 0.5, log_b.clone())
    optimizer = ProximalAdam([prior.log_b], betas=(0.5, 0.9), eps=1e-3)
    design = build_design(prior.log_b, None, learning=learns_b)
    for number in range(rounds):
        learning = learns_b and number in _LEARNING
        if learns_b and _LEARNING.start < number <= _LEARNING.stop:
            design = build_design(prior.log_b, design.basis if number % _BASIS_ROUNDS else None, learning=learning)
        in_use = design if learning else design._replace(derivatives=[])
        sums = sum_over_blocks(partial(Block.update, design=in_use, prior=prior, number=number, rounds=rounds)).to(
            log_b
        )
        counts, totals, b_gradient = sums.split([regulators, 2, len(in_use.derivatives)])
        edges, (positive, square) = float(counts.sum()), totals.tolist()
        prior.slab_variance = min(_MAX_SLAB_VARIANCE, (square + 1e-3) / (edges + 1e-2))
        prior.activating = 0.999 if nonnegative else min(0.999, (positive + 1) / (edges + 2))
        if number > 3:
            density = min(_MAX_DEGREE / regulators, 0.5, (edges + 1) / (targets * regulators))
        prior.rate = _rates(counts, hubs, targets, density)
        if learning:
            prior.log_b.grad = 2 * _B_SHRINKAGE * (prior.log_b - log_b) - b_gradient / targets
            optimizer.param_groups[0]["lr"] = _B_STEP * min(1, 3 - 4.2 * number / rounds)
            optimizer.step()
            prior.log_b.clamp_(log_b - 1.5, log_b + 0.5)

    def finish(block: Block) -> Tensor:
        block.finish(design, prior)
        return block.degree.sum()

    sum_over_blocks(finish)
    return prior


def _rates(counts: Tensor, hubs: Tensor, targets: int, density: float) -> Tensor:
    """Shrink each hub's share of targets toward the common density, the more the less overdispersed the counts are."""
    if not hubs.any():
        return torch.full_like(counts, density)
    hub_counts = counts[hubs]
    overdispersion = (hub_counts.var(correction=0) - hub_counts.mean()).clamp(min=0) / hub_counts.mean().square().clamp(
        min=1e-6
    )
    # A gamma-Poisson prior by moments, as if one more hub had been seen, a mean away from the mean.
    strength = (len(hub_counts) + 1) / (len(hub_counts) * overdispersion + 1)
    return torch.where(hubs, (counts + strength) / (targets + strength / density), density).clamp(1e-6, 0.9)
