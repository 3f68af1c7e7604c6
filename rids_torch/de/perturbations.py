"""Quality control of the perturbations: how much data each has, and whether it worked."""

from __future__ import annotations

from itertools import compress

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.de.design import Design
from rids_torch.de.estimate import Effects
from rids_torch.de.observations import MIN_SCREEN_SIZE
from rids_torch.de.variance_source import tested_against_zero
from rids_torch.sheet.conditions import Condition, condition_label, mrna_targets, perturbed_mask
from rids_torch.sheet.table import PERTURBATION_KEYS, perturbation_labels

_FAILURES = ("did not work", "no response")
_EARLIER = "no control at its time"
_FLAGS = ("no control in its context", "no control in its batch", _EARLIER, *_FAILURES, "guides disagree")
_ELSEWHERE = "samples of other batches"
# The thresholds are rules of thumb.
_MIN_TARGET_CHANGE = np.log2(1.25)  # a target that moves by less than a quarter was hardly touched
_CLEAR_TARGET_CHANGE = (
    1.0  # log2 of a halving; a target so noisy that this may hide in it cannot be said to have stayed
)
_Z_ONE_SIDED = 1.645  # standard errors, for a one-sided 5 %
CHANCE_CALLS = 2  # calls that a perturbation without any effect may well get


def perturbation_table(data: Dataset, effects: Effects, called: np.ndarray) -> pd.DataFrame:
    """Return a row for each perturbation. ``called`` is [perturbations, genes], true for the significant effects.

    Columns: perturbation, mode, dose, context, samples, any cells, left, up, down, responding, reference,
    a boolean for each flag, verdict, for cells escaped, and label. ``left`` is the target's level over the control's;
    of several, the one that moved least. It is NaN where the perturbation acts on the protein.
    """
    design, is_target = Design.of_study(data), perturbed_mask(effects.conditions, data.genes)
    table = perturbation_labels(effects.conditions)
    if data.sheet["context"].any():
        table["context"] = pd.Series(effects.contexts, dtype=object)
    table["samples"] = np.bincount(design.condition)[1:]
    if data.cells is not None:
        table["cells"] = np.bincount(design.condition, data.cells)[1:].astype(int)
    others = called & ~is_target
    up, down = (others & (effects.log2fc > 0)).sum(1), (others & (effects.log2fc < 0)).sum(1)
    index = {gene: column for column, gene in enumerate(data.genes)}
    reference = _references(data, design, effects)
    has_reference = reference != _ELSEWHERE
    in_context = np.isin(effects.contexts, data.sheet["context"][data.controls]) | ~np.array(
        effects.contexts, object
    ).astype(bool)
    guides = _guide_summary(data, table)
    silent = has_reference & (up + down <= CHANCE_CALLS)
    targets = [_target_change(effects, row, condition, index) for row, condition in enumerate(effects.conditions)]
    flags = {
        "no control in its context": ~has_reference & ~in_context,
        "no control in its batch": ~has_reference & in_context,
        _EARLIER: False,
        "did not work": silent & np.array([worked is False for _, worked in targets], bool),
        "no response": silent & np.array([worked is None for _, worked in targets], bool),
        "guides disagree": guides["odd"] != "",
    }
    left = np.array([2**log2fc for log2fc, _ in targets], dtype=float)
    table = table.assign(left=left, up=up, down=down, responding=up + down, reference=reference, **flags)
    facts = zip(effects.conditions, targets, up + down, has_reference, strict=True)
    verdicts = [_verdict(condition, *target, *rest) for condition, target, *rest in facts]
    table = table.assign(verdict=pd.Series(verdicts, dtype=object) + guides["odd"]).join(guides.filter(["escaped"]))
    return table.assign(label=pd.Series(map(condition_label, effects.conditions), dtype=object))


def with_earlier_controls(table: pd.DataFrame, earlier: np.ndarray) -> pd.DataFrame:
    """Mark the rows that were compared with ``earlier`` controls, since none was taken at their own time."""
    return table.assign(reference=table["reference"].mask(earlier, "earlier control"), **{_EARLIER: earlier})


def join_flags(table: pd.DataFrame) -> pd.DataFrame:
    """Replace the boolean column of each flag with one column ``flag``, which lists those that are raised."""
    joined = ["; ".join(compress(_FLAGS, raised)) for raised in table[list(_FLAGS)].to_numpy()]
    flags = pd.Series(joined, table.index, dtype=object)
    table = table.drop(columns=list(_FLAGS))
    table.insert(list(table).index("reference"), "flag", flags)
    return table


def clear_early_failures(table: pd.DataFrame) -> pd.DataFrame:
    """Flag a perturbation as failed only at its last time, and if nothing responded before: it takes time to act."""
    timed = table.assign(responding=table["responding"].where(table["time"].notna(), 0))
    course = timed.groupby(list(table.filter([*PERTURBATION_KEYS, "context"])))
    responded = course["responding"].transform("max") > CHANCE_CALLS
    early = table["time"].notna() & (responded | (table["time"] < course["time"].transform("max")))
    return table.assign(**{flag: table[flag] & ~early for flag in _FAILURES})


def _target_change(
    effects: Effects, row: int, condition: Condition, index: dict[str, int]
) -> tuple[float, bool | None]:
    """Return the log2 fold change of the least moved target, and whether it moved as intended (None if unclear)."""
    changes = [
        ((1 if mode == "overexpression" else -1) * effects.log2fc[row, index[gene]], index[gene])
        for gene, mode in mrna_targets(condition)
        if gene in index and np.isfinite(effects.log2fc[row, index[gene]])
    ]
    if not changes:
        return np.nan, None
    intended, gene = min(changes)
    log2fc, margin = effects.log2fc[row, gene], _Z_ONE_SIDED * effects.se[row, gene]
    if intended <= _MIN_TARGET_CHANGE and intended + margin < _CLEAR_TARGET_CHANGE:
        return log2fc, False
    return log2fc, True if intended > max(_MIN_TARGET_CHANGE, margin) else None


def _references(data: Dataset, design: Design, effects: Effects) -> np.ndarray:
    """Say what each perturbation was compared with, as ``with_pseudo_controls`` and ``make_observations`` decide."""
    condition, batch, _ = design.groups

    def in_any(batches: np.ndarray) -> np.ndarray:
        return np.bincount(condition, batches[batch])[1:] > 0

    has_controls = np.bincount(batch, condition == 0) > 0
    is_screen = np.bincount(batch, condition > 0) >= MIN_SCREEN_SIZE
    controlled, screened = in_any(has_controls), in_any(is_screen & (~has_controls | (not effects.replicated)))
    cases = {
        "cells without it": np.full(len(controlled), data.high_multiplicity),
        "no change": np.full(len(controlled), tested_against_zero(data, effects.source)),
        "control and other perturbations": controlled & screened,
        "control": controlled | (~screened & (data.scale == "logfc")),  # a fold change carries its own
        "other perturbations": screened,
    }
    return np.select(list(cases.values()), list(cases), _ELSEWHERE).astype(object)


def _guide_summary(data: Dataset, table: pd.DataFrame) -> pd.DataFrame:
    """Return, for each row of ``table``, the share of its cells that ``escaped``, and what its ``odd`` guides do."""
    keys = table.filter([*PERTURBATION_KEYS, "context"])
    if data.guide_table is None:
        return pd.DataFrame({"odd": ""}, table.index)
    guides = data.guide_table
    cells = guides["cells"].where(guides["escaped"].notna())
    odd = ("; guide " + guides["guide"] + " is " + guides["flag"]).where(guides["flag"] != "", "")
    sums = guides.assign(cells=cells, escaped=cells * guides["escaped"], odd=odd).groupby(list(keys))
    sums = sums[["cells", "escaped"]].sum().join(sums["odd"].agg("".join))
    joined = keys.join(sums.assign(escaped=sums["escaped"] / sums["cells"]), on=list(keys))
    return joined[["escaped", "odd"]].fillna({"odd": ""})


def _verdict(condition: Condition, log2fc: float, worked: bool | None, responding: int, compared: bool) -> str:
    """Say in plain words what became of the target, and whether other genes followed."""
    if not compared:
        return "it cannot be judged, for want of a control"
    response = "nothing" if not responding else "next to nothing" if responding <= CHANCE_CALLS else "genes"
    if not mrna_targets(condition):
        return f"{response} responded; the perturbation acts on the protein, so the target's mRNA does not matter"
    if worked is None:
        unknown = "the target is not measured" if np.isnan(log2fc) else "the target's change is unclear"
        return f"{response} responded, and {unknown}"
    moved = "rose" if mrna_targets(condition)[0].mode == "overexpression" else "fell"
    if worked:
        return f"the target {moved} and {response} responded"
    stayed = f"the target's mRNA did not {'rise' if moved == 'rose' else 'fall'}"
    return f"{stayed}, {'but' if response == 'genes' else 'and'} {response} responded"
