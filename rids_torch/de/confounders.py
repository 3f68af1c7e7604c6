"""Warnings of what the design leaves out: an unused column, two kinds of control, a hidden context, a global shift."""

from __future__ import annotations

import shlex
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from rids_torch.data.dataset import Dataset
from rids_torch.de.design import Design
from rids_torch.de.profiles import MAX_SAMPLES, MIN_GENES, fit_profiles, log_profiles
from rids_torch.de.variance_source import full_design
from rids_torch.sheet.schema import COLUMNS, SPIKE_INS, model_matrix
from rids_torch.sheet.table import perturbation_labels
from rids_torch.wording import examples

# Rules of thumb.
_EXPLAINS = 0.3  # of the variance between replicates, beyond what any column with as many levels would explain
_MIN_DF = 2  # residual degrees of freedom that must be left, or a column explains everything by construction
_GLOBAL_SHIFT = 0.5  # log2; spike-ins are pipetted no better than this
_SHIFT_ALPHA = 0.05  # divided by the number of perturbations
_RANK_TOLERANCE = 1e-2  # of a column's length; backfitting leaves about this much of one that the design determines


def confounder_warnings(data: Dataset) -> list[str]:
    """Return a sentence for each finding. ``data`` holds independent bulk samples at steady state."""
    if len(data.genes) < MIN_GENES or not _MIN_DF < len(data.values) <= MAX_SAMPLES:
        return []
    design, profiles = full_design(data), log_profiles(data)[0]
    return [
        *_unused_columns(data, design, profiles),
        *_kinds_of_control(data, profiles),
        *_hidden_contexts(data, design, profiles),
        *_global_shifts(data, design),
    ]


def _explained(design: Design, profiles: np.ndarray, column: pd.Series) -> float:
    """Return the adjusted partial R² of a column, over all genes: how much of the residual variance it removes."""
    columns = model_matrix(column.to_frame()).to_numpy(dtype=float)
    left, singular, _ = np.linalg.svd(fit_profiles(design, columns).residuals, full_matrices=False)
    basis = left[:, singular > _RANK_TOLERANCE * np.linalg.norm(columns, axis=0).max()]
    df = design.residual_df(np.ones((len(profiles), 1), bool))[0]
    if not basis.size or df - basis.shape[1] < _MIN_DF:
        return 0.0
    residuals = fit_profiles(design, profiles).residuals
    total = (residuals**2).sum()
    rest = total - ((basis.T @ residuals) ** 2).sum()
    return float(1 - rest / (df - basis.shape[1]) / (total / df)) if total > 0 else 0.0


def _unused_columns(data: Dataset, design: Design, profiles: np.ndarray) -> Iterator[str]:
    for name, column in data.sheet.drop(columns=[*COLUMNS, *data.covariates, SPIKE_INS], errors="ignore").items():
        numbers = pd.to_numeric(column, errors="coerce")
        is_number = column.nunique() > len(column) / 2 and numbers.notna().all()
        if (share := _explained(design, profiles, numbers if is_number else column)) < _EXPLAINS:
            continue
        flag = shlex.quote(str(name))
        if is_number:
            advice = f"adjust for it with --covariate {flag}"
        elif pd.Series(design.condition).groupby(column).nunique().max() == 1:
            advice = f"rows that share it are no independent replicates, and give false calls; give --unit {flag}"
        else:
            advice = f"adjust for it with --batch {flag}, or test within each of its levels with --context {flag}"
        yield f"the column {name} is not used, but explains {share:.0%} of the variation between replicates; {advice}"


def _kinds_of_control(data: Dataset, profiles: np.ndarray) -> Iterator[str]:
    kinds = data.sheet["control"][data.controls]
    if kinds.nunique() > 1:
        controls = data.select(data.controls)
        if _explained(full_design(controls), profiles[data.controls], kinds) >= _EXPLAINS:
            yield (
                f"the kinds of control ({examples(kinds)}) differ from one another, and were pooled; name the one that "
                "was treated like the perturbed samples with --control"
            )


def _hidden_contexts(data: Dataset, design: Design, profiles: np.ndarray) -> Iterator[str]:
    if design.sweeps and _explained(design, profiles, pd.Series(design.groups[2].astype(str))) >= _EXPLAINS:
        yield (
            f"the effects differ between the batches ({examples(data.sheet['batch'], 3)}), and were averaged; if they "
            "depend on a treatment, a cell line or a tissue, give that column to --context, which tests the interaction"
        )


def _global_shifts(data: Dataset, design: Design) -> Iterator[str]:
    """Test the spike-ins' sum like a gene. Their amount is fixed, so if they seem to rise, all else has fallen."""
    if SPIKE_INS not in data.sheet or data.scale not in ("counts", "linear"):
        return
    spike_ins = data.sheet[SPIKE_INS].to_numpy(dtype=float) / (1 if data.depth is None else data.depth)
    df = design.residual_df(np.ones((len(spike_ins), 1), bool))[0]
    if not (spike_ins > 0).all():
        return
    fit = fit_profiles(design, np.log2(spike_ins)[:, None])
    shift, statistic = -fit.coefficients[1:, 0], np.abs(fit.statistic[1:, 0])
    sigma = np.sqrt((fit.residuals**2).sum() / max(df, 1))
    limit = -special.stdtrit(df, _SHIFT_ALPHA / 2 / max(len(shift), 1)) if df else 0
    shifted = np.flatnonzero((np.abs(shift) > _GLOBAL_SHIFT) & (statistic > limit * sigma))
    if len(shifted):
        names = perturbation_labels(design.conditions[1:])["perturbation"]
        yield (
            "the spike-ins show a shift of all transcripts, in log2: "
            f"{examples(f'{shift[row]:+.2f} under {names[row]}' for row in shifted)}; fold changes are relative to the "
            "typical gene, so add that shift for the change in amount"
        )
