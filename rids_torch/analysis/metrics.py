"""Score a ranked edge list by the rules of the DREAM5 challenge (Marbach and others, 2012)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rids_torch.errors import InputError

_BANDS = (1.0, 0.9, 0.7, 0.5, 0.3, 0.1, 0.01, 0.0)  # of probability; wide, so that each holds enough edges to judge


@dataclass(frozen=True)
class Accuracy:
    """The ROC and precision–recall curves of a ranking against a gold standard.

    Attributes:
        hits: [pairs], the true edges found up to each rank. Past the end of the list, the remaining true edges are
            spread evenly over the remaining ranks.
        listed: how many of the pairs the list held.
    """

    hits: np.ndarray
    listed: int

    @property
    def positives(self) -> int:
        return round(self.hits[-1])

    @property
    def confirmed(self) -> int:
        """How many of the listed pairs are true edges."""
        return round(self.hits[self.listed - 1]) if self.listed else 0

    @property
    def recall(self) -> np.ndarray:
        return self.hits / self.positives

    @property
    def precision(self) -> np.ndarray:
        return self.hits / np.arange(1, len(self.hits) + 1)

    @property
    def false_positive_rate(self) -> np.ndarray:
        return (np.arange(1, len(self.hits) + 1) - self.hits) / (len(self.hits) - self.positives)

    @property
    def auroc(self) -> float:
        """The area under the ROC curve."""
        return float(np.trapezoid(self.recall, self.false_positive_rate))

    @property
    def aupr(self) -> float:
        """The area under the precision–recall curve, divided by its maximum, which is below 1: it starts at rank 1."""
        if self.positives == 1:  # the rule gives 0/0; take the precision where the one edge is found
            return float(np.diff(self.recall, prepend=0) @ self.precision)
        return float(np.trapezoid(self.precision, self.recall)) / (1 - 1 / self.positives)

    def summary(self) -> dict[str, float]:
        """Return the two areas and the counts, as ``evaluate`` reports them."""
        return {
            "auroc": self.auroc,
            "aupr": self.aupr,
            "positives": self.positives,
            "pairs": len(self.hits),
            "listed": self.listed,
        }

    def curves(self, points: int = 500) -> pd.DataFrame:
        """Tabulate recall, precision and false-positive rate at up to ``points`` ranks, densest at the top."""
        last, half = len(self.hits), points // 2
        ranks = np.unique(np.r_[np.geomspace(1, last, half), np.linspace(1, last, half)].round().astype(int)) - 1
        names = ("recall", "precision", "false_positive_rate")
        return pd.DataFrame({name: getattr(self, name)[ranks] for name in names})


def calibration(edges: pd.DataFrame, gold: pd.DataFrame) -> pd.DataFrame:
    """Count the edges that ``gold`` covers and confirms, in bands of probability from ``lowest`` to ``highest``."""
    likelier = [accuracy(edges[edges["probability"] >= bound], gold, strict=False) for bound in _BANDS[1:]]
    covered, confirmed = (np.diff([0, *(getattr(each, name) for each in likelier)]) for name in ("listed", "confirmed"))
    return pd.DataFrame({"lowest": _BANDS[1:], "highest": _BANDS[:-1], "covered": covered, "confirmed": confirmed})


def accuracy(edges: pd.DataFrame, gold: pd.DataFrame, top: int | None = None, *, strict: bool = True) -> Accuracy:
    """Score the first ``top`` rows of ``edges`` (source, target), in their order, on ``gold`` (source, target, edge).

    Only the pairs that ``gold`` lists are scored. If it lists true edges alone, every other pair from one of its
    sources to one of its genes counts as false. A pair that ``edges`` repeats counts at its first rank. With
    ``strict``, a list that holds no scored pair is taken for a mix-up of names and refused.
    """
    if top is not None and top < 1:
        raise InputError(f"--top must be 1 or more, not {top}")
    if not gold["edge"].any():
        raise InputError("the gold standard holds no true edge")
    sources = pd.Index(gold["source"].unique(), dtype=object)
    genes = sources.append(pd.Index(gold["target"].unique(), dtype=object)).unique()

    def pair_indices(table: pd.DataFrame) -> np.ndarray:
        source, target = sources.get_indexer(table["source"]), genes.get_indexer(table["target"])
        return np.where((source >= 0) & (target >= 0), source * len(genes) + target, -1)

    truth = np.full(len(sources) * len(genes), -1, dtype=np.int8)  # −1: not scored
    if gold["edge"].all():
        truth[:] = 0
        truth[np.arange(len(sources)) * (len(genes) + 1)] = -1
    truth[pair_indices(gold)] = gold["edge"]
    if not (truth == 0).any():
        raise InputError("the gold standard holds no false pair, so nothing can be ranked below the true ones")
    ranked = pd.unique(pair_indices(edges.iloc[:top]))
    found = truth[ranked[ranked >= 0]]
    found = found[found >= 0]
    if strict and len(edges) and not len(found):
        example_edge, example_pair = (
            " → ".join(map(str, table[["source", "target"]].iloc[0])) for table in (edges, gold)
        )
        raise InputError(
            f"no edge (such as {example_edge}) is a pair of the gold standard (such as {example_pair}); check the names"
        )
    unlisted = int((truth >= 0).sum()) - len(found)
    missed = int((truth == 1).sum()) - int(found.sum())
    return Accuracy(np.r_[found, np.full(unlisted, missed / max(unlisted, 1))].cumsum(), len(found))


def p_value(area: float, grid: np.ndarray, density: np.ndarray) -> float:
    """Return the upper tail, from ``area`` on, of a null density given on an even grid. It can underflow to 0."""
    return float(density[grid >= area].sum() * (grid[1] - grid[0]))


def challenge_score(p_values: list[float]) -> float:
    """Return DREAM5's score, the mean of −log₁₀ p. A p that underflowed counts as 1e-300."""
    return float(-np.log10(np.maximum(p_values, 1e-300)).mean())
