"""Turn the label of a perturbation into the levels at which a prediction holds its genes."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from rids_torch.analysis.model import FittedModel
from rids_torch.errors import InputError
from rids_torch.sheet.conditions import PROTEIN_MODES, Mode
from rids_torch.sheet.grammar import parse_label
from rids_torch.training.scaled_data import ASSUMED
from rids_torch.wording import examples

_AMOUNT = re.compile(r"\s*=\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([xX×]?)\s*(?:[+,]|$)")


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


def clamp_for(model: FittedModel, label: str) -> np.ndarray:
    """Parse a label into a clamp: [genes], each perturbed gene's level, and NaN for the others.

    ``=0.2x`` is a multiple of the control, and ``=3.5`` a value in the input's units.
    """
    if not isinstance(label, str) or not label.strip():
        raise InputError(f"a perturbation is a label such as 'G1+G7' or 'G1=0.2x', not {label!r}")
    index, clamp = {gene: i for i, gene in enumerate(model.genes)}, np.full(len(model.genes), np.nan)
    pieces = [label] if label in index else _AMOUNT.split(label)
    for names, number, times_sign in zip(pieces[::3], [*pieces[1::3], ""], [*pieces[2::3], ""], strict=True):
        targets = parse_label(names, model.genes) if names.strip() else ()
        if number and not targets:
            raise InputError(f"{label!r} gives an amount but no gene; write it as G1=0.2x")
        for position, (gene, mode) in enumerate(targets, 1):
            if gene not in index:
                remedy = "write an amount as =0.2x or =3.5" if "=" in gene else f"they are named like {model.genes[0]}"
                raise InputError(f"{gene!r} in {label!r} is none of the run's {len(index):,} genes; {remedy}")
            if index[gene] >= model.measured and not model.perturbed[index[gene]]:
                raise InputError(f"{gene} was neither measured nor perturbed, so the study cannot say how far it acts")
            if not np.isnan(clamp[index[gene]]):
                raise InputError(f"{label!r} names {gene} twice")
            if number and position == len(targets):
                clamp[index[gene]] = _level(model, index[gene], float(number), bool(times_sign))
            else:
                clamp[index[gene]] = usual_level(model, index[gene], mode)
    return clamp


def usual_level(model: FittedModel, gene: int, mode: Mode | None) -> float:
    """Return the level that a label without an amount stands for.

    A mode means what the study did to the gene in that mode, at its strongest. A bare name is a knockout. But if a
    screen of cells perturbed the gene, it is what the screen did: that leaves some mRNA whether or not it leaves any
    protein, so going further would overshoot what was measured.
    """
    if model.doses is not None and (mode or model.screen):
        tried = model.doses[(model.doses["gene"] == gene) & (model.doses["mode"] == mode if mode else True)]
        here = tried[tried["context"] == model.context]
        tried = here if len(here) else tried
        if len(tried):
            changes = tried["level"] - model.controls[tried["context"], gene]
            change = changes[changes.abs().idxmax()] if mode else changes.min()
            return 0.0 if mode == "knockout" else max(float(model.control[gene] + change), 0.0)
    changes = model.single_changes[model.single_genes == gene, gene]
    if mode is None and model.screen and len(changes):
        return max(float(model.control[gene] + changes.min()), 0.0)
    return _level(model, gene, ASSUMED[mode or "knockout"], True)


def assumed_level(model: FittedModel, gene: int, mode: Mode) -> float:
    """Return the level of a gene under a mode, where its mRNA does not give it."""
    if gene < model.measured and mode not in PROTEIN_MODES:
        return ASSUMED[mode] * float(model.control[gene])
    return _level(model, gene, ASSUMED[mode], True)


def _level(model: FittedModel, gene: int, amount: float, relative: bool) -> float:
    """Convert an amount, a multiple of the control if ``relative``, to a level on the network's scale."""
    if not np.isfinite(amount) or (amount < 0 and (relative or not model.units.logarithmic)):
        raise InputError(f"{model.genes[gene]} cannot be held at {amount:g}{'x' * relative}; give zero or more")
    if relative:
        return float(amount if gene >= model.measured else model.units.multiply(model.control, amount)[gene])
    if gene >= model.measured:
        raise InputError(f"{model.genes[gene]} was not measured, so it has no unit; give a share, such as =0.5x")
    return max(0.0, float(model.units.to_level(np.full(len(model.genes), amount))[gene]))
