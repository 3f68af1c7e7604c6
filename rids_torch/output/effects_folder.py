"""The folder that ``rids effects`` writes."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats.writing import write_text, write_tsv, writing
from rids_torch.output.folder import (
    EFFECTS_FILES,
    EFFECTS_RECORD,
    RUN_RECORD,
    OutputFolder,
    holds_unfinished_run,
    refuse_taken,
)
from rids_torch.output.tables import EFFECTS, write_side_files


def refuse_for_effects(path: Path, inputs: Collection[Path], *, force: bool) -> None:
    """Refuse a folder that holds a fit, whose effects are part of it, or that is taken otherwise."""
    with writing(path):
        if (path / RUN_RECORD).exists() or holds_unfinished_run(path):
            raise InputError(f"{path} holds a fit, which has effects of its own; choose another folder")
    refuse_taken(path, EFFECTS_FILES, inputs, force=force)


def write_effects_folder(
    tables: Mapping[str, pd.DataFrame], info: dict[str, Any], path: Path, inputs: Collection[Path], *, force: bool
) -> None:
    """Write the tables, and the record that lists them."""

    def write(staged: Path, user_files: dict[str, str]) -> None:
        write_tsv(staged / EFFECTS, tables["effects"])
        files = write_side_files(info, tables, staged, user_files)
        write_text(staged / EFFECTS_RECORD, json.dumps(info | {"files": files}, indent=2, ensure_ascii=False) + "\n")

    with OutputFolder(path, inputs) as folder:
        refuse_for_effects(path, inputs, force=force)
        folder.replace(write)
