"""Hold-out validation: how well perturbations that the fit never saw are predicted. It needs no gold standard."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rids_torch.analysis.baselines import ridge
from rids_torch.analysis.labels import assumed_level, clamp_for
from rids_torch.analysis.model import FittedModel
from rids_torch.analysis.prediction import predict_steady_states
from rids_torch.analysis.steady_state_check import condition_label
from rids_torch.data.dataset import Dataset
from rids_torch.errors import InputError
from rids_torch.nn.dynamics import SteadyState
from rids_torch.sheet.conditions import PROTEIN_MODES, Condition
from rids_torch.stats import mean

UNSEEN_GENES, UNSEEN_COMBINATIONS = "unseen genes", "unseen combinations"
BASELINES = {
    "no_change": "no change",
    "mean_response": "the mean response",
    "addition": "addition",
    "ridge": "ridge regression",
}
_TEST_FRACTION = 0.2  # the customary size of a test set
_TIE = 0.999  # a model that predicts no change differs from that baseline by rounding alone
_MAX_RIDGE = 2000  # experiments, which take it a few seconds; those of the held-out genes come first


def choose_held_out(data: Dataset, seed: int, *, unmeasured: bool = False) -> list[Condition]:
    """Choose the test set: every condition that perturbs one of a fifth of the genes, and a fifth of the combinations.

    The genes are drawn from those that were perturbed alone. The combinations are drawn from the others, and
    only from those whose genes were each also perturbed alone. Genes that were not measured count only with
    ``unmeasured``, since the paper's method cannot predict them unseen.
    """
    rng = np.random.default_rng(seed)
    conditions = sorted({condition for condition in data.conditions if condition})
    steady_conditions = sorted({data.conditions[row] for row in np.flatnonzero(~data.timed & ~data.disturbed)})
    alone = {condition[0].gene for condition in steady_conditions if len(condition) == 1}

    def sample_fraction(choices: Sequence[Any]) -> list[Any]:
        return [
            choices[index] for index in rng.permutation(len(choices))[: max(1, round(_TEST_FRACTION * len(choices)))]
        ]

    genes = set(sample_fraction(sorted(alone if unmeasured else alone & set(data.genes)))) if len(alone) >= 3 else set()
    unseen = {condition for condition in conditions if any(gene in genes for gene, _ in condition)}
    known = alone - genes
    unseen |= set(sample_fraction([c for c in steady_conditions if len(c) > 1 and all(gene in known for gene, _ in c)]))
    if len(conditions) < 3 or not unseen:
        raise InputError(
            "--holdout needs 3 or more perturbations at a steady state, and among them a measured gene or a "
            f"combination of genes that were also tried alone; there are {len(conditions)}, and none could be held out"
        )
    return sorted(unseen)


def held_out_errors(model: FittedModel, data: Dataset, held_out: list[Condition]) -> pd.DataFrame:
    """Score the predictions of the held-out steady states against the network alone and four baselines.

    Returns a row per condition and context: its kind, the mean squared error over its unperturbed genes, and that of
    each rival. All are in the input's units. A prediction that diverged is scored as no change.
    """
    data = data.select(~data.timed & ~data.disturbed)
    if len(model.contexts) == 1:
        return _errors(model.within(model.contexts[0]), data, held_out)
    tables = []
    for context in model.contexts:
        samples = data.select((data.sheet["context"] == context).to_numpy())
        if set(held_out) & set(samples.conditions):
            table = _errors(model.within(context), samples, held_out)
            tables.append(table.assign(condition=table["condition"] + f" in {context}"))
    return pd.concat(tables, ignore_index=True)


def _errors(model: FittedModel, data: Dataset, held_out: list[Condition]) -> pd.DataFrame:
    held_out = [c for c in held_out if c in data.conditions]
    held_out = [c for c in held_out if model.indirect or all(gene in model.genes for gene, _ in c)]
    genes, values = model.measured, _remove_batch_effects(data)
    means = {c: mean(values, np.array([other == c for other in data.conditions]) * 1.0) for c in set(data.conditions)}
    control = model.units.to_value(model.control)[:genes]
    responses = {c: np.nan_to_num(level - control) for c, level in sorted(means.items()) if c and c not in held_out}

    clamp = np.array([_clamp(model, data, condition) for condition in held_out])
    steady, network = (predict_steady_states(model, clamp, network_only=only) for only in (False, True))
    if model.indirect is not None:  # a gene that was neither measured nor seen has no clamp, and gets the mean response
        mean_response = model.indirect.mean_response.detach().numpy() * model.noise
        unknown = model.tensor(np.where(np.isnan(clamp).all(1, keepdims=True), mean_response, 0))
        steady = steady._replace(x=steady.x + unknown)

    def in_units(state: SteadyState) -> np.ndarray:
        predicted = model.units.to_value(state.x.cpu().double().numpy())[:, :genes]
        return np.where(state.diverged.cpu().numpy()[:, None], control, predicted)

    predictions = {
        "error": in_units(steady),
        "network": in_units(network),
        "no_change": control,
        "mean_response": control + np.mean([*responses.values()] or [0 * control], axis=0),
        "addition": control + np.array([_additive_response(condition, responses, genes) for condition in held_out]),
        "ridge": control + ridge_responses(responses, held_out) if responses else control,
    }
    observed = np.where(np.isnan(clamp[:, :genes]), np.array([means[condition] for condition in held_out]), np.nan)
    lowest = -np.inf if model.units.logarithmic else 0
    errors = {
        name: mean((prediction.clip(min=lowest) - observed).T ** 2, np.ones(genes))
        for name, prediction in predictions.items()
    }
    tried = set(np.array(model.genes)[model.perturbed])
    kinds = [_kind([gene in tried for gene, _ in condition]) for condition in held_out]
    labels = {"condition": map(condition_label, held_out), "kind": kinds}
    return pd.DataFrame(labels | errors | {"settled": steady.settled.cpu().numpy()})


def ridge_responses(responses: dict[Condition, np.ndarray], new: list[Condition]) -> np.ndarray:
    """Predict by ridge regression on the perturbations, with the penalty that leaves one experiment out best."""
    wanted = {each for condition in new for each in condition}
    seen = sorted(responses, key=wanted.isdisjoint)[:_MAX_RIDGE]
    members = (
        pd.Series([*seen, *new]).map(lambda condition: "|".join(map(repr, condition))).str.get_dummies().to_numpy()
    )
    return ridge([(members[: len(seen)], members[len(seen) :])], np.array([responses[each] for each in seen]))


def _remove_batch_effects(data: Dataset) -> np.ndarray:
    """Return the values with batch effects removed, as estimated from each batch's controls."""
    batches, values = np.array(data.batches), data.values.copy()
    overall = mean(data.values, data.controls * 1.0)
    for batch in set(batches[data.controls]):
        in_batch = mean(data.values, (data.controls & (batches == batch)) * 1.0)
        values[batches == batch] -= np.nan_to_num(in_batch - overall)
    return values


def _clamp(model: FittedModel, data: Dataset, condition: Condition) -> np.ndarray:
    """Return a condition's clamp, [genes]: each perturbed gene at its measured level, or else at the assumed one."""
    measured = mean(data.values, np.array([other == condition for other in data.conditions]) * 1.0)
    levels = model.units.to_level(np.pad(measured, (0, len(model.genes) - model.measured), constant_values=np.nan))
    clamp = np.full(len(model.genes), np.nan)
    for gene, mode in (each for each in condition if each.gene in model.genes):
        index = model.genes.index(gene)
        assumed = mode in ("knockout", *PROTEIN_MODES) or np.isnan(levels[index])
        clamp[index] = assumed_level(model, index, mode) if assumed else max(levels[index], 0)
    return clamp


def _additive_response(condition: Condition, responses: dict[Condition, np.ndarray], genes: int) -> np.ndarray:
    """Predict a combination's response as the sum of its genes' single responses."""
    return sum((responses[(single,)] for single in condition if (single,) in responses), np.zeros(genes))


def _kind(tried: Sequence[bool]) -> str | None:
    """Classify a perturbation by whether the study tried each of its genes. None for a single gene that it did."""
    if not all(tried):
        return UNSEEN_GENES
    return UNSEEN_COMBINATIONS if len(tried) > 1 else None


def errors_by_kind(errors: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Return each kind's mean errors, and the best baseline if the model fails to beat it, for ``run.json``."""
    summary = {}
    for kind, scores in errors.dropna().groupby("kind"):
        means = {name: float(scores[name].mean()) for name in ("error", "network", *BASELINES)}
        best = min(BASELINES, key=means.__getitem__)
        loses = means["error"] >= _TIE * means[best]
        summary[str(kind)] = {"conditions": len(scores), **means, "loses_to": best if loses else None}
    return summary


def compare_with_baselines(errors: dict[str, Any]) -> str:
    """Put one entry of ``errors_by_kind`` into words."""
    rivals = {"network": "the network alone"} | BASELINES  # earlier releases recorded fewer
    baselines = ", ".join(f"{errors[name]:.3g} for {rival}" for name, rival in rivals.items() if name in errors)
    return f"{errors['error']:.3g}, against {baselines}"


def holdout_warnings(model: FittedModel, holdout: dict[str, Any] | None, labels: Sequence[str]) -> list[str]:
    """Return a warning for each kind of label among ``labels`` that a baseline predicted as well in the hold-out."""
    kinds = {_kind(list(model.perturbed[~np.isnan(clamp_for(model, label))])) for label in labels}
    return [
        f"on {kind} held out of your study, the model did no better than {BASELINES[scores['loses_to']]} "
        f"(mean squared error {scores['error']:.3g} against {scores[scores['loses_to']]:.3g}); do not trust it here"
        for kind, scores in (holdout or {}).get("kinds", {}).items()
        if kind in kinds and scores["loses_to"]
    ]
