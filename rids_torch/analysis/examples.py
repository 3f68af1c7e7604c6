"""A study's steady states as examples for a training script, with the error of a prediction and of simple rules."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from rids_torch.analysis.baselines import ridge
from rids_torch.analysis.indirect import LARGE_Z
from rids_torch.analysis.model import FittedModel
from rids_torch.compat import public
from rids_torch.data.dataset import Dataset
from rids_torch.errors import InputError
from rids_torch.stats import mean, signal_share
from rids_torch.training.scaled_data import ScaledData, scale_values
from rids_torch.wording import examples


@public
class Examples(TensorDataset):
    """The steady states of a study, as a data set for a ``DataLoader``. ``Result.examples`` makes one.

    An item is a sample's ``clamps``, ``contexts``, ``levels`` and ``weights``, all on the CPU.

    Args:
        model: the fit whose scale and contexts are used.
        scaled: the study on that scale.
        data: the study as it was read.

    Attributes:
        clamps: [samples, genes], the level at which a perturbed gene is held; NaN where the gene is free.
        contexts: [samples], the index of each sample's context among a model's ``controls``.
        levels: [samples, genes], the control of the context plus the sample's change from its own batch's controls.
        weights: [samples, genes], what multiplies each residual; zero where the gene is perturbed or was not measured.

    Example:
        >>> loader = torch.utils.data.DataLoader(result.examples(study.expression), batch_size=4)
        >>> [tuple(tensor.shape) for tensor in next(iter(loader))]
        [(4, 12), (4,), (4, 12), (4, 12)]
    """

    def __init__(self, model: FittedModel, scaled: ScaledData, data: Dataset) -> None:
        steady = ~data.timed & ~data.disturbed
        if not (steady & ~data.controls).any():
            raise InputError("the study has no perturbed sample at a steady state; Result.tensors gives time courses")
        contexts = _context_indices(model, data)
        levels = _without_batch_shifts(model, scaled, data, contexts)
        clamps = _clamps(model, scaled, levels, contexts)
        weights = np.where(scaled.known, np.sqrt(scaled.precision)[:, None], 0)
        self.clamps, self.levels, self.weights = (
            model.tensor(each[steady]).cpu() for each in (clamps, levels, weights)
        )
        self.contexts = torch.from_numpy(contexts[steady])
        super().__init__(self.clamps, self.contexts, self.levels, self.weights)

        self._units, self._is_counts = model.units, data.scale == "counts"
        self._controls = model.measured_controls[contexts[steady]]
        self._conditions = [condition for condition, kept in zip(data.conditions, steady, strict=True) if kept]
        self._perturbed = ~data.controls[steady]
        self._scored = scaled.known[steady] & self._perturbed[:, None]

    def errors(self, predicted: Tensor) -> Tensor:
        """Score a prediction of these samples.

        Args:
            predicted: [samples, genes], on the network's scale.

        Returns:
            Each perturbed sample's mean squared error, over its genes that are measured and free. It is in the
            input's units, but for counts in log₂(1 + count), so that the few most abundant genes do not decide it.

        Example:
            >>> examples = result.examples(study.expression)
            >>> examples.errors(examples.levels).tolist()
            [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
        """
        if predicted.shape != self.levels.shape:
            raise InputError(f"the prediction has shape {tuple(predicted.shape)}, not {tuple(self.levels.shape)}")
        return torch.from_numpy(self._errors(self._changes(predicted)))

    def baselines(self, train: Examples) -> dict[str, float]:
        """Score three simple rules on these samples, by the mean of their ``errors``.

        Args:
            train: what the rules learn from. It must come from the same result.

        Returns:
            The errors of ``ridge``, a ridge regression on what was perturbed; ``mean``, the mean response; and
            ``no_change``. The regression chooses its penalty, and whether to use the doses, by leaving one sample out.
            If ``train`` has each perturbation only once, that cannot work, and it is given the choice that scores best
            on these samples.

        Example:
            >>> train, test = map(result.examples, rt.split(rt.read(study.expression)))
            >>> list(test.baselines(train))
            ['ridge', 'mean', 'no_change']
        """
        if train._units is not self._units:
            raise InputError("these examples and the training ones are on two scales; take both from one result")
        rows = train._perturbed
        changes = np.where(train._scored, train._changes(train.levels), 0)[rows]
        designs = [(seen[rows], new) for seen, new in zip(train._designs(train), self._designs(train), strict=True)]
        indicators, _ = designs[0]
        in_hindsight = None if (indicators.sum(0) > 1).any() else lambda changes: self._errors(changes).mean()
        predictions = {
            "ridge": ridge(designs, changes, in_hindsight),
            "mean": np.nan_to_num(mean(np.where(train._scored[rows], changes, np.nan), np.ones(len(changes)))),
            "no_change": np.zeros(1),
        }
        return {name: float(self._errors(predicted).mean()) for name, predicted in predictions.items()}

    def _changes(self, levels: Tensor) -> np.ndarray:
        """Convert levels to changes from the control, in the units of ``errors``."""
        values, controls = map(self._units.to_value, (levels.detach().cpu().double().numpy(), self._controls))
        return np.log2((1 + values) / (1 + controls)) if self._is_counts else values - controls

    def _errors(self, changes: np.ndarray) -> np.ndarray:
        squares, rows = np.square(changes - self._changes(self.levels)), self._scored.any(1)
        return squares[rows].mean(1, where=self._scored[rows])

    def _designs(self, train: Examples) -> list[np.ndarray]:
        """Return two sets of features: whether each of ``train``'s perturbations was made, and how far.

        Each has those columns once for all contexts and, if there are several, once more for each.
        """
        made = sorted({each for condition in train._conditions for each in condition})
        column_of = {each: column for column, each in enumerate(made)}
        indicators = np.zeros((len(self), len(made)))
        for row, condition in zip(indicators, self._conditions, strict=True):
            row[[column_of[each] for each in condition if each in column_of]] = 1
        seen, moved = (np.nan_to_num(each.clamps.numpy() - each._controls) for each in (train, self))
        genes = seen.any(0)
        doses = moved[:, genes] / np.abs(seen[:, genes]).max(0)
        contexts = train.contexts.unique().tolist()
        if len(contexts) == 1:
            return [indicators, doses]
        masks = [np.ones((len(self), 1), bool), *((self.contexts.numpy() == each)[:, None] for each in contexts)]
        return [np.hstack([np.where(mask, design, 0) for mask in masks]) for design in (indicators, doses)]


def _context_indices(model: FittedModel, data: Dataset) -> np.ndarray:
    names = list(data.sheet["context"])
    if model.contexts == ("",):
        return np.zeros(len(names), np.int64)
    if unknown := sorted(set(names) - set(model.contexts)):
        raise InputError(f"the fit has the contexts {examples(model.contexts)}, and none called {unknown[0]!r}")
    return np.array([model.contexts.index(name) for name in names], np.int64)


def _without_batch_shifts(model: FittedModel, scaled: ScaledData, data: Dataset, contexts: np.ndarray) -> np.ndarray:
    """Shift each batch so that its controls lie on the fit's control. One without any is shifted as its context is."""
    levels, batches = scale_values(data, scaled), np.array(data.batches)
    shifted, controls = levels.copy(), data.controls & ~data.timed
    for batch in np.unique(batches):
        rows = batches == batch
        context = contexts[rows][0]
        reference = controls & (rows if (controls & rows).any() else contexts == context)
        if reference.any():
            shifted[rows] += model.measured_controls[context] - levels[reference].mean(0)
    knocked_out = scaled.perturbed & (levels == 0)
    return np.where(knocked_out, 0, shifted)


def _clamps(model: FittedModel, scaled: ScaledData, levels: np.ndarray, contexts: np.ndarray) -> np.ndarray:
    """Hold each perturbed gene where the fit's study left it, unless the sample's own level is clearly another."""
    clamps = np.where(scaled.perturbed, levels.clip(min=0), np.nan)
    if model.doses is None:
        return clamps
    usual = model.doses.set_index(["gene", "mode", "dose", "context"])["level"].to_dict()
    for sample, condition in enumerate(scaled.conditions):
        for each in condition:
            gene = scaled.index[each.gene]
            level = usual.get((gene, each.mode, each.dose, contexts[sample]), clamps[sample, gene])
            departure = clamps[sample, gene] - level
            z = departure * np.sqrt(scaled.precision[sample] / 2) / model.noise[gene]
            clamps[sample, gene] = level + signal_share(z, LARGE_Z) * departure
    return clamps
