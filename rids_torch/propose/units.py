"""Find the samples whose names show that they are no replicates: the lanes of a library, or cultures of a clone."""

from __future__ import annotations

import re

import pandas as pd

from rids_torch.notes import Decision
from rids_torch.wording import examples

_LANE = re.compile(r"[_.]L00\d(?!\d)")
_BEFORE_REPLICATE = r"(?=[-_. ]+(?:rep|r)?\d)"
_CLONE = re.compile(  # clone2 or cl2; and KO2, KO#2 or KO_B where the number of a replicate follows
    rf"(?<![^\W_])((?:clone|cl)[-_.# ]?\d+(?![^\W_])|(?:KO[-_.#]?\d\d?|KO[-_.#][A-Z]){_BEFORE_REPLICATE})",
    re.IGNORECASE,
)


def named_units(metadata: pd.DataFrame, groups: pd.Series, notes: list[str]) -> pd.Series:
    """Return each sample's unit, or "" where the names give none. ``groups`` names each one's perturbation."""
    names, contexts = metadata["name"], metadata["context"]
    clones = metadata["label"].str.extract(_CLONE, expand=False).fillna("")
    units = (groups + " " + clones).where(clones != "", "")
    several = clones.groupby([groups, contexts]).transform("nunique") > 1  # KO_M beside WT_M has a sex, and is no clone
    repeated = units.duplicated(keep=False) & (units != "")
    if (several & repeated).any():
        choice = f"The cultures of a clone count once ({examples(units[several & repeated])})"
        notes.append(Decision("labels", choice, "clones differ", "a --design with a column 'unit'", doubtful=True))
        return units.where(several, "")
    libraries = names.str.replace(_LANE, "", regex=True)
    if libraries.nunique() == names.nunique():
        return pd.Series("", names.index, dtype=object)
    choice = f"The lanes of a library count once ({examples(libraries[libraries.duplicated()])})"
    notes.append(Decision("labels", choice, "their names differ only in the lane", "a --design with a column 'unit'"))
    return libraries
