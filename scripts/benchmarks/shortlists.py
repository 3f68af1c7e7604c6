"""Measure the accuracy that screening and short candidate lists cost, on the studies large enough to have them."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import pandas as pd
from common.command import each
from common.datasets import Study
from common.ours import areas, rank
from common.tables import show

from benchmarks.studies import suite
from rids_torch.features import screening, shortlist

_STUDIES = ("DREAM5 network 1", "DREAM5 E. coli", "DREAM5 yeast", "yeast deletions", "PRECISE")
_EVERY_PAIR = 10**7  # more than any of them has


def _score(study: Study, unscreened: bool) -> dict[str, float]:
    """Score a fit. ``unscreened`` regresses on every regulator, and keeps the longest candidate lists of training."""
    with ExitStack() as stack:
        if unscreened:
            stack.enter_context(patch.object(screening, "_ALL_UP_TO", _EVERY_PAIR))
            stack.enter_context(patch.object(shortlist, "_PAIRS", _EVERY_PAIR))
        edges = rank(study, top=_EVERY_PAIR).edges
    true = study.gold.query("edge == 1")
    return {"AUPR": areas(edges, study)["AUPR"], "true edges lost": 1 - len(true.merge(edges)) / len(true)}


def losses(out: Path) -> None:
    scores = each(_score, [(suite()[name][0], unscreened) for name in _STUDIES for unscreened in (False, True)])
    short, unscreened = (pd.DataFrame(scores[first::2], list(_STUDIES)) for first in (0, 1))
    table = short.join(unscreened.add_suffix(", no first pass and 100 candidates"))
    show(table.round(4).rename_axis("data").reset_index(), out / "shortlists.md")
