"""Controls against controls."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from rids_torch.analysis.findings import study_warnings
from rids_torch.de.control_check import check_controls, describe_failure

STUDIES = SimpleNamespace(**runpy.run_path(str(Path(__file__).parent / "studies.py")))
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DESIGNS = {
    "counts": lambda seed: STUDIES.bulk("counts", seed, controls=6, genes=500),
    "arrays": lambda seed: STUDIES.bulk("array", seed, controls=4, genes=500),
    "guides": lambda seed: STUDIES.cells(seed, guides=3, size=80, genes=400),
    "split pools": lambda seed: STUDIES.cells(seed, size=80, genes=400),
}


def shift(samples, rows, log2):
    samples.values[rows] = samples.values[rows] + log2 if samples.scale == "log" else samples.values[rows] * 2**log2


def warnings_of(outcome):
    return study_warnings({"control_check": outcome, "estimates": {}})


def assert_fails(data):
    outcome, _ = check_controls(data)
    assert not outcome["passed"]
    assert "controls" in warnings_of(outcome)[0]


@pytest.mark.parametrize("design", DESIGNS)
def test_clean_controls_pass(design):
    for seed in range(5):
        outcome, points = check_controls(DESIGNS[design](seed).read())
        assert outcome["passed"]
        assert not warnings_of(outcome)
        assert np.median(np.abs(points["observed"] - points["expected"])) < 0.3


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("order", ["alternate", "halves"])
def test_a_hidden_batch_fails(design, order):
    data, rng = DESIGNS[design](0).read(), np.random.default_rng(0)
    samples = data.parts or data
    controls = np.flatnonzero(samples.controls)
    rows = controls[1::2] if order == "alternate" else controls[len(controls) // 2 :]
    shift(samples, rows, rng.normal(0, 1, len(data.genes)) * (rng.random(len(data.genes)) < 0.4))
    assert_fails(data)


@pytest.mark.parametrize("design", DESIGNS)
def test_noise_that_the_test_underestimates_fails(design):
    data = DESIGNS[design](0).read()
    samples = data.parts or data
    shift(samples, samples.controls, np.random.default_rng(0).normal(0, 0.6, samples.values[samples.controls].shape))
    assert_fails(data)


def test_too_few_controls_or_rows_of_zeros_are_not_checked():
    assert check_controls(STUDIES.bulk("counts", controls=3, genes=50).read()) is None
    data = STUDIES.bulk("logfc", controls=6, genes=50).read()
    data.values[data.controls] = 0
    assert check_controls(data) is None


def test_a_failure_names_what_failed():
    outcome = {"calls": 0, "tests": 900, "share_below_0.05": 0.16}
    assert describe_failure(outcome | {"too_many": "small p-values"}).startswith("16% of p-values")
    assert (
        describe_failure(outcome | {"calls": 40, "share_below_0.05": 0.05, "too_many": "calls"})
        == "40 false calls in 900 tests"
    )
