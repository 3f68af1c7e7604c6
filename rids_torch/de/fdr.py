"""The table of effects, with its q-values."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Condition
from rids_torch.de.estimate import Effects

FDR = 0.1  # the q-value up to which a gene is said to respond
_FILTERS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)  # shares of the genes, from the rarest, that may be set aside
_WORTH_IT = 5  # calls that a filter must gain, lest noise pick it


def labels(conditions: tuple[Condition, ...]) -> pd.DataFrame:
    """``perturbation`` and ``mode`` as the plain table has them: one mode for all genes, or one for each."""
    rows = []
    for condition in conditions:
        modes = [mode for _, mode in condition]
        rows.append(("+".join(gene for gene, _ in condition), "+".join(modes if len(set(modes)) > 1 else modes[:1])))
    return pd.DataFrame(rows, columns=["perturbation", "mode"], dtype=object)


def q_values(pvalue: np.ndarray, abundance: np.ndarray | None) -> np.ndarray:
    """Benjamini and Hochberg's, within each row of [perturbations, genes].

    Genes with few counts can never be called, and only cost the others power. Given their ``abundance``, which says
    nothing of a null p-value, the rarest are corrected among all genes, and the rest among themselves (after Bourgon
    and others, 2010). The cut is the one that gives most calls over the whole study.
    """
    plain = _step_up(pvalue)
    if abundance is None:
        return plain
    best, most = plain, (plain <= FDR).sum() + _WORTH_IT
    for cut in np.unique(np.quantile(abundance, _FILTERS)):
        common = abundance > cut
        filtered = _step_up(pvalue[:, common])
        if (calls := (filtered <= FDR).sum()) > most:
            best, most = plain.copy(), calls
            best[:, common] = filtered
    return best


def _step_up(pvalue: np.ndarray) -> np.ndarray:
    order = np.argsort(pvalue, axis=1)  # NaN goes last
    tests = (~np.isnan(pvalue)).sum(1, keepdims=True)
    bounds = np.take_along_axis(pvalue, order, 1) * tests / np.arange(1, pvalue.shape[1] + 1)
    qvalue = np.empty_like(pvalue)
    np.put_along_axis(qvalue, order, np.fmin.accumulate(bounds[:, ::-1], axis=1)[:, ::-1].clip(max=1), 1)
    return qvalue


def effects_table(
    effects: Effects, pvalue: np.ndarray, qvalue: np.ndarray, genes: tuple[str, ...], own: np.ndarray, top: int
) -> pd.DataFrame:
    """By perturbation, and within each by p-value. Past ``top`` rows the least significant go, the ``own`` last."""
    claim = np.where(own, -1.0, pvalue).ravel()
    places = np.flatnonzero(~np.isnan(pvalue).ravel())
    if len(places) > top:
        places = places[np.argpartition(claim[places], top)[:top]]
    row, gene = np.divmod(places, len(genes))
    order = np.lexsort((gene, -np.abs(effects.statistic[row, gene]), pvalue[row, gene], row))
    row, gene = row[order], gene[order]
    columns = {"log2fc": effects.log2fc, "se": effects.se, "pvalue": pvalue, "qvalue": qvalue, "own": own}
    table = labels(effects.conditions).iloc[row].reset_index(drop=True)
    table["gene"] = np.array(genes, dtype=object)[gene]
    return table.assign(**{name: values[row, gene] for name, values in columns.items()})
