"""Say where a prediction goes beyond what the study measured."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from rids_torch.analysis.labels import clamp_for
from rids_torch.analysis.model import FittedModel
from rids_torch.wording import examples

_BEYOND = 1.5  # times the largest measured change; a knockdown to a third then still speaks for a knockout


def untested_warnings(model: FittedModel, labels: Sequence[str]) -> Iterator[str]:
    """Yield a sentence for each way in which the labels leave the study's perturbations."""
    if model.doses is None:
        return
    never, elsewhere, reversed_, beyond = [], [], [], []
    for label in labels:
        moved = np.nan_to_num(clamp_for(model, label) - model.control)
        for gene in np.flatnonzero(~np.isclose(moved, 0, atol=1e-6)):
            of_gene = model.doses[model.doses["gene"] == gene]
            levels = of_gene.loc[of_gene["context"] == model.context, ["level", "lowest", "highest"]]
            shares = (levels - model.control[gene]) / moved[gene]  # of the change that is asked for
            if of_gene.empty:
                never.append(model.genes[gene])
            elif shares.empty:
                elsewhere.append(model.genes[gene])
            elif shares["level"].max() < 0:
                reversed_.append(f"{model.genes[gene]} was only {'raised' if moved[gene] < 0 else 'lowered'}")
            elif shares.max(axis=None) * _BEYOND < 1:
                beyond.append(model.genes[gene])
    if never:
        start = "it starts from the mean response"
        yield f"the study never perturbed {examples(never)}, so that prediction is untested; {start}"
    if elsewhere:
        yield f"the study perturbed {examples(elsewhere)} only in other contexts, so that prediction is untested"
    if reversed_:
        yield f"in the study {examples(reversed_)}, so the opposite prediction is untested"
    if beyond:
        yield f"the dose of {examples(beyond)} lies beyond those of the study, so that prediction is an extrapolation"
