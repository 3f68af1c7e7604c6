"""A quick cut of the table of calibration by design, in scripts/benchmarks/designs.py, with floors on the recall."""

import importlib
from pathlib import Path

import pytest


@pytest.fixture
def measure(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    designs = importlib.import_module("benchmarks.designs")
    return lambda design, studies: designs.summary([designs.tally(design, number) for number in range(studies)])


@pytest.mark.parametrize(
    ("design", "studies", "recall"),
    [
        ("30 genes, all knocked out, noise 0.03", 6, 0.7),
        ("100 genes, all knocked out, no noise", 1, 0.9),
        ("100 genes, all knocked out, noise 0.03", 3, 0.55),
        ("100 genes, a fifth knocked out, noise 0.03", 3, 0.1),
        ("Kinetic, with outliers", 3, 0.12),
        ("Shallow counts, 30 knockouts in duplicate", 3, 0.03),
        ("Screen of 200 knockdowns, 1,000 genes", 1, 0.4),
    ],
)
def test_the_probabilities_hold_and_find_edges(measure, design, studies, recall):
    found = measure(design, studies)
    assert found["false share"] <= 0.2 and found["recall"] >= recall
    assert 0.5 <= found["probabilities over true edges"] <= 2


def test_noise_with_outliers_gives_under_one_call_a_study(measure):
    assert measure("No edges, with outliers, 100 knockouts", 3)["calls a study"] < 1
