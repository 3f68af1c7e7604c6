"""What a study measured of each perturbation in each context, on the scale of the network."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.sheet.conditions import Condition
from rids_torch.training.scaled_data import ScaledData, scale_values


class Clamps:
    """The levels of the perturbed genes, [experiments, genes]. Only the rows that are asked for are made dense."""

    def __init__(self, experiments: int, genes: int) -> None:
        self.genes = genes
        self.levels: list[dict[int, float]] = [{} for _ in range(experiments)]

    def __getitem__(self, rows: slice) -> np.ndarray:
        dense = np.full((len(self.levels[rows]), self.genes), np.nan)
        for row, levels in zip(dense, self.levels[rows], strict=True):
            row[list(levels)] = list(levels.values())
        return dense


class Experiments(NamedTuple):
    """Each perturbation in each of its contexts.

    Attributes:
        contexts: their names, the reference first; just "" if the study has none.
        controls: [contexts, genes], the unperturbed levels.
        doses: a row for each ``gene``, ``mode``, ``dose`` and ``context``, with the ``level`` that the gene was left
            at, alone if it ever was, and the ``lowest`` and ``highest`` in any sample. Genes and contexts are indices.
        context: [experiments], indices.
        clamps: [experiments, genes], each perturbed gene's level as ``doses`` has it, and NaN for the others.
        held: the same with each experiment's own levels, which differ where doses vary without a label.
        changes: [experiments, genes], from the control of the context; NaN where the gene is perturbed or missing.
        errors: [experiments], the standard error of a change, in standard deviations of a sample.
    """

    contexts: tuple[str, ...]
    controls: np.ndarray
    doses: pd.DataFrame
    context: np.ndarray
    clamps: Clamps
    held: Clamps
    changes: np.ndarray
    errors: np.ndarray


def experiments_of(scaled: ScaledData, data: Dataset) -> Experiments:
    """Summarise a study. ``scaled`` holds the same samples as ``data``."""
    names = data.sheet["context"].to_numpy()
    contexts = tuple(name for name in dict.fromkeys([data.reference_context, *names]) if name in set(names))
    tested, members = set(scaled.contrasts.conditions), defaultdict(list)
    for sample, key in enumerate(zip(scaled.conditions, pd.Index(contexts).get_indexer(names), strict=True)):
        if key[0] in tested:
            members[key].append(sample)
    samples = {key: _steadiest(np.array(rows), data) for key, rows in members.items()}
    errors = np.array([np.sqrt(2 / scaled.precision[rows].sum()) for rows in samples.values()])
    if len(contexts) > 1:
        levels = scale_values(data, scaled)
        controls, changes = _within_contexts(levels, scaled, data, contexts, samples)
    else:
        row_of = {condition: row for row, condition in enumerate(scaled.contrasts.conditions)}
        rows = [row_of[condition] for condition, _ in samples]
        levels, controls, changes = scaled.levels, scaled.contrasts.control[None], scaled.contrasts.change[rows]
        # A test must allow that a response of all genes is a bad sample. A prediction does better with the plain error.
        errors = np.fmin(errors, scaled.contrasts.error[rows])

    left_at: dict[tuple[int, str, str, int], list[np.ndarray]] = defaultdict(list)
    clamps, held, changes = Clamps(*changes.shape), Clamps(*changes.shape), changes.astype(np.float32, copy=False)
    for row, (condition, context) in sorted(enumerate(samples), key=lambda each: len(each[1][0])):  # singles first
        for each in condition:
            gene = scaled.index[each.gene]
            seen = left_at[gene, each.mode, each.dose, context]
            seen.append(levels[samples[condition, context], gene].astype(float))
            clamps.levels[row][gene], held.levels[row][gene] = seen[0].mean(), seen[-1].mean()
            changes[row, gene] = np.nan
    doses = pd.DataFrame(
        [(*key, seen[0].mean(), min(map(min, seen)), max(map(max, seen))) for key, seen in left_at.items()],
        columns=["gene", "mode", "dose", "context", "level", "lowest", "highest"],
    )
    of_rows = np.array([context for _, context in samples], int)
    return Experiments(contexts, controls, doses, of_rows, clamps, held, changes, errors)


def _steadiest(rows: np.ndarray, data: Dataset) -> np.ndarray:
    """Return the plain steady states among some samples or, failing those, the ones at the last time."""
    if not (unsteady := data.timed[rows] | data.disturbed[rows]).all():
        return rows[~unsteady]
    times = np.nan_to_num(data.timing()["time"].to_numpy()[rows], nan=np.inf)
    return rows[times == times.max()]


def _within_contexts(
    levels: np.ndarray,
    scaled: ScaledData,
    data: Dataset,
    contexts: tuple[str, ...],
    samples: dict[tuple[Condition, int], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Return each context's control, and each experiment's change from the controls of its batches."""
    names, batches = data.sheet["context"].to_numpy(), np.array(data.batches)

    def baseline(among: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(among & data.controls)
        return levels[rows].mean(0) if len(rows) else otherwise

    steady = ~data.timed & ~data.disturbed
    anyhow = [baseline(names == name, scaled.contrasts.control) for name in contexts]
    controls = np.array([baseline((names == name) & steady, each) for name, each in zip(contexts, anyhow, strict=True)])
    changes = np.empty((len(samples), levels.shape[1]))
    for change, ((_, context), rows) in zip(changes, samples.items(), strict=True):
        before = [baseline(batches == batch, controls[context]) for batch in batches[rows]]
        change[:] = np.where(scaled.known[rows].any(0), (levels[rows] - before).mean(0), np.nan)
    return controls, changes
