"""Split a study into samples to train on and samples to test on."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.errors import InputError

_FRACTION = 0.2  # the customary size of a test set
_MIN_COMBINATIONS = 5  # so that a fifth of them is at least one
_MIN_GENES = 3  # perturbed ones, of which two stay to say what a perturbation does on average


def split(data: Dataset, seed: int = 0) -> tuple[Dataset, Dataset]:
    """Hold out about a fifth of a study's steady states, by the first of these rules that it allows.

    1. Combinations, each of whose genes is still perturbed in the rest. It takes five or more of them.
    2. Replicates of each perturbation: whole batches where there are any. Pseudo-replicates serve in a screen of cells.
    3. Measured genes, with every sample that perturbs them.

    Args:
        data: what ``read`` returns.
        seed: chooses what is held out.

    Returns:
        The rest, and the samples that were held out. Each has the controls of its own batches, so a batch that both
        draw on gives its controls to both. Time courses and stimulated samples stay with the rest.

    Example:
        >>> train, test = rt.split(rt.read(study.expression))
        >>> len(train.perturbed), len(test.perturbed)
        (7, 2)
    """
    if not isinstance(data, Dataset):
        raise InputError(f"give what rt.read returns, not {type(data).__name__}")
    rules = [(_combinations, data), (_replicates, data), (_replicates, data.parts), (_genes, data)]
    for rule, samples in rules:
        if samples is not None and (held := rule(samples, np.random.default_rng(seed))).any():
            return _with_controls(samples, held)
    raise InputError(
        f"nothing can be held out: that takes {_MIN_COMBINATIONS} combinations, a replicated perturbation, or "
        f"{_MIN_GENES} perturbed genes that are measured, all at a steady state"
    )


def _tested(data: Dataset) -> np.ndarray:
    """Return a mask of the samples that may be held out: the perturbed steady states."""
    return ~data.controls & ~data.timed & ~data.disturbed


def _share(count: int) -> int:
    return max(1, round(_FRACTION * count))


def _combinations(data: Dataset, rng: np.random.Generator) -> np.ndarray:
    """Hold out sets of genes, at all their doses, as long as each gene stays in some other experiment."""
    gene_sets = [tuple(each.gene for each in condition) for condition in data.conditions]
    distinct = sorted({genes for genes, tested in zip(gene_sets, _tested(data), strict=True) if tested})
    combinations = [genes for genes in distinct if len(genes) > 1]
    if len(combinations) < _MIN_COMBINATIONS:
        return np.zeros(len(gene_sets), bool)
    uses = Counter(gene for genes in distinct for gene in genes)
    chosen: set[tuple[str, ...]] = set()
    for index in rng.permutation(len(combinations)):
        genes = combinations[index]
        if len(chosen) < _share(len(combinations)) and all(uses[gene] > 1 for gene in genes):
            chosen.add(genes)
            uses.subtract(genes)
    return _tested(data) & np.array([genes in chosen for genes in gene_sets])


def _replicates(data: Dataset, rng: np.random.Generator) -> np.ndarray:
    """Hold out the same batches of every perturbation or, where it is in one batch, some of its units or samples."""
    sheet = data.sheet[["context", "batch", "unit"]].assign(sample=np.arange(len(data.values)))
    sheet = sheet.assign(condition=pd.factorize(pd.Series(data.conditions))[0])
    for column in ("batch", "unit", "sample"):  # each is replaced by its rank in a random order
        codes, levels = pd.factorize(sheet[column])
        sheet[column] = rng.permutation(len(levels))[codes]
    held = np.zeros(len(sheet), bool)
    for _, group in sheet.reset_index(drop=True)[_tested(data)].groupby(["condition", "context"]):
        varying = [column for column in ("batch", "unit", "sample") if group[column].nunique() > 1]
        if varying:
            ranks = np.unique(group[varying[0]])
            held[group.index] = group[varying[0]].isin(ranks[: _share(len(ranks))])
    return held


def _genes(data: Dataset, rng: np.random.Generator) -> np.ndarray:
    genes = sorted(set(data.select(_tested(data)).perturbed) & set(data.genes))
    if len(genes) < _MIN_GENES:
        return np.zeros(len(data.values), bool)
    chosen = set(rng.permutation(genes)[: _share(len(genes))])
    return _tested(data) & np.array([any(gene in chosen for gene, _ in condition) for condition in data.conditions])


def _with_controls(data: Dataset, held: np.ndarray) -> tuple[Dataset, Dataset]:
    batches = np.array(data.batches)
    of_test = data.controls & np.isin(batches, batches[held])
    of_test_alone = of_test & ~np.isin(batches, batches[~held & ~data.controls])
    if not (data.controls & ~of_test_alone).any():  # the rest cannot do without any control
        of_test_alone[:] = False
    if not of_test.any():
        of_test = data.controls
    return data.select(~held & ~of_test_alone), data.select(held | of_test)
