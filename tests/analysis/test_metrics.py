"""The scores of a ranking, against scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score, roc_auc_score

from rids_torch.analysis.metrics import accuracy


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("top", [None, 500])
def test_the_areas(seed, top):
    rng = np.random.default_rng(seed)
    gold = (
        pd.MultiIndex.from_product([range(50), range(50, 110)], names=["source", "target"]).to_frame(False).astype(str)
    )
    gold["edge"] = (rng.random(len(gold)) < 0.1) * 1
    edges = gold.assign(score=2 * gold["edge"] + rng.standard_normal(len(gold))).sort_values("score", ascending=False)
    found = accuracy(edges, gold, top)
    tied = edges["score"].clip(lower=edges["score"].iloc[top or -1])  # the pairs past the top share a rank
    assert found.auroc == pytest.approx(roc_auc_score(edges["edge"], tied), abs=1e-4)
    assert found.aupr == pytest.approx(average_precision_score(edges["edge"], tied), abs=0.02)
