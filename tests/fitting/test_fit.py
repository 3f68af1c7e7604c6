import inspect
import json
import re
import warnings
from dataclasses import fields
from typing import get_args, get_type_hints

import pandas as pd
import pytest
import torch

import rids_torch as rt
from rids_torch.fitting.inputs import split_options
from rids_torch.io.formats.options import REPEATABLE, ReadOptions
from rids_torch.settings import PRESETS, Settings, plain_type


def test_the_result_is_deterministic_and_independent_of_the_gold_and_the_folder(fit_small, unbroken_run, capsys):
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
        ({"stepz": 5}, "unknown setting 'stepz'"),
        ({"judge": "a", "classifier": "b"}, "judge is the earlier name of classifier"),
        ({"gold": pd.DataFrame({"source": ["X"], "target": ["Y"]})}, "no pair of the gold standard"),
        ({"preset": "paper", "prior": pd.DataFrame({"source": ["G1"], "target": ["G2"]})}, "default preset"),
    ],
)
def test_options_that_cannot_work_are_refused(fit_small, options, message):
    with pytest.raises(rt.InputError, match=message):
        fit_small(**options)


def documented_arguments():
    """The text of each entry under ``Args:`` in the docstring of ``rt.fit``."""
    section = inspect.getdoc(rt.fit).partition("Args:\n")[2].partition("\n\n")[0]
    entries = re.findall(r"^    \**(\w+): (.*(?:\n {8}.*)*)", section, re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in entries}


def test_the_signature_ends_with_the_settings_and_reading_options_and_each_argument_is_documented():
    parameters = inspect.signature(rt.fit).parameters
    options = [option.name for option in (*fields(Settings), *fields(ReadOptions))]
    assert list(parameters)[list(parameters).index("callback") + 1 : -1] == options
    assert all(parameters[name].default is None for name in options)  # or it would overrule a config
    assert list(documented_arguments()) == list(parameters)


@pytest.mark.parametrize("source", [Settings, ReadOptions])
def test_the_types_choices_and_defaults_of_fit_are_those_of_the_options(source):
    hints, documented = get_type_hints(rt.fit), documented_arguments()
    for option, hint in zip(fields(source), get_type_hints(source).values(), strict=True):
        text, default = documented[option.name], PRESETS["default"].get(option.name, option.default)
        if option.name not in ("response", "initial_b", "design", "gene_map", *REPEATABLE):  # which take more in Python
            assert hints[option.name] == hint | None
        assert all(f'"{choice}"' in text for choice in get_args(plain_type(hint)) if isinstance(choice, str))
        if default not in (None, "default"):
            assert f"Default: {default}." in text.replace('"', "")


def test_every_keyword_is_passed_on(monkeypatch):
    given = {option.name: option.name for option in (*fields(Settings), *fields(ReadOptions))}
    given |= {
        name: name for name in ("regulators", "prior", "gene_sets", "binding", "annotation", "gold", "classifier")
    }

    def stop(config, options):
        assert options == given
        raise rt.InputError("far enough")

    monkeypatch.setattr("rids_torch.fitting.fit.split_options", stop)
    with pytest.raises(rt.InputError, match="far enough"):
        rt.fit(None, **given)


def test_judge_is_the_earlier_name_of_classifier_as_a_keyword_a_config_key_and_in_run_json(fit_small, tmp_path):
    classifier, file, run = rt.EdgeClassifier.load(), tmp_path / "mine.safetensors", tmp_path / "run"
    for parameter in classifier.parameters():
        parameter.data *= 0.99
    classifier.save(file)
    (tmp_path / "fit.toml").write_text('judge = "mine.safetensors"')
    first = fit_small(judge=file, out=run)
    assert json.loads((run / "run.json").read_text(encoding="utf-8"))["input"]["judge"]

    # Only a fit with the same classifier may resume a run.
    for options in ({"classifier": file}, {"judge": file}, {"config": tmp_path / "fit.toml"}):
        assert fit_small(out=run, resume=True, **options).info == first.info
    with pytest.raises(rt.InputError, match="cannot resume"):
        fit_small(out=run, resume=True)


def test_a_list_of_regulators_that_omits_a_perturbed_gene_says_so(fit_small, small_study):
    first, *others = rt.read(small_study / "expression.tsv").perturbed
    result = fit_small(regulators=others)
    assert any(f"leaves out 1 perturbed gene ({first})" in warning for warning in result.info["warnings"])
    assert f"Check: the list of regulators leaves out 1 perturbed gene ({first})" in result.info["input"]["summary"]
