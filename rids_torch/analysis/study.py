"""What a study shows before any network is fitted."""

from __future__ import annotations

from typing import Any

import pandas as pd

from rids_torch.analysis.controls import check_controls
from rids_torch.analysis.effects import FDR, effects_table, q_values
from rids_torch.analysis.perturbations import perturbation_table
from rids_torch.evidence.effects.estimate import Effects
from rids_torch.study.dataset import Dataset, held


def study_findings(data: Dataset, effects: Effects, top: int) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Entries of ``run.json``, and the tables ``effects``, ``perturbations`` and perhaps ``control_check``."""
    pvalue = effects.pvalue
    qvalue = q_values(pvalue, effects.abundance)
    own = held(effects.conditions, data.genes)
    perturbations = perturbation_table(data, effects, qvalue <= FDR)
    tables = {"effects": effects_table(effects, pvalue, qvalue, data.genes, own, top), "perturbations": perturbations}
    outcome = None
    if checked := check_controls(data):
        outcome, tables["control_check"] = checked
    summary = {
        "model": "negative binomial" if data.scale == "counts" else "moderated t",
        "noise_from": effects.source,
        "fdr": FDR,
        "responding": int(perturbations["responding"].sum()),
        "wild_values": effects.wild,
        "tests": int(pd.notna(pvalue).sum()),
    }
    return {"effects": summary, "control_check": outcome}, tables
