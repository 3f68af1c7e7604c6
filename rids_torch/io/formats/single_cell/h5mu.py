"""Read MuData, in memory or streamed: its gene expression modality, with the cell metadata of all modalities."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.h5ad import anndata_matrix, read_obs
from rids_torch.io.formats.matrix import Matrix
from rids_torch.wording import examples

_EXPRESSION = ("rna", "gex", "geneexpression", "gene", "genes", "mrna", "scrna", "expression", "transcriptome")


def is_mudata(source: object) -> bool:
    """Return whether an object has the attributes of a MuData."""
    return isinstance(getattr(source, "mod", None), Mapping) and hasattr(source, "obs")


def mudata_matrix(source: Any, name: str, layer: str | None) -> Matrix:
    """Open one modality of a MuData. ``layer`` names a modality, a layer, or both as in rna/counts."""
    stored = source.mod if is_mudata(source) else source["mod"]
    modalities = {key: stored[key] for key in sorted(stored)}
    chosen, _, inner = (layer or "").partition("/")
    if chosen not in modalities:
        chosen, inner = _expression_modality(list(modalities), name), layer or ""
    obs = read_obs(modalities[chosen])
    others = [read_obs(modality) for key, modality in modalities.items() if key != chosen]
    for other in (read_obs(source), *others):
        obs = _join_obs(obs, other, list(modalities))
    matrix = anndata_matrix(modalities[chosen], name, inner or None, obs)
    return replace(matrix, modality=chosen, other_layers=tuple(f"{chosen}/{key}" for key in matrix.other_layers))


def _expression_modality(modalities: list[str], name: str) -> str:
    found = headings.find(modalities, _EXPRESSION)
    if not found and len(modalities) != 1:
        raise InputError(f"{name} has the modalities {examples(modalities, 12)}; name that of the genes with --layer")
    return modalities[found[0] if found else 0]


def _join_obs(obs: pd.DataFrame, other: pd.DataFrame, modalities: list[str]) -> pd.DataFrame:
    """Add the columns of ``other`` that ``obs`` lacks, matched by cell. MuData names its copies like rna:batch."""
    if not other.index.equals(obs.index):
        if not other.index.is_unique:
            return obs
        other = other.reindex(obs.index)
    obs = obs.copy(deep=False)
    for stored_name in other:
        prefix, _, bare = str(stored_name).partition(":")
        column_name = bare if prefix in modalities and bare else stored_name
        if column_name not in obs:
            obs[column_name] = other[stored_name].to_numpy()
    return obs
