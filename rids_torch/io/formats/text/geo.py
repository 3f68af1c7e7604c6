"""Read GEO's series matrix: lines that start with ! and describe the samples, and then a table of values."""

from __future__ import annotations

import csv
import re

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats.names import tidy

_START = re.compile(rb'\s*"?!(?:Series|Sample)_')
_SAMPLE_LINE = re.compile(rb'^"?!Sample_.*', re.MULTILINE)
_TABLE_BEGIN, _TABLE_END = b"!series_matrix_table_begin", b"!series_matrix_table_end"
_FIELDS = {"!Sample_geo_accession": "sample", "!Sample_title": "title", "!Sample_source_name_ch1": "source name"}


def is_series_matrix(data: bytes) -> bool:
    """Return whether the text starts as a GEO series matrix does."""
    return bool(_START.match(data))


def series_samples(data: bytes, name: str) -> pd.DataFrame:
    """Return the sample metadata: accession, title, source, and a column for each characteristic."""
    lines = [next(csv.reader([line.decode()], delimiter="\t")) for line in _SAMPLE_LINE.findall(data)]
    accessions = next((list(filter(None, line[1:])) for line in lines if _FIELDS.get(line[0]) == "sample"), None)
    if not accessions:
        raise InputError(f"{name} is a GEO series matrix without the line !Sample_geo_accession; download it again")
    if len(set(accessions)) < len(accessions):
        raise InputError(f"{name} lists a sample twice in the line !Sample_geo_accession; download it again")
    samples = pd.DataFrame({"sample": accessions})
    for field, *cells in lines:
        if _FIELDS.get(field, "sample") != "sample":
            samples[_FIELDS[field]] = pd.Series(list(map(tidy, cells)), dtype=object)
    first, second = (_characteristics(lines, channel, len(samples)) for channel in (1, 2))
    # On two-colour arrays one channel holds a common reference, and the other the samples.
    if _swaps_dyes(first, second):
        raise InputError(
            f"{name} has different samples in both channels, as after a dye swap; turn the signs so that each column "
            "is one sample over the reference, and give that table with a --design"
        )
    varying = second.loc[:, second.nunique() > 1]
    described = first.assign(
        **{str(name): cells for name, cells in varying.items() if name not in first or first[name].nunique() == 1}
    )
    return samples.join(described.drop(columns=list(samples), errors="ignore")).fillna("")


def _swaps_dyes(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Return whether some characteristic varies in both channels, and differs between them."""
    shared = first.columns.intersection(second.columns)
    return any(
        min(first[name].nunique(), second[name].nunique()) > 1 and not first[name].equals(second[name])
        for name in shared
    )


def _characteristics(lines: list[list[str]], channel: int, n_samples: int) -> pd.DataFrame:
    """Return a channel's characteristics. A line may hold several, so each cell names its own."""
    samples: list[dict[str, str]] = [{} for _ in range(n_samples)]
    for field, *cells in lines:
        for sample, cell in zip(samples, map(tidy, cells), strict=False):
            if field == f"!Sample_characteristics_ch{channel}" and cell:
                characteristic, colon, value = cell.partition(":")
                sample.setdefault(
                    characteristic.strip() if colon else "characteristics", value.strip() if colon else cell
                )
    return pd.DataFrame(samples, range(n_samples)).fillna("")


def series_values(data: bytes, name: str) -> bytes:
    """Return the text of the table of values. The lines above it are left blank, so that lines keep their numbers."""
    above, begun, rest = data.partition(_TABLE_BEGIN)
    table, ended, _ = rest.partition(_TABLE_END)
    if not (begun and ended):
        raise InputError(f"{name} is a GEO series matrix that is cut short; download it again")
    lines = table.partition(b"\n")[2].removesuffix(b'"')
    if lines.strip().count(b"\n") == 0:
        raise InputError(
            f"{name} describes samples but holds no values, as is usual for sequencing; "
            "read the series' supplementary table of counts, and give this file as --design"
        )
    return b"\n" * (above.count(b"\n") + 1) + lines
