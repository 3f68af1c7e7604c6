"""How well perturbations that the fit never saw are predicted: a test that needs no gold standard."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rids_torch.analysis.model import FittedModel
from rids_torch.analysis.prediction import clamp_for, settle
from rids_torch.analysis.steady_state_check import describe
from rids_torch.data.dataset import Condition, Dataset
from rids_torch.errors import InputError
from rids_torch.stats import mean
from rids_torch.training.scaled_data import ASSUMED

GENES, COMBINATIONS = "unseen genes", "unseen combinations"
RULES = {"no_change": "no change", "mean_response": "the mean response", "addition": "addition"}
_SHARE = 0.2
_TIE = 0.999  # a model that predicts no change differs from that rule by rounding alone


def choose_held_out(data: Dataset, seed: int) -> list[Condition]:
    """Every condition that holds one of a fifth of the measured genes, and a fifth of the other combinations.

    A combination counts only if each of its genes was also perturbed alone.
    """
    rng = np.random.default_rng(seed)
    conditions = sorted({condition for condition in data.conditions if condition})
    at_rest = sorted({data.conditions[row] for row in np.flatnonzero(~data.timed & ~data.disturbed)})
    alone = {condition[0].gene for condition in at_rest if len(condition) == 1}

    def some(choices: Sequence[Any]) -> list[Any]:
        return [choices[place] for place in rng.permutation(len(choices))[: max(1, round(_SHARE * len(choices)))]]

    genes = set(some(sorted(alone & set(data.genes)))) if len(alone) >= 3 else set()
    unseen = {condition for condition in conditions if any(gene in genes for gene, _ in condition)}
    known = alone - genes
    unseen |= set(some([c for c in at_rest if len(c) > 1 and all(gene in known for gene, _ in c)]))
    if len(conditions) < 3 or not unseen:
        raise InputError(
            "--holdout needs 3 or more perturbations at a steady state, and among them a measured gene or a "
            f"combination of genes that were also tried alone; there are {len(conditions)}, and none could be held out"
        )
    return sorted(unseen)


def held_out_errors(model: FittedModel, data: Dataset, held_out: list[Condition]) -> pd.DataFrame:
    """A row per steady state: its kind, the mean squared error over its free genes, and that of each simple rule.

    All are in the input's units. A prediction that diverged is scored as no change.
    """
    data = data.select(~data.timed & ~data.disturbed)
    held_out = [c for c in held_out if c in data.conditions and all(gene in model.genes for gene, _ in c)]
    genes, values = model.measured, _without_batches(data)
    means = {c: mean(values, np.array([other == c for other in data.conditions]) * 1.0) for c in set(data.conditions)}
    control = model.units.to_value(model.control)[:genes]
    responses = {c: np.nan_to_num(level - control) for c, level in sorted(means.items()) if c and c not in held_out}

    clamp = np.array([_clamp(model, data, condition) for condition in held_out])
    rest = settle(model, clamp)
    predicted = model.units.to_value(rest.x.cpu().double().numpy())[:, :genes]
    predicted[rest.diverged.cpu().numpy()] = control
    guesses = {
        "error": predicted,
        "no_change": control,
        "mean_response": control + np.mean([*responses.values()] or [0 * control], axis=0),
        "addition": control + np.array([_added(condition, responses, genes) for condition in held_out]),
    }
    observed = np.where(np.isnan(clamp[:, :genes]), np.array([means[condition] for condition in held_out]), np.nan)
    lowest = -np.inf if model.units.logarithmic else 0
    errors = {name: mean((guess.clip(min=lowest) - observed).T ** 2, np.ones(genes)) for name, guess in guesses.items()}
    about = {"condition": map(describe, held_out), "kind": [_kind(model, own) for own in clamp]}
    return pd.DataFrame(about | errors | {"settled": rest.settled.cpu().numpy()})


def _without_batches(data: Dataset) -> np.ndarray:
    """The values, less how far the controls of each one's batch lie from the study's."""
    batches, values = np.array(data.batches), data.values.copy()
    overall = mean(data.values, data.controls * 1.0)
    for batch in set(batches[data.controls]):
        own = mean(data.values, (data.controls & (batches == batch)) * 1.0)
        values[batches == batch] -= np.nan_to_num(own - overall)
    return values


def _clamp(model: FittedModel, data: Dataset, condition: Condition) -> np.ndarray:
    measured = mean(data.values, np.array([other == condition for other in data.conditions]) * 1.0)
    seen = model.units.to_level(np.pad(measured, (0, len(model.genes) - model.measured), constant_values=np.nan))
    clamp = np.full(len(model.genes), np.nan)
    for gene, mode in condition:
        place = model.genes.index(gene)
        assumed = mode == "knockout" or np.isnan(seen[place])
        clamp[place] = ASSUMED[mode] * model.control[place] if assumed else max(seen[place], 0)
    return clamp


def _added(condition: Condition, responses: dict[Condition, np.ndarray], genes: int) -> np.ndarray:
    return sum((responses[(single,)] for single in condition if (single,) in responses), np.zeros(genes))


def _kind(model: FittedModel, clamp: np.ndarray) -> str | None:
    """None for one gene that was perturbed, whose response is known."""
    held = ~np.isnan(clamp)
    if not model.perturbed[held].all():
        return GENES
    return COMBINATIONS if held.sum() > 1 else None


def by_kind(errors: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """For ``run.json``: each kind's mean errors, and the best rule that the model fails to beat, if any."""
    found = {}
    for kind, own in errors.dropna().groupby("kind"):
        means = {name: float(own[name].mean()) for name in ("error", *RULES)}
        best = min(RULES, key=means.__getitem__)
        loses = means["error"] >= _TIE * means[best]
        found[str(kind)] = {"conditions": len(own), **means, "loses_to": best if loses else None}
    return found


def compare_with_baselines(errors: dict[str, Any]) -> str:
    """One entry of ``by_kind``, in words."""
    rules = ", ".join(f"{errors[name]:.3g} for {rule}" for name, rule in RULES.items())
    return f"{errors['error']:.3g}, against {rules}"


def holdout_warnings(model: FittedModel, holdout: dict[str, Any] | None, labels: Sequence[str]) -> list[str]:
    """A sentence for each kind of label that a simple rule predicted as well, when some like it were held out."""
    kinds = {_kind(model, clamp_for(model, label)) for label in labels}
    return [
        f"on {kind} held out of your study, the model did no better than {RULES[own['loses_to']]} (mean squared error "
        f"{own['error']:.3g} against {own[own['loses_to']]:.3g}); do not trust it here"
        for kind, own in (holdout or {}).get("kinds", {}).items()
        if kind in kinds and own["loses_to"]
    ]
