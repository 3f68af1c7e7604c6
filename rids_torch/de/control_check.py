"""A negative control for the tests: mock comparisons of controls against controls, in which every call is false."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from rids_torch.data.dataset import Dataset
from rids_torch.data.units import merge_samples
from rids_torch.de.design import Design
from rids_torch.de.estimate import estimate_effects
from rids_torch.de.fdr import FDR, q_values
from rids_torch.de.variance_source import zero_controls
from rids_torch.errors import InputError
from rids_torch.sheet.conditions import Condition, Perturbation
from rids_torch.wording import count, examples

FEWEST_CONTROLS = 4  # two against two
_MAX_LABELS = 6
_MAX_PERTURBATIONS = 30  # real perturbations that stay, so that the variance is estimated as in the real test
_ALPHA = 0.05  # the customary level, which the outcome's key names
_TOLERATED_INFLATION = 2  # times as many small p-values as chance gives, since genes move together
_FALSE_ALARM = 0.01  # how often that many may still fail the check
_CALLS_PER_LABEL = 2  # tolerated; false calls come together, since each raises the threshold for the next
_TWO_CLUSTERS = 0.9  # of the variance along an axis; the halves of one normal cloud explain 2 / π
_QQ_POINTS = 200  # enough for a smooth Q–Q plot

ControlCheck = tuple[dict[str, Any], pd.DataFrame]


def check_controls(data: Dataset) -> ControlCheck | None:
    """Give up to half of each batch's controls mock labels, and test those like any perturbation.

    Return the outcome and the points of a Q–Q plot of −log10 p-values, or None if there are too few controls.
    """
    if not data.controls.any():
        return None
    data = _steady_samples(data)
    samples = data.parts or data
    checked = _test_mock_labels(samples, _alternating_labels(samples), np.ones(len(data.genes), bool))
    if checked is None or not checked[0]["passed"]:
        return checked
    # A hidden batch that those labels cut across shows nothing. So look for one in half of the genes, and test it in
    # the other half, which the search cannot bias.
    searched = np.argsort(np.argsort(data.genes)) % 2 == 0
    clustered = _test_mock_labels(samples, _cluster_labels(samples, searched), ~searched)
    return clustered if clustered and not clustered[0]["passed"] else checked


def describe_failure(outcome: dict[str, Any]) -> str:
    """Say what failed a check: the number of false calls, or else the number of small p-values."""
    if outcome.get("too_many", "calls" if outcome["calls"] else None) == "calls":  # release 2 did not record it
        return f"{count(outcome['calls'], 'false call')} in {count(outcome['tests'], 'test')}"
    return f"{outcome['share_below_0.05']:.0%} of p-values below 0.05, where chance gives 5%"


def describe_split(outcome: dict[str, Any]) -> str:
    """Say, as a clause to append, which controls differed most. Older runs did not record it."""
    if "samples" not in outcome:
        return ""
    where = f"in {outcome['context']}, " if outcome["context"] else ""
    return f" ({where}{examples(outcome['samples'], 4)} against {examples(outcome['against'], 4)})"


def _steady_samples(data: Dataset) -> Dataset:
    """Keep the plain steady states. If their controls are too few, add those of each time point as a batch."""
    steady = ~data.timed & ~data.disturbed
    if steady.all():
        return data
    samples = data.parts or data
    if data.times is None or (samples.controls & ~samples.timed).sum() >= FEWEST_CONTROLS:
        return data.as_steady(steady)
    batch_times = [f"{batch}/{time}" for batch, time in zip(data.batches, data.times, strict=True)]
    return data.as_steady(steady | data.controls, batch_times)


def _test_mock_labels(samples: Dataset, mock: dict[int, Condition], genes: np.ndarray) -> ControlCheck | None:
    """Test the ``mock`` labels, and check that the p-values of the marked ``genes`` look null."""
    if not mock:
        return None
    others = set(sorted(set(samples.conditions) - {()})[:_MAX_PERTURBATIONS])
    conditions = tuple(mock.get(sample, condition) for sample, condition in enumerate(samples.conditions))
    kept = np.array([not condition or condition in others for condition in samples.conditions])
    relabelled = replace(samples, design=samples.design.assign(condition=conditions)).select(kept)
    try:
        effects = estimate_effects(relabelled if samples.guides is None else _merge_pseudo_replicates(relabelled))
    except InputError:  # the mock labels happen to coincide with a covariate
        return None
    rows = [row for row, condition in enumerate(effects.conditions) if condition in mock.values()]
    pvalue = effects.pvalue[rows][:, genes]
    ordered = np.sort(pvalue[~np.isnan(pvalue)])
    if not len(ordered):
        return None
    calls, small = int((q_values(pvalue, None) <= FDR).sum()), int((ordered < _ALPHA).sum())
    few_calls = calls <= _CALLS_PER_LABEL * (1 + len(pvalue))
    few_small = special.bdtrc(small - 1, len(ordered), _TOLERATED_INFLATION * _ALPHA) > _FALSE_ALARM
    outcome = {
        "comparisons": len(pvalue),
        "tests": len(ordered),
        "calls": calls,
        "share_below_0.05": small / len(ordered),
        "passed": bool(few_calls and few_small),
        "too_many": None if few_calls and few_small else "small p-values" if few_calls else "calls",
    }
    if not outcome["passed"]:
        worst = rows[int((pvalue < _ALPHA).sum(axis=1).argmax())]
        outcome |= _split(samples, mock, effects.conditions[worst], effects.contexts[worst])
    ranks = np.unique(np.geomspace(1, len(ordered), _QQ_POINTS).astype(int))
    expected, observed = (ranks - 0.5) / len(ordered), ordered[ranks - 1].clip(min=1e-300)
    return outcome, pd.DataFrame({"expected": -np.log10(expected), "observed": -np.log10(observed)})


def _split(samples: Dataset, mock: dict[int, Condition], label: Condition, context: str) -> dict[str, Any]:
    """Name the controls that have a mock label in a context, and those that they were tested against."""
    names, batches = samples.sheet["sample"].to_numpy(), np.array(samples.batches)
    if samples.guides is not None:
        names = [f"{name} ({guide})" if guide else name for name, guide in zip(names, samples.guides, strict=True)]
    chosen = [row for row, given in mock.items() if given == label and samples.sheet["context"][row] == context]
    others = [row for row in np.flatnonzero(samples.controls & np.isin(batches, batches[chosen])) if row not in mock]
    return {"samples": [names[row] for row in chosen], "against": [names[row] for row in others], "context": context}


def _alternating_labels(samples: Dataset) -> dict[int, Condition]:
    """Give mock labels to every other control of each batch, as many to a label as a typical perturbation has."""
    batches, controls = np.array(samples.batches), np.flatnonzero(samples.controls & ~zero_controls(samples))
    by_batch = [controls[batches[controls] == batch][1::2] for batch in np.unique(batches[controls])]
    by_batch = [rows for rows in by_batch if len(rows)]
    spare = sum(map(len, by_batch))
    if len(controls) < FEWEST_CONTROLS or not spare:
        return {}
    sizes = pd.Series([str(condition) for condition in samples.conditions if condition]).value_counts()
    # A pseudo-replicate of the controls has as many cells as a perturbation, so a label takes one from each batch.
    size = len(by_batch) if samples.cells is not None or sizes.empty else int(sizes.median())
    labels = int(np.clip(spare // size, 1, _MAX_LABELS))
    from_each = labels * -(-size // len(by_batch))
    chosen = np.concatenate([rows[:from_each] for rows in by_batch])[: labels * size]
    return {int(sample): _mock_label(n % labels) for n, sample in enumerate(chosen)}


def _mock_label(number: int) -> Condition:
    return (Perturbation(f"\0{number}", "knockout"),)  # no gene has such a name


def _cluster_labels(data: Dataset, genes: np.ndarray) -> dict[int, Condition]:
    """Give a mock label to the smaller cluster of each batch whose controls fall into two."""
    batches, controls = np.array(data.batches), data.controls & ~zero_controls(data)
    names, sizes = np.unique(batches[controls], return_counts=True)
    labels: dict[int, Condition] = {}
    for number, batch in enumerate(names[sizes >= FEWEST_CONTROLS][:_MAX_LABELS]):
        rows = np.flatnonzero(controls & (batches == batch))
        labels |= {int(row): _mock_label(number) for row in rows[_smaller_cluster(data.values[rows][:, genes])]}
    return labels


def _smaller_cluster(values: np.ndarray) -> np.ndarray:
    """Split the rows in two along their first principal component, and return the smaller side of a wide gap."""
    values = values[:, np.ptp(values, axis=0) > 0]  # which also drops the genes with a missing value
    if not values.size:
        return np.empty(0, int)
    standard = (values - values.mean(0)) / values.std(0)
    axis = np.linalg.eigh(standard @ standard.T)[1][:, -1]  # of mean 0 and length 1
    order, total = np.argsort(axis), len(axis)
    below = np.arange(1, total)
    explained = axis[order].cumsum()[:-1] ** 2 * total / (below * (total - below))
    if explained.max() < _TWO_CLUSTERS:
        return np.empty(0, int)
    return min(np.split(order, [below[explained.argmax()]]), key=len)


def _merge_pseudo_replicates(parts: Dataset) -> Dataset:
    """Merge the pseudo-replicates of each perturbation and batch into one pseudobulk sample."""
    keys = parts.sheet[["unit", *parts.covariates]].assign(group=Design.of_study(parts).groups[2])
    return replace(merge_samples(parts, keys.groupby(list(keys), sort=False).ngroup().to_numpy()), parts=parts)
