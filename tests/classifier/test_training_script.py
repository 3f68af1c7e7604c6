"""scripts/train_classifier.py, from scratch to a fit, at a tiny size."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

SCRIPT = Path(__file__).parents[2] / "scripts" / "train_classifier.py"
pytestmark = pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="training needs PyTorch 2.9")


def train(out):
    command = [sys.executable, SCRIPT, "--out", out, "--studies", "3", "--steps", "24"]
    environment = os.environ | {"LOKY_MAX_CPU_COUNT": "1"}  # so few studies do not pay for starting workers
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert f"--classifier {out / 'weights.safetensors'}" in done.stdout
    return (out / "weights.safetensors").read_bytes()


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    out = tmp_path_factory.mktemp("classifier")
    train(out)
    return out


def test_it_gives_a_classifier_that_a_fit_takes(trained, fit_small):
    probabilities = fit_small(classifier=trained / "weights.safetensors").edges["probability"]
    assert probabilities.between(0, 1).all() and probabilities.nunique() > 1


def test_its_probability_is_the_mean_of_its_two_members(trained, fit_small):
    joined, first, second = (
        fit_small(classifier=trained / folder / "weights.safetensors").edges.set_index(["source", "target"])[
            "probability"
        ]
        for folder in (".", "member1", "member2")
    )
    assert (first - second).abs().max() > 1e-3
    np.testing.assert_allclose(((first + second) / 2).reindex(joined.index), joined, rtol=1e-4)


def test_it_draws_its_curves_on_studies_that_it_did_not_learn_from(trained):
    board = EventAccumulator(str(trained / "member1")).Reload()
    losses = [event.value for event in board.Scalars("unseen/loss")]
    assert board.Scalars("training/loss") and len(losses) == 6
    assert np.isfinite(losses).all() and len(set(losses)) == 6
    assert len(list((trained / "examples").iterdir())) == 6


def test_the_seed_fixes_the_weights(trained, tmp_path):
    assert train(tmp_path) == (trained / "weights.safetensors").read_bytes()
