"""A run of every released format loads completely. The fixtures are never regenerated."""

from pathlib import Path

import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.output.run import FORMAT

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_a_released_format_loads_completely(number, tmp_path):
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


@pytest.mark.parametrize(
    ("table", "message"), [("effects", "no effects"), ("perturbations", "no effects"), ("evidence", "earlier versions")]
)
def test_format_1_says_what_it_lacks_even_when_it_is_saved_again(tmp_path, table, message):
    old = rt.load(FIXTURES / "format-1")
    old.save(tmp_path)
    assert not (tmp_path / "effects.tsv").exists()
    for result in (old, rt.load(tmp_path)):
        with pytest.raises(rt.InputError, match=message):
            getattr(result, table)


def test_format_2_has_its_effects_and_its_evidence():
    result = rt.load(FIXTURES / "format-2")
    written = pd.read_csv(FIXTURES / "format-2" / "effects.tsv", sep="\t")
    pd.testing.assert_frame_equal(result.effects, written, check_dtype=False)
    assert len(result.perturbations) == 9 and len(result.evidence) == len(result.edges)
    assert {""} < set(result.evidence["between"]) <= {"", *result.genes}
