"""Single values that their replicates contradict."""

from __future__ import annotations

import numpy as np
from scipy import special

from rids_torch.de.least_squares import compare_normal
from rids_torch.de.moderation import VariancePrior, variance_prior
from rids_torch.de.observations import Comparison, Observations, scatter
from rids_torch.runtime.parallel import parallel_map
from rids_torch.stats import safe_divide

_BY_CHANCE = 2e-3  # the share of genes that lose a value to ordinary noise
_MOST = 8  # wild values of one gene; one with more is noisy
_TIED = 0.8  # squared residuals within this share of the largest cannot be told from it


def wild_values(observed: Observations) -> np.ndarray:
    """[samples, genes], true for each value that lies far from its replicates, by the noise that the others show.

    Of two replicates that disagree, the one goes that lies further from the gene's usual level.
    """
    if not observed.layout.freedom(observed.tells_noise).any():
        return np.zeros(observed.values.shape, bool)
    fit = compare_normal(observed)
    prior = variance_prior(*scatter(observed, fit, lean_on_others=False), observed.level, observed.rounding)

    def of_block(block: slice) -> np.ndarray:
        own_fit = Comparison(*(array[:, block] for array in fit))
        return _one_by_one(observed.of_genes(block), own_fit, VariancePrior(prior.centre[block], prior.freedom))

    return np.hstack(parallel_map(of_block, observed.blocks))


def _one_by_one(observed: Observations, fit: Comparison, prior: VariancePrior) -> np.ndarray:
    """Drop each gene's worst value while that is wild, and fit the rest again."""
    wild = np.zeros(observed.values.shape, bool)
    genes, rest = np.arange(len(prior.centre)), observed
    for _ in range(_MOST):
        sample, is_wild = _worst(rest, fit, VariancePrior(prior.centre[genes], prior.freedom))
        genes = genes[is_wild]
        if not len(genes):
            break
        wild[sample[is_wild], genes] = True
        rest = observed.of_genes(genes).without(wild[:, genes])
        fit = compare_normal(rest)
    return wild


def _worst(observed: Observations, fit: Comparison, prior: VariancePrior) -> tuple[np.ndarray, np.ndarray]:
    """[genes]: each one's worst sample, and whether that is wild."""
    layout, weights, genes = observed.layout, observed.weights, np.arange(observed.values.shape[1])
    squares, freedom = scatter(observed, fit, lean_on_others=False)
    # The share of a value's noise that is left in its residual.
    left = 1 - safe_divide(weights, layout.by_condition(weights)[layout.condition])
    if len(layout.batches) > 1:
        left *= 1 - safe_divide(weights, layout.by_batch(weights)[layout.batch])
    saved = safe_divide(fit.residuals**2, left.round(9)) * observed.tells_noise  # by leaving the value out
    change = observed.values - fit.base[layout.batch]
    distance = np.abs(change - np.median(change, axis=0))
    sample = np.where(saved >= _TIED * saved.max(0), distance, -1).argmax(0)
    saved = np.minimum(saved[sample, genes], squares)
    rest_freedom = (freedom - 1).clip(min=0)
    t = np.sqrt(saved / prior.update(squares - saved, rest_freedom))
    chance = 2 * special.stdtr(prior.freedom + rest_freedom, -t) * len(weights)
    return sample, chance < _BY_CHANCE
