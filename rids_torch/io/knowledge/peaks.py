"""Read the peaks of a ChIP-seq or CUT&RUN experiment, and find those nearest to each gene's start sites."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from rids_torch.errors import InputError
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.numbers import is_number
from rids_torch.io.formats.table import Table
from rids_torch.io.knowledge.intervals import CHROMOSOME, END, START, bare_chromosome, first_column, positions
from rids_torch.wording import count, examples

NEAREST = 4  # peaks that are kept for each gene, since a weak one may lie nearer than the one that acts
_SIGNAL = (
    "signalvalue",
    "foldenrichment",
    "foldchange",
    "normalizedtagcount",
    "peakscore",
    "score",
    "pileup",
    "v7",
    "v5",
)
_BED_SCORE, _BED_SIGNAL, _BED_SUMMIT = 4, 6, 9  # the columns of narrowPeak, from 0
_NARROW_PEAK, _BROAD_PEAK = 10, 9  # their numbers of columns
# Nearly every factor's peaks gather at promoters, and under another genome build they do not.
_PROMOTER, _SHIFT = 1000, 20_000  # bases: the window, and how far the peaks are moved to see what chance gives
_MIN_EXPECTED, _MIN_ENRICHMENT = 20, 1.3  # peaks at promoters by chance, for their ratio to be clear; and that ratio


def peak_table(table: Table) -> pd.DataFrame | None:
    """Return each peak's ``chrom``, ``site``, ``signal`` and ``width``, or None if the table holds no peaks.

    The site is the summit if there is one, and otherwise the middle. Signal and width are normal scores of their ranks.
    """
    if any(table.header):
        chrom, start, end = (first_column(table, words) for words in (CHROMOSOME, START, END))
        signal, offset = first_column(table, _SIGNAL), first_column(table, ["peak", "v10"])
        summit = first_column(table, ["abssummit", "summit"])
    elif len(table.header) > 2 and all(is_number(table.head().text(column)[0]) for column in (1, 2)):
        chrom, start, end, summit, width = 0, 1, 2, None, len(table.header)
        signal = _BED_SIGNAL if width in (_NARROW_PEAK, _BROAD_PEAK) else _BED_SCORE if width > _BED_SCORE else 3
        offset = _BED_SUMMIT if width == _NARROW_PEAK else None
    else:
        return None
    if chrom is None or start is None or end is None:
        return None
    check_size(table.name, len(table), "peaks", "keep the significant ones")
    low, high = positions(table, start), positions(table, end)
    if (wrong := ~(high >= low)).any():
        raise InputError(
            f"{table.location(int(wrong.argmax()))}: a peak needs a start, and an end that is not before it"
        )
    sites = (low + high) // 2
    numeric = set(range(len(table.header))) - set(table.text_columns())
    for column, origin in ((summit, 0), (offset, low)):
        if column in numeric and column is not None:
            stated = origin + table.numbers([column])[:, 0]
            sites = np.where((low <= stated) & (stated <= high), stated, sites)  # −1 stands for no summit
    strength = table.numbers([signal])[:, 0] if signal in numeric and signal is not None else np.zeros(len(table))
    return pd.DataFrame(
        {
            "chrom": table.text(chrom),
            "site": sites,
            "signal": _normal_scores(strength),
            "width": _normal_scores(high - low),
        }
    )


def _normal_scores(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(special.ndtri((pd.Series(values).rank().to_numpy() - 0.5) / len(values)))


def nearest_peaks(peaks: pd.DataFrame, starts: pd.DataFrame, names: str) -> tuple[pd.DataFrame, list[str], str]:
    """Pair each gene with its nearest peaks.

    Args:
        names: what messages call the two files.

    Returns:
        A table of ``gene``, ``distance``, ``signal`` and ``width``; notes; and a doubt about the genome build, or "".
    """
    spelt_alike = not set(peaks["chrom"]).isdisjoint(starts["chrom"])
    written = f"{examples(peaks['chrom'], 2)} against {examples(starts['chrom'], 2)}"
    peaks, starts = (table.assign(chrom=_bare(table["chrom"])) for table in (peaks, starts))
    if set(peaks["chrom"]).isdisjoint(starts["chrom"]):
        raise InputError(
            f"{names} share no chromosome ({written}); give peaks and an annotation of one genome, named alike"
        )
    notes = [] if spelt_alike else [f"{names} spell the chromosomes differently ({written}), and were matched."]
    pairs, at_promoters, by_chance = [], 0, 0.0
    by_chromosome = dict(list(peaks.sort_values("site").groupby("chrom")))
    for chrom, genes in starts.groupby("chrom"):
        if (near := by_chromosome.get(chrom)) is None:
            continue
        sites, tss = near["site"].to_numpy(), genes["tss"].to_numpy()
        around = (np.searchsorted(sites, tss)[:, None] + np.arange(-NEAREST, NEAREST)).clip(0, len(sites) - 1)
        found = near.iloc[around.ravel()].rename_axis("peak").reset_index()
        found["gene"], found["distance"] = (
            genes["gene"].to_numpy().repeat(2 * NEAREST),
            np.abs(sites[around] - tss[:, None]).ravel(),
        )
        pairs.append(found.sort_values("distance").drop_duplicates(["gene", "peak"]).groupby("gene").head(NEAREST))
        at_promoters += _near_a_start(sites, tss)
        by_chance += (_near_a_start(sites - _SHIFT, tss) + _near_a_start(sites + _SHIFT, tss)) / 2
    doubt = ""
    if by_chance >= _MIN_EXPECTED and at_promoters < _MIN_ENRICHMENT * by_chance:
        doubt = (
            f"{names} may be of different genome builds or species: {count(at_promoters, 'peak')} lie within "
            f"{_PROMOTER:,} bases of a start site, and chance gives {by_chance:,.0f}"
        )
    return pd.concat(pairs)[["gene", "distance", "signal", "width"]], notes, doubt


def _bare(chromosomes: pd.Series) -> pd.Series:
    return chromosomes.map({name: bare_chromosome(name) for name in chromosomes.unique()})


def _near_a_start(sites: np.ndarray, starts: np.ndarray) -> int:
    starts = np.sort(starts)
    return int((np.searchsorted(starts, sites + _PROMOTER) > np.searchsorted(starts, sites - _PROMOTER)).sum())
