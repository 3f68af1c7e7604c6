"""Experimental design: which genes to knock out next."""

from __future__ import annotations

import pandas as pd

from rids_torch.analysis.expected_gain import NEGLIGIBLE, rank_by_expected_gain, uncertain_pairs, worth_repeating
from rids_torch.analysis.information_gain import rank_by_information_gain
from rids_torch.analysis.model import FittedModel
from rids_torch.errors import InputError

_COLUMNS = ["gene", "score", "reason"]


def suggest(model: FittedModel, gains: pd.DataFrame | None, n: int) -> pd.DataFrame:
    """Return up to ``n`` unperturbed genes to knock out next, best first. ``Result.suggest`` describes the table.

    ``gains`` is the table of ``expected_gains``. A run whose edges have no probabilities has none, and its genes are
    ranked by information gain.
    """
    if n < 1:
        raise InputError(f"ask for 1 or more genes, not {n}")
    if gains is None:
        return pd.DataFrame(rank_by_information_gain(model, n), columns=_COLUMNS)
    gains = gains.sort_values("gain", ascending=False, kind="stable")
    table = pd.DataFrame(rank_by_expected_gain(model, gains, n), columns=_COLUMNS)
    table.attrs["repeat"] = worth_repeating(model, gains, max([*table["score"], NEGLIGIBLE]))[:n]
    table.attrs["pairs"] = uncertain_pairs(model, n)
    return table
