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


def named_units(names: pd.Series, labels: pd.Series, groups: pd.Series, notes: list[str]) -> pd.Series:
    """Return each sample's unit, or "" where the names give none. ``groups`` names each one's perturbation."""
    clones = labels.str.extract(_CLONE, expand=False).fillna("")
    units = (groups + " " + clones).where(clones != "", "")
    several = clones.groupby(groups).transform("nunique") > 1
    repeated = units.duplicated(keep=False) & (units != "")
    if (several & repeated).any():
        choice, evidence = (
            f"The cultures of a clone count once ({examples(units[several & repeated])})",
            "clones differ",
        )
        notes.append(Decision("labels", choice, evidence, "a --design with a column 'unit'", doubtful=True))
        return units.where(several, "")
    libraries = names.str.replace(_LANE, "", regex=True)
    if libraries.nunique() == names.nunique():
        return pd.Series("", names.index, dtype=object)
    choice = f"The lanes of a library count once ({examples(libraries[libraries.duplicated()])})"
    notes.append(Decision("labels", choice, "their names differ only in the lane", "a --design with a column 'unit'"))
    return libraries
