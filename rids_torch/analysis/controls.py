"""Test controls against controls, where every call is false."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from rids_torch.analysis.effects import FDR, q_values
from rids_torch.evidence.effects.estimate import estimate_effects
from rids_torch.evidence.effects.layout import Layout, ratio, sums
from rids_torch.study.dataset import Condition, Dataset, Perturbation

FEWEST_CONTROLS = 4  # two against two
_MOST_LABELS = 6
_MOST_OTHERS = 30  # real perturbations that stay, so that the noise is found as in the real test
_SMALL = 0.05
_POINTS = 200  # of the plot


def check_controls(data: Dataset) -> tuple[dict[str, Any], pd.DataFrame] | None:
    """Give up to half of each batch's controls made-up labels, and test those like any perturbation.

    Gives the outcome, and the p-values beside those that chance gives, as −log10. None if controls are too few.
    """
    samples = data.parts or data
    made_up = _made_up_labels(samples)
    if not made_up:
        return None
    others = set(sorted(set(samples.conditions) - {()})[:_MOST_OTHERS])
    conditions = tuple(made_up.get(sample, condition) for sample, condition in enumerate(samples.conditions))
    kept = np.array([not condition or condition in others for condition in samples.conditions])
    relabelled = replace(samples, conditions=conditions).select(kept)
    effects = estimate_effects(relabelled if data.parts is None else _pooled(relabelled))
    pvalue = effects.pvalue[[condition in made_up.values() for condition in effects.conditions]]
    ordered = np.sort(pvalue[~np.isnan(pvalue)])
    if not len(ordered):
        return None
    calls, small = int((q_values(pvalue, None) <= FDR).sum()), int((ordered < _SMALL).sum())
    # Calls come in bunches, since one false call eases the next. Small p-values may be twice as common as they should.
    passed = calls <= 2 + 2 * len(pvalue) and special.bdtrc(small - 1, len(ordered), 2 * _SMALL) > 0.01
    outcome = {
        "comparisons": len(pvalue),
        "tests": len(ordered),
        "calls": calls,
        "share_below_0.05": small / len(ordered),
        "passed": bool(passed),
    }
    ranks = np.unique(np.geomspace(1, len(ordered), _POINTS).astype(int))
    expected, observed = (ranks - 0.5) / len(ordered), ordered[ranks - 1].clip(min=1e-300)
    return outcome, pd.DataFrame({"expected": -np.log10(expected), "observed": -np.log10(observed)})


def _made_up_labels(samples: Dataset) -> dict[int, Condition]:
    """For every other control of each batch. A label gets as many samples as a typical perturbation has."""
    batches, controls = np.array(samples.batches), np.flatnonzero(samples.controls)
    by_batch = [controls[batches[controls] == batch][1::2] for batch in np.unique(batches[controls])]
    by_batch = [own for own in by_batch if len(own)]
    spare = sum(map(len, by_batch))
    if len(controls) < FEWEST_CONTROLS or not spare:
        return {}
    sizes = pd.Series([str(condition) for condition in samples.conditions if condition]).value_counts()
    # A part of the control cells already holds as many as a perturbation does, so a label takes one from each batch.
    size = len(by_batch) if samples.cells is not None or sizes.empty else int(sizes.median())
    count = int(np.clip(spare // size, 1, _MOST_LABELS))
    from_each = count * -(-size // len(by_batch))
    chosen = np.concatenate([own[:from_each] for own in by_batch])[: count * size]
    return {int(sample): (Perturbation(f"\0{n % count}", "knockout"),) for n, sample in enumerate(chosen)}


def _pooled(parts: Dataset) -> Dataset:
    """Join the parts of each perturbation and batch again."""
    assert parts.cells is not None and parts.variance is not None
    *_, group = Layout.of(parts.conditions, parts.batches).groups
    count, weight = group.max() + 1, (parts.cells if parts.depth is None else parts.depth)[:, None]
    total = sums(weight * ~np.isnan(parts.values), group, count)
    return replace(
        parts.select(np.unique(group, return_index=True)[1]),
        values=ratio(sums(weight * np.nan_to_num(parts.values), group, count), total, np.nan),
        variance=ratio(sums(weight**2 * np.nan_to_num(parts.variance), group, count), total**2, np.nan),
        depth=None if parts.depth is None else np.bincount(group, parts.depth),
        cells=np.bincount(group, parts.cells),
        parts=parts,
        guides=None,
    )
