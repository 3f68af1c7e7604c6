"""Turn the labels in a study's table of perturbations into amounts that a prediction can hold."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.training.scaled_data import ASSUMED
from rids_torch.wording import examples


def with_amounts(label: str, perturbations: pd.DataFrame | None, genes: Collection[str]) -> str:
    """Write each dose in a label, as in ``A_KD@10nM+B``, as the share of its gene's mRNA that was left at that dose.

    Where that was not measured, the gene gets the usual amount of its mode.
    """
    if perturbations is None or "label" not in perturbations or not isinstance(label, str) or label in genes:
        return label
    if "@" not in label and not any("+" in gene for gene in genes):
        return label
    singles = perturbations[perturbations["perturbation"].isin(genes)].groupby("label")
    known = singles.groups
    parts = []
    for part in [label] if label in known else label.split("+"):
        if part in known and ("@" in part or "+" in part):  # a name with a plus sign cannot be parsed either
            rows = singles.get_group(part)
            left, mode = rows["left"].mean(), rows["mode"].iloc[0]
            amount = ASSUMED[mode] if np.isnan(left) or mode == "knockout" else left
            part = f"{rows['perturbation'].iloc[0]}={amount:.6g}x"
        elif "@" in part and part not in genes:
            if not (perturbations["label"] == label).any():
                doses = examples(perturbations["label"][perturbations["label"].str.contains("@")]) or "none"
                raise InputError(f"the study has no dose {part!r} (it has {doses}); give an amount, such as =0.5x")
            part = part.partition("@")[0]
        parts.append(part)
    return "+".join(parts)
