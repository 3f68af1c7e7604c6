"""The folder that ``rids effects`` writes."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats.writing import refuse_existing, write_text, write_tsv, writing
from rids_torch.output.tables import EFFECTS, REPORT, side_files, write_side_files

RECORD = "effects.json"


def refuse_taken(folder: Path, *, force: bool) -> None:
    """Refuse a folder that holds a fit, whose effects are part of it, or that holds effects unless ``force`` is set."""
    if (folder / "run.json").exists():
        raise InputError(f"{folder} holds a fit, which has its effects already; choose another folder")
    refuse_existing([folder / EFFECTS, folder / RECORD, folder / REPORT], force)


def write_effects_folder(
    tables: Mapping[str, pd.DataFrame], info: dict[str, Any], folder: Path, *, force: bool
) -> None:
    """Write the tables, and last the record, which lists the files."""
    refuse_taken(folder, force=force)
    with writing(folder):
        ours, user_files = side_files(folder, folder / RECORD)
        write_tsv(folder / EFFECTS, tables["effects"])
        files = write_side_files(info, tables, folder, user_files)
        for stale in (ours - set(files)) | {REPORT}:
            (folder / stale).unlink(missing_ok=True)
    write_text(folder / RECORD, json.dumps(info | {"files": files}, indent=2, ensure_ascii=False) + "\n")
