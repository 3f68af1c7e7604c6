"""The term for indirect effects, as a module. ``analysis/indirect.py`` learns it in closed form."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from rids_torch.compat import public
from rids_torch.nn.network import mirrored

# These were chosen on the real and simulated pairs of docs/reference/accuracy.md.
_SMOOTH = 2.0  # the variance of the smooth part, against 1 for a typical gene's own response
_WIDTH = 4.0  # the squared distance over which the smooth part fades, in typical responses
_FULL_DOSE = 0.25  # of its control level, the change from which a gene that was never tried counts as fully perturbed
_TINY = 1e-6  # keeps that share finite for a gene whose control level is zero


class DoseSteps(nn.Module):
    """The stretches between a gene's measured doses, each of which adds a response of its own.

    Args:
        genes, sizes: [steps], the perturbed gene, and the root of the step's share of that gene's largest dose.
        starts, ends: [contexts, steps], the gene's change from the control at either end.
    """

    def __init__(self, genes: Tensor, sizes: Tensor, starts: Tensor, ends: Tensor) -> None:
        super().__init__()
        self.genes, self.sizes, self.starts, self.ends = map(nn.Buffer, (genes, sizes, starts, ends))

    def taken(self, moved: Tensor, context: Tensor) -> Tensor:
        """Return how much of each step is taken, [batch, steps], from the clamped genes' changes, [batch, genes]."""
        length = (self.ends - self.starts)[context]
        share = (moved[:, self.genes] - self.starts[context]) / torch.where(length == 0, 1.0, length)
        return share.clamp(0, 1) * self.sizes

    def forward(self, moved: Tensor, context: Tensor) -> Tensor:
        """Return [batch, features]: how far anything is perturbed, then the steps; and those again for each context."""
        taken = self.taken(moved, context)
        common = torch.cat([taken.square().sum(1, keepdim=True).clamp(max=1), taken], dim=1)
        if len(self.starts) == 1:
            return common
        of_contexts = [torch.where(context[:, None] == each, common, 0.0) for each in range(len(self.starts))]
        return torch.cat([common, *of_contexts], dim=1)

    def beyond(self, moved: Tensor, context: Tensor) -> Tensor:
        """Return how far each change goes past the measured doses. It is zero in a direction that was never tried."""
        taken = self.taken(moved, context)
        covered = taken / self.sizes * (self.ends - self.starts)[context]
        reached = torch.zeros_like(moved).index_add(1, self.genes, covered)
        return torch.where(reached != 0, moved - reached, 0.0)

    def untried(self, moved: Tensor, control: Tensor, context: Tensor) -> Tensor:
        """Count the genes that each row moves as no experiment did, [batch, 1]. One that hardly moves counts less."""
        was_tried = torch.zeros_like(moved).index_add(1, self.genes, self.taken(moved, context)) > 0
        share = (moved.abs() / (_FULL_DOSE * control + _TINY)).clamp(max=1)
        return share.masked_fill(was_tried, 0).sum(1, keepdim=True)


def smooth_kernel(dose: Tensor, places: Tensor, anchors: Tensor) -> Tensor:
    """Return [batch, anchors]. It fades to zero with the ``dose`` [batch, 1], so that the control stays as it is."""
    squared_distances = places.square().sum(1, keepdim=True) - 2 * places @ anchors.T + anchors.square().sum(1)
    return dose * _SMOOTH * torch.exp(-squared_distances / _WIDTH)


@public
class IndirectEffects(nn.Module):
    """What a sparse network misses, since most of a real response passes through genes that no study can name.

    It is the mean of a Gaussian process over the perturbations' doses. Its features are the steps between each gene's
    measured doses. A fit makes one, which is the ``indirect`` of ``Result.to_model()``.

    Args:
        steps: the module that turns doses into features.
        **tensors: the attributes below, and the buffers that give the term's uncertainty.

    Attributes:
        trust: [1], a parameter: the weight of the network's changes. It is mirrored into the range from 0 to 1, as a
            larger one would let A evade its penalty.
        weights: [features, genes], a parameter: the part that adds up over the perturbed genes.
        duals: [experiments, genes], a parameter: the smooth part, by which combinations depart from addition.
        mean_response: [genes], a parameter: what a gene that was never tried starts from.
        unit: [genes], each gene's noise on the network's scale. The three above are in this unit.

    Example:
        >>> [name for name, _ in result.to_model().indirect.named_parameters()]
        ['trust', 'weights', 'duals', 'mean_response']
    """

    trust: Tensor
    weights: Tensor
    duals: Tensor
    mean_response: Tensor
    unit: Tensor
    embedding: Tensor  # [features, directions], where each feature moves the cell
    anchors: Tensor  # [experiments, directions], where the experiments moved it
    prior: Tensor  # [features], each one's relative variance
    information: Tensor  # [features], the precision with which each was measured
    signal: Tensor  # [genes], the variance of a typical feature's response
    noise: Tensor  # [genes], the variance of a sample
    spread: Tensor  # [genes], the variance of the single perturbations' responses about their mean

    def __init__(self, steps: DoseSteps, **tensors: Tensor) -> None:
        super().__init__()
        self.steps = steps
        for name in ("trust", "weights", "duals", "mean_response"):
            self.register_parameter(name, nn.Parameter(tensors[name]))
        for name in ("unit", "embedding", "anchors", "prior", "information", "signal", "noise", "spread"):
            self.register_buffer(name, tensors[name])

    def forward(self, clamp: Tensor, control: Tensor, context: Tensor) -> Tensor:
        """Compute the change that the term adds to each gene.

        Args:
            clamp: [batch, genes], the level at which a gene is held, NaN where it is free.
            control: [batch, genes], the unperturbed levels of each row's context.
            context: [batch], the index of that context.

        Returns:
            [batch, genes], on the network's scale.

        Example:
            >>> model = result.to_model()
            >>> model.indirect(torch.full((1, 12), torch.nan), model.controls, torch.tensor([0])).abs().sum().item()
            0.0
        """
        features, untried = self._features(clamp, control, context)
        dose = features[:, :1]
        additive = features @ self.weights
        smooth = smooth_kernel(dose, features @ self.embedding, self.anchors) @ self.duals
        of_untried = (untried.clamp(max=1) - dose).clamp(min=0) * self.mean_response
        return ((additive + smooth + of_untried) * self.unit).to(clamp)

    def _variance(self, clamp: Tensor, control: Tensor, context: Tensor) -> Tensor:
        """Return the term's variance, taking the features' errors to be independent.

        A gene that was never moved in that direction is as uncertain as the measured ones differ.
        """
        features, untried = self._features(clamp, control, context)
        used = (features != 0).any(0)
        precisions = 1 / (self.prior[used, None] * self.signal) + self.information[used, None] / self.noise
        variance = features[:, used].square() @ (1 / precisions) + untried * self.spread
        return (variance * self.unit.square()).to(clamp)

    def _trusted_clamp(self, clamp: Tensor, control: Tensor, context: Tensor) -> Tensor:
        """Return what the network is given of ``clamp``. A dose beyond those measured counts as far as it is trusted.

        No residual corrects the network out there, and the mRNA that a null allele leaves may not be active at all.
        """
        beyond = self.steps.beyond(self._moved(clamp, control), context.to(self.unit.device))
        return clamp - ((1 - self._bounded_trust()) * beyond).to(clamp)

    def _bounded_trust(self) -> Tensor:
        return mirrored(self.trust, 0, 1)

    def _features(self, clamp: Tensor, control: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        moved, context = self._moved(clamp, control), context.to(self.unit.device)
        return self.steps(moved, context), self.steps.untried(moved, control.to(moved), context)

    def _moved(self, clamp: Tensor, control: Tensor) -> Tensor:
        """Return the clamped genes' changes, where this module is: a fit leaves it on the CPU."""
        return (torch.where(clamp.isnan(), control, clamp) - control).to(self.unit)
