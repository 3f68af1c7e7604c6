"""Test a prior on the study: are a regulator's known targets recognised from its others, better than scrambled ones?"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from rids_torch.evidence.prior.regulons import RegulonModel

MIN_TARGETS = 3  # of a regulon that is tested: one is left out, and two show what they share
_COPIES = 5  # scrambled ones; each has many regulons, so a few give their spread
_HALF_TRUST = 4.0  # standard errors above the scrambled copies, at which a prior counts half; a rule of thumb
_MAX_SHARE = 0.95  # of the regulons that are taken to hold before each is looked at


class PriorTest(NamedTuple):
    """How well the study bears out a prior.

    Attributes:
        auroc: the mean over the tested ``regulons`` of the area under the ROC curve, for targets that are left out.
        scrambled: the same for copies with the targets shuffled, which keep every gene's number of edges.
        z: their difference in standard errors.
        trust: from 0 to 1, for the prior as a whole.
        by_regulon: [regulators], the same for each regulon.
        doubted: the regulators whose regulons more likely than not do not show, within a prior that does.
    """

    regulons: int
    auroc: float
    scrambled: float
    z: float
    trust: float
    by_regulon: np.ndarray
    doubted: np.ndarray


def check_prior(model: RegulonModel) -> PriorTest | None:
    """Leave each covered gene out in turn. None if no regulon is large enough."""
    genes, sizes = model.known.shape[0], np.diff(model.known.indptr)
    tested = np.flatnonzero((sizes >= MIN_TARGETS) & (sizes <= genes - MIN_TARGETS))
    if not len(tested):
        return None
    known, rng = model.known[:, tested], np.random.default_rng(0)
    tables = [known, *(_scrambled(known, rng) for _ in range(_COPIES))]
    auroc, *copies = (_aurocs(model.neighbours[1].left_out(table), table) for table in tables)
    error = np.sqrt((genes + 1) / (12 * sizes[tested] * (genes - sizes[tested])))  # of Mann and Whitney's U
    null = (np.array(copies) - 0.5) / error
    z = (auroc - 0.5) / error - null.mean()
    z /= max(float(null.std()), 1.0)
    # Large regulons show more, so the sum weighs by precision (Stouffer).
    overall = float(z @ (1 / error) / np.linalg.norm(1 / error))
    trust = float(expit(3 * (overall - _HALF_TRUST)))
    by_regulon = np.full(len(sizes), np.nan)
    by_regulon[tested], share = _borne_out(z, error * max(float(null.std()), 1.0))
    doubted = np.flatnonzero((by_regulon < 0.5) & (trust >= 0.5))
    by_regulon = trust * np.nan_to_num(by_regulon, nan=share)
    return PriorTest(len(tested), float(auroc.mean()), float(np.mean(copies)), overall, trust, by_regulon, doubted)


def _scrambled(known: sparse.csc_array, rng: np.random.Generator) -> sparse.csc_array:
    copy = sparse.csc_array((known.data.copy(), rng.permutation(known.indices), known.indptr.copy()), known.shape)
    copy.sum_duplicates()
    return copy.sign()


def _aurocs(scores: np.ndarray, known: sparse.csc_array) -> np.ndarray:
    """Return the area under the ROC curve of each column."""
    areas, ordered = [], np.sort(scores.T, axis=1)
    for column, members in enumerate(np.split(known.indices, known.indptr[1:-1])):
        below = np.searchsorted(ordered[column], scores[members, column]).mean() - (len(members) - 1) / 2
        areas.append(below / (len(scores) - len(members)))
    return np.array(areas)


def _borne_out(z: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the probability that each regulon shows in the data, and the share that do (Efron's two-groups model).

    The excess AUROC of one that shows is normal, with a fitted mean and a third of that as its standard deviation.
    """
    means, shares = np.geomspace(0.02, 0.4, 12)[:, None, None], np.linspace(0.05, _MAX_SHARE, 10)[:, None]
    variance = 1 + (means / 3 / error) ** 2
    log_ratio = (z**2 - (z - means / error) ** 2 / variance - np.log(variance)) / 2
    likelihood = np.logaddexp(np.log(shares) + log_ratio, np.log1p(-shares)).sum(2)
    mean, share = np.unravel_index(likelihood.argmax(), likelihood.shape)
    return expit(log_ratio[mean, 0] + np.log(shares[share] / (1 - shares[share]))), float(shares[share, 0])
