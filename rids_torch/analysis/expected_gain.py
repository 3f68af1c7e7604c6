"""Score experiments by the number of edges that they are expected to resolve.

An edge of probability p has the Bernoulli variance p · (1 − p). For a rare edge that is about p, the expected number
of edges found. A knockout resolves that variance if its targets respond to it, and the more so the less other
experiments have moved the gene. A repeat resolves only the part that is due to noise.
"""

from __future__ import annotations

from itertools import islice

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.analysis.model import NOTICEABLE, FittedModel
from rids_torch.de.sex import sex_genes
from rids_torch.ranking import Ranking
from rids_torch.wording import count

# These are rules of thumb.
_ABUNDANCE_EXPONENT = 0.25  # a root, as counts and intensities differ a thousandfold among genes that act alike
_IN_DEGREE_DISCOUNT = 2.0  # a gene's regulators move it in other experiments, so its knockout shows less that is new
_HIGH_QUANTILE = 0.8  # the quantile of the regulators' levels that counts as highly expressed
NEGLIGIBLE = 0.05  # edges; an experiment that is expected to settle fewer is not listed
_MAX_PAIRED = 300  # the perturbations with the most responders, among which pairs are sought
_MAX_PANEL = 1000  # genes; in more, a responder is seldom a regulator, so only the known ones are suggested
_REPEAT_FRACTION = 0.5  # of the variance of an edge with a borderline response, what twice the samples resolve


def expected_gains(model: FittedModel, ranking: Ranking) -> pd.DataFrame:
    """Estimate how many edges the next perturbation of each regulator would resolve.

    Returns a row per regulator: ``gene`` as an index, its expected number of ``targets``, and that estimate, ``gain``.
    """
    probability, regulators = ranking.logits.sigmoid(), ranking.regulators.cpu().numpy()

    def by_regulator(values: Tensor) -> np.ndarray:
        total = values.new_zeros(len(regulators)).index_add(0, ranking.candidates.flatten(), values.flatten())
        return total.cpu().double().numpy()

    variance = probability * (1 - probability)
    borderline = torch.exp(-((ranking.reasons["response"].abs() - NOTICEABLE) ** 2) / 2)
    repeat_gain = _REPEAT_FRACTION * by_regulator(variance * borderline)
    novelty = 1 / (1 + _IN_DEGREE_DISCOUNT * probability.sum(1).cpu().numpy()[regulators])
    gain = np.where(
        model.perturbed[regulators],
        repeat_gain,
        by_regulator(variance) * _responding_fraction(model, regulators) * novelty,
    )
    return pd.DataFrame({"gene": regulators, "targets": by_regulator(probability), "gain": gain})


def _responding_fraction(model: FittedModel, regulators: np.ndarray) -> np.ndarray:
    """Estimate the fraction of each regulator's targets that respond to its knockout: few, if it is barely made."""
    values = model.units.to_value(model.control)[regulators]
    abundance = np.exp2(values - values.max()) if model.units.logarithmic else values
    relative = (abundance / max(np.quantile(abundance, _HIGH_QUANTILE), 1e-300)).clip(max=1)
    return relative**_ABUNDANCE_EXPONENT if model.units.logarithmic or model.units.depth else relative


def rank_by_expected_gain(model: FittedModel, gains: pd.DataFrame, n: int) -> list[tuple[str, float, str]]:
    """Return (gene, expected gain in edges, reason) for the first ``n`` unperturbed genes of the sorted ``gains``."""
    perturbed = model.perturbed[gains["gene"]]
    rows = [
        (model.genes[gene], gain, f"expected to have {targets:.1f} targets, and to settle {gain:.1f} edges")
        for gene, targets, gain in gains[~perturbed & (gains["gain"] >= NEGLIGIBLE)].head(n).itertuples(index=False)
    ]
    return rows or _rank_mediators(model, gains, n)


def worth_repeating(model: FittedModel, gains: pd.DataFrame, threshold: float) -> list[str]:
    """Return the perturbed genes whose repeat has an expected gain above ``threshold``, in the order of ``gains``."""
    return [model.genes[gene] for gene in gains["gene"][model.perturbed[gains["gene"]] & (gains["gain"] > threshold)]]


def _rank_mediators(model: FittedModel, gains: pd.DataFrame, n: int) -> list[tuple[str, float, str]]:
    """Rank the genes that may mediate indirect responses, where no knockout would settle a listed edge.

    The genes that respond to a perturbation divide among them the responses that no direct edge accounts for. Those
    that a list or a prior names as regulators come first. The Y genes are left out, since they mark the samples' sex.
    """
    z = np.abs(model.single_z_scores)
    responds = z > 2 * NOTICEABLE
    direct = gains.set_index("gene")["targets"].reindex(model.single_genes, fill_value=0).to_numpy()
    indirect_fraction = 1 - (direct / responds.sum(1).clip(min=1)).clip(max=0.9)
    score = indirect_fraction @ (responds * z / (z + 4 * NOTICEABLE)) * ~model.perturbed
    score[pd.Index(model.genes).isin(sex_genes(model.genes))] = 0
    is_regulator = np.isin(np.arange(len(score)), gains["gene"]) & (score > 0)
    return [
        (
            model.genes[gene],
            float(score[gene]),
            f"responds strongly to {count(int(responds[:, gene].sum()), 'perturbation')}; if it is a regulator, "
            "other responses may run through it",
        )
        for gene in np.lexsort((-score, ~is_regulator))[:n]
        if is_regulator[gene] or (score[gene] > 0 and model.measured <= _MAX_PANEL)
    ]


def uncertain_pairs(model: FittedModel, n: int) -> list[str]:
    """Return the untried pairs of perturbed genes that are least certain to add up: those that move the same genes.

    A pair counts only if its genes share more responders than chance gives.
    """
    if model.indirect is None:
        return []
    z = model.single_z_scores / np.sqrt(
        model.indirect.noise.numpy().clip(max=1)
    )  # unreplicated noise includes responses
    responds = pd.DataFrame(np.abs(z) > NOTICEABLE).groupby(model.single_genes).any()
    responds = responds.loc[responds.sum(axis=1).nlargest(_MAX_PAIRED).index]
    moved = responds.to_numpy(np.float32) * ~model.perturbed
    by_chance = np.outer(moved.sum(1), moved.sum(1)) / model.measured
    shared = np.triu(moved @ moved.T - by_chance - 2 * np.sqrt(by_chance), 1)
    order = np.argsort(-shared, axis=None, kind="stable")[: (shared >= 1).sum()]
    pairs = (
        sorted(responds.index[[first, second]]) for first, second in zip(*np.divmod(order, len(shared)), strict=True)
    )
    tried = set(model.tried_pairs)
    labels = ("+".join(model.genes[gene] for gene in pair) for pair in pairs if tuple(pair) not in tried)
    return list(islice(labels, n))
