"""Score an edge list against a gold standard."""

from __future__ import annotations

import re
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from scipy.io import loadmat
from scipy.io.matlab import MatReadError

from rids_torch.analysis.metrics import accuracy, challenge_score, p_value
from rids_torch.errors import InputError
from rids_torch.io.knowledge.lists import read_edges, read_gold

_CHALLENGE_TOP = 100_000  # the longest list that DREAM5 accepted
_DREAM5_GOLD = re.compile(r"(?:net(?=\d_gold_standard\.)|DREAM5_NetworkInference_GoldStandard_Network(?=\d\.))(\d)")
_DENSITY_FOLDERS = (".", "null_densities", "probability_densities")


def evaluate(
    edges: Any, gold: Any, *, top: int | None = None, null: str | PathLike[str] | None = None
) -> dict[str, float]:
    """Score a ranked edge list against a gold standard, by the rules of DREAM5 (Marbach and others, 2012).

    Only the pairs that ``gold`` lists are scored. If it lists true edges alone, every other pair from one of its
    sources to one of its genes counts as false.

    Args:
        edges: a file or DataFrame of source and target, best first.
        gold: a file or DataFrame of source, target and 0 or 1.
        top: score only the first so many edges; the challenge took 100,000.
        null: the stem of the organisers' null densities, such as ``null_densities/Network3``. Default: those that lie
            beside a DREAM5 gold standard.

    Returns:
        The areas ``auroc`` and ``aupr``, and the numbers of true edges (``positives``), of scored ``pairs`` and of
        those that were ``listed``. Null densities add ``p_auroc``, ``p_aupr`` and their mean −log₁₀, ``score``.

    Example:
        >>> gold = pd.DataFrame({"source": "A", "target": ["B", "C", "D", "E"], "edge": [1, 0, 1, 0]})
        >>> scores = rt.evaluate(gold[["source", "target"]], gold)
        >>> scores["auroc"], scores["positives"], scores["pairs"]
        (0.75, 2, 4)
    """
    ranked = read_edges(edges)
    scores = accuracy(ranked, read_gold(gold), top).summary()
    if null := null or _null_beside(gold):
        for name in ("auroc", "aupr"):
            path = f"{null}_{name.upper()}.mat"
            try:
                density = loadmat(path)
                scores[f"p_{name}"] = p_value(scores[name], density["X"].ravel(), density["Y"].ravel())
            except (OSError, ValueError, KeyError, MatReadError) as error:
                raise InputError(f"cannot read a null density (X, Y) from {path}: {error}") from error
        scores["score"] = challenge_score([scores["p_auroc"], scores["p_aupr"]])
        if len(ranked.iloc[:top]) > _CHALLENGE_TOP:
            warnings.warn(
                f"DREAM5's p-values are for lists of up to {_CHALLENGE_TOP:,} edges; add --top {_CHALLENGE_TOP}",
                stacklevel=2,
            )
    return scores


def _null_beside(gold: Any) -> Path | None:
    """Return the stem of the null densities that lie beside a DREAM5 gold standard, or None."""
    if not isinstance(gold, str | PathLike) or not (match := _DREAM5_GOLD.match(Path(gold).name)):
        return None
    stems = (Path(gold).parent / folder / f"Network{match[1]}" for folder in _DENSITY_FOLDERS)
    return next((stem for stem in stems if Path(f"{stem}_AUPR.mat").is_file()), None)
