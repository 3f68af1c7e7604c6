"""Score an edge list against a gold standard."""

from __future__ import annotations

from os import PathLike
from typing import Any

from scipy.io import loadmat
from scipy.io.matlab import MatReadError

from rids_torch.analysis.metrics import accuracy, challenge_score, p_value
from rids_torch.data.lists import read_edges, read_gold
from rids_torch.errors import InputError


def evaluate(
    edges: Any, gold: Any, *, top: int | None = None, null: str | PathLike[str] | None = None
) -> dict[str, float]:
    """The DREAM5 metrics: ``auroc``, ``aupr``, and the counts ``positives``, ``pairs`` and ``listed``.

    Args:
        edges: a file or DataFrame of source and target, best first.
        gold: a file or DataFrame of source, target and 0 or 1.
        top: score only the first so many edges; the challenge took 100,000.
        null: the stem of the organisers' null densities, such as ``null_densities/Network3``. It adds ``p_auroc``,
            ``p_aupr`` and their ``score``.
    """
    scores = accuracy(read_edges(edges), read_gold(gold), top).summary()
    if null is not None:
        for name in ("auroc", "aupr"):
            path = f"{null}_{name.upper()}.mat"
            try:
                density = loadmat(path)
                scores[f"p_{name}"] = p_value(scores[name], density["X"].ravel(), density["Y"].ravel())
            except (OSError, ValueError, KeyError, MatReadError) as error:
                raise InputError(f"cannot read a null density (X, Y) from {path}: {error}") from error
        scores["score"] = challenge_score([scores["p_auroc"], scores["p_aupr"]])
    return scores
