"""A user's own edge classifier, as a module and as a file."""

import json

import numpy as np
import pytest
import torch
from pandas.testing import assert_frame_equal
from safetensors.torch import save_file

import rids_torch as rt
from rids_torch.classifier.model import SHIPPED


class ByResponse(torch.nn.Module):
    """The z-score, as a classifier. ``corrupt`` changes its output."""

    def __init__(self, corrupt=lambda logits: logits):
        super().__init__()
        self.threshold = torch.nn.Parameter(torch.tensor(4.0, dtype=torch.float64))
        self.register_buffer("calls", torch.tensor(0))
        self.dropout, self.corrupt = torch.nn.Dropout(), corrupt

    def forward(self, features):
        self.calls += 1
        torch.rand(1)
        return self.corrupt(self.dropout(features.signed["response"].abs()) - self.threshold)


@pytest.fixture
def untrained(gathered):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return rt.EdgeClassifier.for_features(gathered.evidence, width=8, hidden=12, rounds=1)


def test_any_module_gives_the_scores_and_is_recorded(fit, result):
    custom = fit(classifier=ByResponse())
    np.testing.assert_allclose(custom.edges["score"], custom.evidence["response"].fillna(0).abs() - 4, atol=1e-4)
    assert custom.info["input"]["judge"] != result.info["input"]["judge"] and custom.info["estimates"]["unusual"] == []


def test_the_callers_module_and_generator_are_untouched(fit):
    classifier, state = ByResponse(), torch.get_rng_state()
    fit(classifier=classifier)
    rt.EdgeClassifier.load()
    assert classifier.training and classifier.calls == 0
    assert classifier.threshold.dtype == torch.float64 and classifier.threshold.grad is None
    assert torch.equal(torch.get_rng_state(), state)


def test_a_saved_classifier_loads_with_its_config_and_its_logits(untrained, gathered, tmp_path):
    untrained.training_range[1] = 5
    untrained.save(tmp_path / "mine.safetensors")
    loaded = rt.EdgeClassifier.load(str(tmp_path / "mine.safetensors"))
    assert loaded.config == untrained.config and not loaded.training
    assert torch.equal(loaded.training_range, untrained.training_range)
    assert torch.equal(loaded(gathered.evidence), untrained(gathered.evidence))


def test_a_module_its_file_and_a_config_that_names_it_give_one_result(fit, untrained, result, tmp_path):
    untrained.save(tmp_path / "mine.safetensors")
    (tmp_path / "fit.toml").write_text('classifier = "mine.safetensors"')
    given = fit(classifier=untrained)
    for other in (fit(classifier=tmp_path / "mine.safetensors"), fit(config=tmp_path / "fit.toml")):
        assert_frame_equal(other.edges, given.edges)
        assert other.info["input"]["judge"] == given.info["input"]["judge"]
    assert not given.edges.equals(result.edges)


def test_a_run_does_not_resume_under_another_classifier(fit, tmp_path):
    fit(out=tmp_path)
    with pytest.raises(rt.InputError, match="edge classifier was different"):
        fit(out=tmp_path, resume=True, classifier=ByResponse())


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda logits: logits[:, :3], r"gave shape \(24, 3\).*\(24, 24\)"),
        (lambda logits: logits.numpy(), "gave ndarray"),
        (lambda logits: None, "gave NoneType"),
        (lambda logits: logits * torch.nan, "not finite"),
        (lambda logits: logits + torch.inf, "not finite"),
    ],
)
def test_a_bad_output_is_refused(fit, corrupt, message):
    with pytest.raises(rt.InputError, match=message):
        fit(classifier=ByResponse(corrupt))


@pytest.mark.parametrize("classifier", [3, len, ByResponse], ids=["number", "function", "class"])
def test_what_is_no_module_is_refused(fit, classifier):
    with pytest.raises(rt.InputError, match=r"must be a torch\.nn\.Module"):
        fit(classifier=classifier)


def test_the_papers_method_takes_no_classifier(fit):
    with pytest.raises(rt.InputError, match="needs the default preset"):
        fit(classifier=ByResponse(), preset="paper")


BAD_FILES = {
    "missing": lambda path, classifier: None,
    "a folder": lambda path, classifier: path.mkdir(),
    "text": lambda path, classifier: path.write_text("G1\tG2\n"),
    "cut short": lambda path, classifier: path.write_bytes(SHIPPED.read_bytes()[:-100]),
    "a pickle": lambda path, classifier: torch.save(classifier.state_dict(), path),
    "without its config": lambda path, classifier: save_file(classifier.state_dict(), path),
    "with a config that is none": lambda path, classifier: save_file(
        classifier.state_dict(), path, {"classifier": json.dumps({"inputs": 3})}
    ),
    "of another width": lambda path, classifier: save_file(
        classifier.state_dict(), path, {"classifier": json.dumps(classifier.config | {"width": 9})}
    ),
}


@pytest.mark.parametrize("fault", BAD_FILES)
def test_a_bad_file_is_named(fit, untrained, tmp_path, fault):
    BAD_FILES[fault](tmp_path / "mine", untrained)
    with pytest.raises(rt.InputError, match="mine is no judge"):
        fit(classifier=tmp_path / "mine")


@pytest.mark.parametrize("kind", ["signed", "study"])
def test_a_classifier_that_reads_an_unknown_feature_is_refused(fit, untrained, kind):
    untrained.inputs[kind][0] = "binding"
    with pytest.raises(rt.InputError, match="binding"):
        fit(classifier=untrained)
