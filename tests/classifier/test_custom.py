"""A judge of one's own, as a module and as a file."""

import json

import numpy as np
import pytest
import torch
from pandas.testing import assert_frame_equal
from safetensors.torch import save_file

import rids_torch as rt
from rids_torch.classifier.model import SHIPPED


class ByResponse(torch.nn.Module):
    """The z-score, as a judge. ``spoil`` changes its answer."""

    def __init__(self, spoil=lambda log_odds: log_odds):
        super().__init__()
        self.threshold = torch.nn.Parameter(torch.tensor(4.0, dtype=torch.float64))
        self.register_buffer("calls", torch.tensor(0))
        self.dropout, self.spoil = torch.nn.Dropout(), spoil

    def forward(self, evidence):
        self.calls += 1
        torch.rand(1)
        return self.spoil(self.dropout(evidence.signed["response"].abs()) - self.threshold)


@pytest.fixture
def untrained(gathered):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return rt.EdgeClassifier.reading(gathered.evidence, width=8, hidden=12, rounds=1)


def test_any_module_gives_the_scores_and_is_recorded(fit, result):
    own = fit(judge=ByResponse())
    np.testing.assert_allclose(own.edges["score"], own.evidence["response"].fillna(0).abs() - 4, atol=1e-4)
    assert own.info["input"]["judge"] != result.info["input"]["judge"] and own.info["estimates"]["unusual"] == []


def test_the_callers_module_and_generator_are_untouched(fit):
    judge, state = ByResponse(), torch.get_rng_state()
    fit(judge=judge)
    rt.EdgeClassifier.load()
    assert judge.training and judge.calls == 0
    assert judge.threshold.dtype == torch.float64 and judge.threshold.grad is None
    assert torch.equal(torch.get_rng_state(), state)


def test_a_saved_judge_loads_with_its_form_and_its_opinions(untrained, gathered, tmp_path):
    untrained.familiar[1] = 5
    untrained.save(tmp_path / "judge.safetensors")
    loaded = rt.EdgeClassifier.load(str(tmp_path / "judge.safetensors"))
    assert loaded.form == untrained.form and not loaded.training
    assert torch.equal(loaded.familiar, untrained.familiar)
    assert torch.equal(loaded(gathered.evidence), untrained(gathered.evidence))


def test_a_module_its_file_and_a_config_that_names_it_give_one_result(fit, untrained, result, tmp_path):
    untrained.save(tmp_path / "judge.safetensors")
    (tmp_path / "fit.toml").write_text('judge = "judge.safetensors"')
    given = fit(judge=untrained)
    for other in (fit(judge=tmp_path / "judge.safetensors"), fit(config=tmp_path / "fit.toml")):
        assert_frame_equal(other.edges, given.edges)
        assert other.info["input"]["judge"] == given.info["input"]["judge"]
    assert not given.edges.equals(result.edges)


def test_a_run_does_not_resume_under_another_judge(fit, tmp_path):
    fit(out=tmp_path)
    with pytest.raises(rt.InputError, match="judge"):
        fit(out=tmp_path, resume=True, judge=ByResponse())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda log_odds: log_odds[:, :3], r"gave shape \(24, 3\).*\(24, 24\)"),
        (lambda log_odds: log_odds.numpy(), "gave ndarray"),
        (lambda log_odds: None, "gave NoneType"),
        (lambda log_odds: log_odds * torch.nan, "not finite"),
        (lambda log_odds: log_odds + torch.inf, "not finite"),
    ],
)
def test_a_bad_answer_is_refused(fit, spoil, message):
    with pytest.raises(rt.InputError, match=message):
        fit(judge=ByResponse(spoil))


@pytest.mark.parametrize("judge", [3, len, ByResponse], ids=["number", "function", "class"])
def test_what_is_no_module_is_refused(fit, judge):
    with pytest.raises(rt.InputError, match=r"must be a torch\.nn\.Module"):
        fit(judge=judge)


def test_the_papers_method_takes_no_judge(fit):
    with pytest.raises(rt.InputError, match="needs the default preset"):
        fit(judge=ByResponse(), preset="paper")


BAD_FILES = {
    "missing": lambda path, judge: None,
    "a folder": lambda path, judge: path.mkdir(),
    "text": lambda path, judge: path.write_text("G1\tG2\n"),
    "cut short": lambda path, judge: path.write_bytes(SHIPPED.read_bytes()[:-100]),
    "a pickle": lambda path, judge: torch.save(judge.state_dict(), path),
    "without its form": lambda path, judge: save_file(judge.state_dict(), path),
    "of another form": lambda path, judge: save_file(
        judge.state_dict(), path, {"judge": json.dumps(judge.form | {"width": 9})}
    ),
}


@pytest.mark.parametrize("fault", BAD_FILES)
def test_a_bad_file_is_named(fit, untrained, tmp_path, fault):
    BAD_FILES[fault](tmp_path / "mine", untrained)
    with pytest.raises(rt.InputError, match="mine is no judge"):
        fit(judge=tmp_path / "mine")


@pytest.mark.parametrize("kind", ["signed", "study"])
def test_a_judge_that_reads_evidence_which_is_not_gathered_is_refused(fit, untrained, kind):
    untrained.inputs[kind][0] = "binding"
    with pytest.raises(rt.InputError, match="binding"):
        fit(judge=untrained)
