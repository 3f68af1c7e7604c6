"""Warn where a perturbation's samples differ in sex from their controls, going by the genes of the Y chromosome."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.gene_names import NameIndex
from rids_torch.sheet.conditions import condition_label
from rids_torch.wording import examples

# Those that nearly every male tissue expresses, with their Ensembl ids in humans and in mice.
_Y_GENES = {
    "DDX3Y": ("ENSG00000067048", "ENSMUSG00000069045"),
    "KDM5D": ("ENSG00000012817", "ENSMUSG00000056673"),
    "UTY": ("ENSG00000183878", "ENSMUSG00000068457"),
    "RPS4Y1": ("ENSG00000129824",),
    "EIF1AY": ("ENSG00000198692",),
    "EIF2S3Y": ("ENSMUSG00000069049",),
}
_MIN_GENES = 2  # one alone may just respond to the perturbation
_MIN_COUNT = 20  # in the highest sample
_FEMALE = 0.1  # of that highest level; not all the genes fall so far, since some get reads from their copies on X
_UNEVEN = 0.5  # in the share of males; half of the difference between the sexes then passes for an effect


def sex_warnings(data: Dataset) -> Iterator[str]:
    """Yield a sentence if some perturbation has a very different share of males than the controls of its batches."""
    male = _males(data)
    if male is None or any(_determines(data.sheet[name], male) for name in data.covariates):
        return
    samples = pd.DataFrame({"label": map(condition_label, data.conditions), "male": male, "batch": data.batches})
    controls, uneven = samples[data.controls], []
    for label, group in samples[~data.controls].groupby("label"):
        reference = controls[controls["batch"].isin(group["batch"])]
        difference = group["male"] - group["batch"].map(reference.groupby("batch")["male"].mean())
        if abs(difference.mean()) >= _UNEVEN:
            uneven.append(
                f"{group['male'].sum()} of {len(group)} samples of {label} and {reference['male'].sum()} of "
                f"{len(reference)} controls"
            )
    if uneven:
        yield (
            f"sex is uneven: {', and '.join(uneven[:3])} express the genes of the Y chromosome, so genes that differ "
            "between the sexes may pass for effects. Add a column of the sex, and give it to --covariate; the "
            f"samples that look male are {examples(data.sheet['sample'][male], 8)}"
        )


def sex_genes(genes: Sequence[str], ids: Mapping[str, str] | None = None) -> set[str]:
    """Return those of ``genes`` that mark the sex: the Y genes that nearly every male tissue expresses."""
    index = NameIndex(genes, ids)
    return {gene for symbol, known in _Y_GENES.items() for name in (symbol, *known) if (gene := index.find(name))}


def _males(data: Dataset) -> np.ndarray | None:
    """Return a [samples] mask of the males, or None if the values cannot tell."""
    columns = [data.genes.index(gene) for gene in sex_genes(data.genes, data.gene_ids) - set(data.perturbed)]
    levels = data.values[:, columns]
    if data.scale == "log":
        levels = 2**levels - (data.log1p_base is not None)
    highest = np.fmax.reduce(levels, initial=0)
    expressed = highest >= _MIN_COUNT if data.scale == "counts" else highest > 0
    if data.scale == "logfc" or expressed.sum() < _MIN_GENES:
        return None
    silent = np.nan_to_num(levels[:, expressed]) <= _FEMALE * highest[expressed]
    return silent.sum(axis=1) < _MIN_GENES


def _determines(column: pd.Series, male: np.ndarray) -> bool:
    return column.nunique() == 2 and pd.Series(male).groupby(column).nunique().max() == 1
