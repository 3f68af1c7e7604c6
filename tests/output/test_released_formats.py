"""A run of every released format opens whole. The fixtures are never regenerated."""

from pathlib import Path

import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.output.run import FORMAT

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_a_released_format_opens_whole(number, tmp_path):
    folder = FIXTURES / f"format-{number}"
    result = rt.load(folder)
    predicted = pd.read_csv(FIXTURES / f"format-{number}-predictions.tsv", sep="\t", index_col=0)
    pd.testing.assert_frame_equal(result.predict(predicted.index), predicted, atol=1e-3, check_dtype=False)
    pd.testing.assert_frame_equal(result.edges, pd.read_csv(folder / "edges.tsv", sep="\t"), check_dtype=False)
    assert result.info["accuracy"] and result.info["holdout"] and len(result.steady_states) == 10
    assert len(result.suggest()) == 3
    result.report(tmp_path / "report.html")
    result.save(tmp_path / "again")
    assert rt.load(tmp_path / "again").edges.equals(result.edges)
