"""The size limits of the input. Each is checked before the work that it bounds."""

from __future__ import annotations

from rids_torch.errors import InputError

LIMITS = {
    "bytes of text": 2**30,
    "bytes in one line": 2**26,
    "rows": 50_000_000,
    "columns": 1_000_000,
    "genes": 200_000,
    "cells": 20_000_000,
    "values": 250_000_000,
    "values in a Matrix Market file": 150_000_000,
    "peaks": 5_000_000,
    "start sites": 2_000_000,
    "workbook cells": 20_000_000,
    "files in an archive": 20_000,  # GEO's largest series of bulk samples have some thousands
    "gene sets": 200_000,  # all of MSigDB has about 35,000
    "members of gene sets": 10_000_000,  # and about 4 million
}


def check_size(name: str, count: int, unit: str, remedy: str) -> None:
    """Raise an error if ``name`` holds more of ``unit`` than the limit. ``remedy`` tells the user what to do."""
    if count > LIMITS[unit]:
        raise InputError(f"{name} is over the limit of {LIMITS[unit]:,} {unit}; {remedy}")
