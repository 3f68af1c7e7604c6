"""Read the peaks of a ChIP-seq or CUT&RUN experiment, and find those nearest to each gene's start sites."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from scipy import special

from rids_torch.errors import InputError
from rids_torch.io.formats.table import Table
from rids_torch.io.knowledge.intervals import (
    CHROMOSOME,
    END,
    START,
    bare_chromosome,
    first_column,
    positions,
    starts_like_bed,
)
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
_BED_NAME, _BED_SCORE, _BED_SIGNAL, _BED_SUMMIT = 3, 4, 6, 9  # the columns of narrowPeak, from 0
_BROAD_PEAK, _BLOCK_STARTS = 9, 11  # the number of columns of broadPeak, and the last column of BED12
_SEACR_COLUMNS, _SEACR_REGION = 6, r".+:(\d+)-(\d+)$"  # its last column is the stretch with the highest signal
_MANY_ROWS = 100  # if most of so many rows touch the next, they are a track of coverage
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
        if start is None and end is None:
            start = end = summit
    elif starts_like_bed(table):
        chrom, start, end, summit = 0, 1, 2, None
        signal, offset = _bed_columns(table)
    else:
        return None
    if chrom is None or start is None or end is None:
        return None
    low, high = positions(table, start), positions(table, end)
    if (wrong := ~(high >= low)).any():
        raise InputError(
            f"{table.location(int(wrong.argmax()))}: a peak needs a start, and an end that is not before it"
        )
    if len(table) > _MANY_ROWS and np.mean(low[1:] == high[:-1]) > 0.5:
        raise InputError(
            f"{table.name} looks like a track of coverage, since most rows start where the last one ends; "
            "give the peaks that a caller such as MACS or SEACR finds in it"
        )
    sites = (low + high) // 2
    if len(table.header) == _SEACR_COLUMNS and re.match(_SEACR_REGION, table.head().text(-1)[0]):
        highest = pd.Series(table.text(-1)).str.extract(_SEACR_REGION).astype(float).mean(axis=1).to_numpy() // 1
        sites = np.where((low <= highest) & (highest <= high), highest, sites)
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


def _bed_columns(table: Table) -> tuple[int, int | None]:
    """Return the columns of the signal and of the summit's offset, in a file without a header."""
    head, width = table.head(), len(table.header)
    if width >= _BROAD_PEAK and _BED_SIGNAL not in head.text_columns() and not _has_blocks(head):
        low, high, seventh = head.numbers([1, 2, _BED_SIGNAL]).T
        if not ((low <= seventh) & (seventh <= high)).all():  # plain BED has a position there, thickStart
            return _BED_SIGNAL, _BED_SUMMIT if width > _BED_SUMMIT else None
    return _BED_SCORE if width > _BED_SCORE else _BED_NAME, None


def _has_blocks(head: Table) -> bool:
    """Whether the rows have blocks, as in BED12 and gappedPeak. The first block always starts at 0."""
    return len(head.header) > _BLOCK_STARTS and all(cell.partition(",")[0] == "0" for cell in head.text(_BLOCK_STARTS))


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
    shared = list(by_chromosome.keys() & set(starts["chrom"]))
    if max(peaks["chrom"].isin(shared).mean(), starts["chrom"].isin(shared).mean()) < 0.5:
        doubt = f"{names} share few chromosomes ({examples(sorted(shared), 3)}), and may name the others differently"
    elif by_chance >= _MIN_EXPECTED and at_promoters < _MIN_ENRICHMENT * by_chance:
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
