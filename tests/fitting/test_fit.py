import json
import warnings

import pandas as pd
import pytest
import torch

import rids_torch as rt
from rids_torch.fitting.inputs import split_options


def test_the_result_is_fixed_and_owes_nothing_to_the_gold_or_the_folder(fit_small, unbroken_run, capsys):
    state = torch.manual_seed(5).get_state()
    pd.testing.assert_frame_equal(fit_small().edges, rt.load(unbroken_run).edges, check_exact=True)
    assert torch.equal(torch.get_rng_state(), state)
    assert capsys.readouterr() == ("", "")


def test_a_dataset_and_its_file_are_the_same_input(fit_small, small_study, run_copy):
    data = rt.read(small_study / "expression.tsv")
    assert fit_small(data, out=run_copy, resume=True).info == rt.load(run_copy).info


def test_findings_are_raised_as_warnings_and_recorded(small_study):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = rt.fit(small_study / "expression.tsv", steps=1)
    assert [str(warning.message) for warning in caught if warning.filename == __file__] == result.info["warnings"]
    assert "did not converge" in result.info["warnings"][0]
    assert json.loads(json.dumps(result.info, allow_nan=False)) == result.info


def test_an_earlier_run_serves_as_a_config(unbroken_run):
    _, settings = split_options(unbroken_run / "run.json", {"top": 5, "steps": None})
    assert (settings.steps, settings.chunk, settings.top) == (20, 4, 5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("steps: 5", "TOML or JSON"),
        ("settings = 5", "TOML or JSON"),
        ("stepz = 5", "unknown setting 'stepz'"),
        ('{"steps": "many"}', "--steps takes"),
        ("scale = 2", "--scale is one of"),
        ("gold = 2", "gold"),
    ],
)
def test_a_bad_config_is_refused(small_study, tmp_path, text, message):
    (tmp_path / "config").write_text(text)
    with pytest.raises(rt.InputError, match=message):
        rt.fit(small_study / "expression.tsv", config=tmp_path / "config")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resume": True}, "needs the folder"),
        ({"gold": pd.DataFrame({"source": ["X"], "target": ["Y"]})}, "no pair of the gold standard"),
        ({"preset": "paper", "prior": pd.DataFrame({"source": ["G1"], "target": ["G2"]})}, "default preset"),
    ],
)
def test_options_that_cannot_work_are_refused(fit_small, options, message):
    with pytest.raises(rt.InputError, match=message):
        fit_small(**options)
