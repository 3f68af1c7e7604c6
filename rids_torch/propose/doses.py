"""Settle each sample's dose: from a column, or else from the labels."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from rids_torch.notes import Decision
from rids_torch.sheet.stated import is_no_dose, tidy_dose
from rids_torch.sheet.vocabulary import split_dose
from rids_torch.wording import examples


def sample_doses(metadata: pd.DataFrame, genes: pd.Series, notes: list[str]) -> pd.Series:
    """Return each sample's dose as text, "" where it has none.

    Args:
        genes: a name for each sample's perturbed genes, "" for a control, and NaN for a sample that is left out.
    """
    contexts, cells = metadata["context"], metadata["dose"]
    named = _mapped(metadata["label"], lambda label: tidy_dose(split_dose(label)[1]))
    if named.any():  # one dose tells none apart
        named = named.where(named.groupby([genes, contexts]).transform("nunique") > 1, "")
    if not cells.any():
        return named
    is_control, has_dose = genes == "", ~_mapped(cells, is_no_dose).astype(bool)
    if (is_control & has_dose).any():
        doses = _mapped(cells, tidy_dose).where(has_dose, "")
        if doses.groupby(contexts).nunique().max() == 1:  # the dose of a treatment that a whole context got
            return pd.Series("", cells.index, dtype=object)
        if doses[is_control].groupby(contexts).nunique().max() > 1:
            choice = f"The controls of all doses ({examples(cells[is_control])}) are pooled"
            notes.append(Decision("controls", choice, "a dose belongs to a perturbation", "--context dose", True))
    return cells.mask(cells == "", named)


def _mapped(cells: pd.Series, function: Callable[[str], object]) -> pd.Series:
    return cells.map({cell: function(cell) for cell in cells.unique()})
