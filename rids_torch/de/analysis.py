"""All that differential expression reports, for a fit and for ``rids effects`` alike: tables, a record and warnings."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.data.units import independent_samples
from rids_torch.de.activities import GeneSets, activity_table
from rids_torch.de.confounders import confounder_warnings
from rids_torch.de.control_check import check_controls, describe_failure, describe_split
from rids_torch.de.estimate import Effects
from rids_torch.de.fdr import FDR
from rids_torch.de.levels import level_table
from rids_torch.de.sample_quality import sample_table
from rids_torch.de.sex import sex_warnings
from rids_torch.de.tables import GUIDE_COLUMNS, effect_tables, with_ids
from rids_torch.wording import count

_MAX_NORMALISED = 5_000_000  # values, about 40 MB; a screen's pseudobulk samples are better taken from ``read``
_MAX_NAMED = 6  # flagged samples in a warning


def analyse_effects(
    data: Dataset, effects: Effects, prior: pd.DataFrame | None = None, gene_sets: pd.DataFrame | None = None
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Return the entries ``effects`` and ``control_check`` of ``run.json``, and the tables.

    The tables are those of ``effect_tables``, ``samples``, ``levels``, and where they apply ``normalised``, ``guides``,
    ``activities`` and ``control_check``.
    """
    independent = independent_samples(data)
    tables = effect_tables(independent, effects)
    tables["samples"], explained = sample_table(data)
    if data.scale == "counts" and data.values.size <= _MAX_NORMALISED:
        tables["normalised"] = with_ids(_normalised(data), data.gene_ids)
    tables["levels"] = level_table(data, tables["effects"])
    if data.guide_table is not None and data.guide_table["guide"].any():
        tables["guides"] = _guides(data.guide_table)
    if prior is not None or gene_sets is not None:
        tables["activities"] = activity_table(independent, GeneSets.of(prior, gene_sets, data.genes), tables)
    check = None
    if checked := check_controls(independent):
        check, tables["control_check"] = checked
    tests = tables["all_effects"]["pvalue"].count() if "all_effects" in tables else len(tables["effects"])
    summary = {
        "model": "given" if data.tests else "negative binomial" if data.scale == "counts" else "moderated t",
        "scale": data.scale,
        "noise_from": effects.source,
        "adjusted_for": [*["batch"] * (data.sheet["batch"].nunique() > 1), *data.covariates],
        "fdr": FDR,
        "responding": int(tables["perturbations"]["responding"].sum()),
        "wild_values": len(effects.outliers),  # the released key for the outliers
        "tests": int(tests),
        "variance_explained": explained,
        "warnings": _warnings(data, independent, effects, tables["samples"]),
    }
    return {"effects": summary, "control_check": check}, tables


def effect_warnings(info: dict[str, Any]) -> list[str]:
    """Return the warnings about the samples, the design and the controls, from the record of a run."""
    messages, check = list(info.get("effects", {}).get("warnings", ())), info.get("control_check")
    if check and not check["passed"]:
        messages.append(
            f"controls tested against controls gave {describe_failure(check)}{describe_split(check)}; some effects "
            "are false, perhaps from a batch or clones that are not named (--batch, --unit) or a mislabelled sample"
        )
    return messages


def _normalised(data: Dataset) -> pd.DataFrame:
    """Return the normalised counts, with the column ``gene`` and one for each sample."""
    names = data.sheet["sample"].replace("gene", "gene (the sample)")
    names = names.mask(names.duplicated(), names + " #" + (names.index + 1).astype(str))
    return pd.concat(
        [pd.Series(data.genes, name="gene", dtype=object), pd.DataFrame(data.values.T, columns=list(names))], axis=1
    )


def _guides(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table of the named guides, in the order of their perturbations."""
    table = table[table["guide"] != ""].sort_values(["perturbation", "context", "guide"], ignore_index=True)
    columns = [*GUIDE_COLUMNS[:3], *table.filter(["dose"])]
    if table["context"].any():
        columns.append("context")
    columns += GUIDE_COLUMNS[3:]
    return table.replace({"perturbation": {"": "control"}})[columns]


def _warnings(data: Dataset, independent: Dataset, effects: Effects, samples: pd.DataFrame) -> list[str]:
    messages, flags = [], samples["flag"][: len(data.values)]
    if len(flagged := samples.loc[flags.index[flags != ""]]):
        named = [f"{name} ({flag})" for name, flag in flagged[["sample", "flag"]][:_MAX_NAMED].to_numpy()]
        more = f" and {len(flagged) - _MAX_NAMED:,} more" * (len(flagged) > _MAX_NAMED)
        messages.append(
            f"{count(len(flagged), 'sample')} flagged, and kept: {', '.join(named)}{more}; to leave one out, delete "
            "its row from the --design, and give repeats of one culture the same --unit"
        )
    if len(independent.values) < len(data.values) and not effects.replicated:
        messages.append(
            "the units leave no replicates, so what sets one clone or animal apart cannot be told from an effect"
        )
    usable = ~independent.timed & ~independent.disturbed
    if len(independent.values) == len(data.values):  # an odd sample would make any column that singles it out count
        usable &= (flags == "").to_numpy()
    if usable.any() and data.cells is None:  # those of cells are found while they are read
        messages += confounder_warnings(independent.select(np.flatnonzero(usable)))
    messages += sex_warnings(independent)
    of_cells = (note for note in data.decisions if note.topic == "confounder")
    return messages + [note[0].lower() + note[1:].removesuffix(".") for note in of_cells]
