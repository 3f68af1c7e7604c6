"""Which experiment next, by the number of edges that it is expected to settle.

An edge of chance p is in doubt by p · (1 − p): for a rare edge that is about p itself, the edge that would be found.
A knockout settles that doubt if its targets feel it, and the more so if the gene has not been seen to move.
A repeat settles only the doubt that comes from noise.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.analysis.model import NOTICEABLE, FittedModel
from rids_torch.features.edge_features import EdgeFeatures
from rids_torch.wording import count

_ACROSS_GENES = 0.25  # counts and log intensities differ a thousandfold among genes that act alike, so a root is taken
_SEEN_MOVING = 2.0  # each regulator of a gene moves it in other experiments, which leaves less for its own to show
_HIGH = 0.8  # the quantile of the regulators' levels that counts as highly expressed
_BY_REPEAT = 0.5  # of the doubt about a response at the edge of the noise, what twice the samples would settle


def expected_gains(model: FittedModel, evidence: EdgeFeatures, log_odds: Tensor) -> pd.DataFrame:
    """A row for each regulator: ``gene`` as a position, its expected ``targets``, and the edges that its next
    perturbation is expected to settle, as ``gain``."""
    chance, regulators = log_odds.sigmoid(), evidence.regulators.cpu().numpy()

    def by_regulator(values: Tensor) -> np.ndarray:
        total = values.new_zeros(len(regulators)).index_add(0, evidence.candidates.flatten(), values.flatten())
        return total.cpu().double().numpy()

    doubt = chance * (1 - chance)
    at_the_edge = torch.exp(-((evidence.signed["response"].abs() - NOTICEABLE) ** 2) / 2)
    repeated = _BY_REPEAT * by_regulator(doubt * at_the_edge)
    unseen = 1 / (1 + _SEEN_MOVING * chance.sum(1).cpu().numpy()[regulators])
    gain = np.where(model.perturbed[regulators], repeated, by_regulator(doubt) * _felt(model, regulators) * unseen)
    return pd.DataFrame({"gene": regulators, "targets": by_regulator(chance), "gain": gain})


def _felt(model: FittedModel, regulators: np.ndarray) -> np.ndarray:
    """The share of a regulator's targets that would feel its loss: few, if it is hardly expressed."""
    values = model.units.to_value(model.control)[regulators]
    abundance = np.exp2(values - values.max()) if model.units.logarithmic else values
    relative = (abundance / max(np.quantile(abundance, _HIGH), 1e-300)).clip(max=1)
    return relative**_ACROSS_GENES if model.units.logarithmic or model.units.depth else relative


def suggest_by_gain(model: FittedModel, gains: pd.DataFrame, wanted: int) -> pd.DataFrame:
    """Untried genes, best first: gene, score (edges), reason.

    ``attrs["repeat"]`` lists the perturbed genes whose repeat would teach more than the best of them.
    """
    gains = gains.sort_values("gain", ascending=False, kind="stable")
    tried = model.perturbed[gains["gene"]]
    rows = [
        (model.genes[gene], gain, f"expected to have {targets:.1f} targets, and to settle {gain:.1f} edges")
        for gene, targets, gain in gains[~tried].head(wanted).itertuples(index=False)
    ]
    table = pd.DataFrame(rows or _go_betweens(model, gains, wanted), columns=["gene", "score", "reason"])
    best = table["score"].max() if len(table) else 0
    table.attrs["repeat"] = [model.genes[gene] for gene in gains["gene"][tried & (gains["gain"] > best)][:wanted]]
    return table


def _go_betweens(model: FittedModel, gains: pd.DataFrame, wanted: int) -> list[tuple[str, float, str]]:
    """Where every candidate was perturbed: the responders through which those may act. Each has a like share in the
    responses that no direct edge accounts for."""
    z = np.abs(model.single_changes / (model.single_errors[:, None] * model.noise))
    responds = z > 2 * NOTICEABLE
    direct = gains.set_index("gene")["targets"].reindex(model.single_genes, fill_value=0).to_numpy()
    indirect_share = 1 - (direct / responds.sum(1).clip(min=1)).clip(max=0.9)
    score = indirect_share @ (responds * z / (z + 4 * NOTICEABLE)) * ~model.perturbed
    return [
        (
            model.genes[gene],
            float(score[gene]),
            f"responds strongly to {count(int(responds[:, gene].sum()), 'perturbation')}; if it is a regulator, "
            "other responses may run through it",
        )
        for gene in np.argsort(-score, kind="stable")[:wanted]
        if score[gene] > 0
    ]
