"""MuData, in memory or streamed: the modality of gene expression, with what any modality says of its cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.h5ad import anndata_matrix, cell_table
from rids_torch.io.formats.matrix import Matrix
from rids_torch.wording import examples

_EXPRESSION = ("rna", "gex", "geneexpression", "gene", "genes", "mrna", "scrna", "expression", "transcriptome")


def is_mudata(source: object) -> bool:
    return isinstance(getattr(source, "mod", None), Mapping) and hasattr(source, "obs")


def mudata_matrix(source: Any, name: str, layer: str | None) -> Matrix:
    """``layer`` names a modality, a layer, or both as in rna/counts."""
    stored = source.mod if is_mudata(source) else source["mod"]
    modalities = {key: stored[key] for key in sorted(stored)}
    chosen, _, inner = (layer or "").partition("/")
    if chosen not in modalities:
        chosen, inner = _expression(list(modalities), name), layer or ""
    obs = cell_table(modalities[chosen])
    others = [cell_table(modality) for key, modality in modalities.items() if key != chosen]
    for other in (cell_table(source), *others):
        obs = _joined(obs, other, list(modalities))
    matrix = anndata_matrix(modalities[chosen], name, inner or None, obs)
    return replace(matrix, modality=chosen, other_layers=tuple(f"{chosen}/{key}" for key in matrix.other_layers))


def _expression(modalities: list[str], name: str) -> str:
    found = headings.find(modalities, _EXPRESSION)
    if not found and len(modalities) != 1:
        raise InputError(f"{name} has the modalities {examples(modalities, 12)}; name that of the genes with --layer")
    return modalities[found[0] if found else 0]


def _joined(obs: pd.DataFrame, other: pd.DataFrame, modalities: list[str]) -> pd.DataFrame:
    """With the columns of ``other`` that are new, cell by cell. MuData heads its copy of a column as rna:batch."""
    if not other.index.equals(obs.index):
        if not other.index.is_unique:
            return obs
        other = other.reindex(obs.index)
    obs = obs.copy(deep=False)
    for title in other:
        prefix, _, bare = str(title).partition(":")
        heading = bare if prefix in modalities and bare else title
        if heading not in obs:
            obs[heading] = other[title].to_numpy()
    return obs
