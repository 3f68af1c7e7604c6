"""A fitted network, with the summaries of its study that predictions and suggestions need."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.data.scaling import Units
from rids_torch.errors import InputError
from rids_torch.nn.indirect import IndirectEffects
from rids_torch.nn.model import Model
from rids_torch.nn.network import Network
from rids_torch.stats import signal_share
from rids_torch.training.scaled_data import ScaledData
from rids_torch.wording import examples

NOTICEABLE = 2.5  # the z-score from which a change counts as a response; a rule of thumb
# Headroom × noise. It gives a twentieth of the range at usual noise; tried on simulated, DREAM4's and CellBox's pairs.
_HEADROOM_SCALE = 0.003


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A fitted network, with its gene names, its units and the responses to single perturbations.

    Levels are on the network's scale, and every array's last axis lists ``genes``. A run saves each array under the
    name of its field.

    Attributes:
        genes: the measured genes, then the perturbed ones that were not measured.
        measured: the number of measured genes.
        units: converts between the network's scale and the input's units.
        control: the unperturbed levels.
        noise: the standard deviation of one sample.
        perturbed: true for the genes that some sample perturbs.
        single_genes: [singles], the index of the gene of each single-gene perturbation.
        single_changes: [singles, genes], the change from the control, the perturbed gene's included.
        single_errors: [singles], the standard error of those changes, in units of ``noise``.
        anchored: whether predictions add to each equation its residual under the single perturbations.
            That suits a network that was only trained gene by gene.
        edge_posterior: for the edges that have a weight or may be real, the source, target, weight on h,
            probability (the column ``chance``) and variance. None where edges have no probabilities.
        screen: whether the study is a screen of cells, in which a bare name means what was done to that gene.
        indirect: what the network misses. The paper's method and the runs of earlier releases lack this and the rest,
            and add back the residuals of the single perturbations instead.
        doses, contexts, context_controls: as ``Experiments`` has them.
        control_mean: the plain mean of the control samples. Without replicates, ``control`` also draws on the others.
        tried_pairs: the indices of each two genes that the study perturbed together, ascending.
        context: the index of the context that ``control`` belongs to, once ``within`` has chosen it.
    """

    network: Network
    genes: tuple[str, ...]
    measured: int
    units: Units
    control: np.ndarray
    noise: np.ndarray
    perturbed: np.ndarray
    single_genes: np.ndarray
    single_changes: np.ndarray
    single_errors: np.ndarray
    anchored: bool = True
    edge_posterior: pd.DataFrame | None = None
    screen: bool = False
    indirect: IndirectEffects | None = None
    doses: pd.DataFrame | None = None
    contexts: tuple[str, ...] = ("",)
    context_controls: np.ndarray | None = None
    control_mean: np.ndarray | None = None
    tried_pairs: tuple[tuple[int, ...], ...] = ()
    context: int = 0

    @property
    def controls(self) -> np.ndarray:
        """The unperturbed levels, [contexts, genes]."""
        return self.control[None] if self.context_controls is None else self.context_controls

    @property
    def measured_controls(self) -> np.ndarray:
        """What the control samples showed, [contexts, genes]. A new study's controls stand for these levels."""
        return self.controls if len(self.contexts) > 1 or self.control_mean is None else self.control_mean[None]

    @property
    def module(self) -> Model:
        """The module that predicts, around this very network.

        It caps the genes softly above their highest measured level, since promoters saturate. The noisier the gene, the
        lower the cap: its highest measurement then already lies above any level that it reached. The paper's method and
        the runs of format 1 have no cap.
        """
        headroom = None if self.edge_posterior is None else self.tensor(_HEADROOM_SCALE / self.noise)
        return Model(self.network, self.tensor(self.controls), self.indirect, headroom, self._doubt())

    def _doubt(self) -> Tensor | None:
        """Return one less each edge's probability where its regulator was never perturbed, shaped like A."""
        if self.edge_posterior is None or self.perturbed[self.edge_posterior["source"]].all():
            return None
        network, edges = self.network, self.edge_posterior[~self.perturbed[self.edge_posterior["source"]]]
        target, slot = network.mask.nonzero(as_tuple=True)
        source = network.regulators[network.columns.expand_as(network.mask)[target, slot]]
        doubts = pd.Series(1 - edges["chance"].to_numpy(), edges["target"] * len(self.genes) + edges["source"])
        of_allowed = doubts.reindex((target * len(self.genes) + source).cpu().numpy(), fill_value=0)
        return torch.zeros_like(network.A).index_put((target, slot), self.tensor(of_allowed.to_numpy()))

    @torch.no_grad()
    def control_offset(self) -> Tensor:
        """Return what must be added to the basal rates for the control to be an exact steady state, [genes]."""
        control = self.tensor(self.control)
        return control - self.network(control)

    def within(self, context: str) -> FittedModel:
        """Return the model of one context, which starts from that context's control."""
        if context not in self.contexts:
            known = f"it has {examples(self.contexts, 8)}" if any(self.contexts) else "it was fitted without any"
            raise InputError(f"the run has no context {context!r}; {known}")
        index = self.contexts.index(context)
        return replace(self, control=self.controls[index], context=index)

    @property
    def single_z_scores(self) -> np.ndarray:
        """``single_changes`` in standard errors."""
        return self.single_changes / (self.single_errors[:, None] * self.noise)

    @cached_property
    def shrunk_changes(self) -> np.ndarray:
        """``single_changes``, shrunk toward zero where noise could explain them. The perturbed gene's is not shrunk."""
        factor = signal_share(self.single_z_scores, NOTICEABLE)
        factor[np.arange(len(factor)), self.single_genes] = 1
        return self.single_changes * factor

    def tensor(self, values: np.ndarray) -> Tensor:
        """Convert an array to a tensor of the network's dtype, on its device."""
        return torch.tensor(values).to(self.network.A)


def fitted_model(network: Network, scaled: ScaledData, *, anchored: bool) -> FittedModel:
    """Bundle a trained network with the summaries of its study.

    This sets each unmeasured gene's basal rate to its control level, 1, since no data determine it.
    """
    network.basal_rate.data[scaled.measured :] = 1
    contrasts, index = scaled.contrasts, scaled.index
    singles = [row for row, condition in enumerate(contrasts.conditions) if len(condition) == 1]
    genes = np.array([index[contrasts.conditions[row][0].gene] for row in singles], dtype=np.int64)
    changes = contrasts.change[singles].astype(np.float32, copy=False)
    changes[np.isnan(changes)] = 0
    errors = contrasts.error[singles]
    members = defaultdict(list)
    for sample, condition in enumerate(scaled.conditions):
        members[condition].append(sample)
    for single, (change, row, gene) in enumerate(zip(changes, singles, genes, strict=True)):
        samples = members[contrasts.conditions[row]]
        change[gene] = scaled.levels[samples, gene].mean() - contrasts.control[gene]
        # A test must allow that a response of all genes is a bad sample. A prediction does better with the plain error.
        errors[single] = min(errors[single], np.sqrt(2 / scaled.precision[samples].sum()))
    steady_controls = [sample for sample in members[()] if not scaled.timed[sample] and not scaled.disturbed[sample]]
    return FittedModel(
        network=network,
        genes=scaled.genes,
        measured=scaled.measured,
        units=scaled.units,
        control=contrasts.control,
        noise=contrasts.noise,
        perturbed=scaled.perturbed.sum(0) > 0,
        single_genes=genes,
        single_changes=changes,
        single_errors=errors,
        anchored=anchored,
        screen=scaled.screen,
        control_mean=scaled.levels[steady_controls].mean(0, float) if steady_controls else None,
        tried_pairs=tuple(
            tuple(sorted(index[gene] for gene, _ in pair)) for pair in contrasts.conditions if len(pair) == 2
        ),
    )
