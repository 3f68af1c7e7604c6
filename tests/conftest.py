import os
import shutil
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import rids_torch as rt
from rids_torch.cli import main


@pytest.fixture(scope="session")
def real_data():
    """The folder of public benchmark data."""
    if not os.environ.get("RIDS_DATA"):
        pytest.skip("RIDS_DATA is unset: point it at the public benchmark data (docs/reference/data.md)")
    return Path(os.environ["RIDS_DATA"]).resolve()


@pytest.fixture(scope="session")
def small_study(tmp_path_factory):
    """A folder with expression.tsv and gold.tsv for 12 genes, 9 of them knocked out."""
    folder = tmp_path_factory.mktemp("study")
    rt.simulate(12, 9, degree=2, noise=0.02, signed=True).save(folder)
    return folder


@pytest.fixture(scope="session")
def fit_small(small_study):
    """A function for a short fit of that study, in three chunks. It need not converge, so its warnings are dropped."""

    def fit(data=small_study / "expression.tsv", **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return rt.fit(data, **{"steps": 20, "chunk": 4, "device": "cpu"} | options)

    return fit


@pytest.fixture(scope="session")
def unbroken_run(fit_small, small_study, tmp_path_factory):
    """The folder of that fit, scored on its gold standard. It is shared: change only ``run_copy``."""
    folder = tmp_path_factory.mktemp("unbroken")
    fit_small(out=folder, gold=small_study / "gold.tsv")
    return folder


@pytest.fixture
def run_copy(unbroken_run, tmp_path):
    """A copy of that folder, which a test may change."""
    return shutil.copytree(unbroken_run, tmp_path / "run")


@pytest.fixture(scope="session")
def run_files():
    """A function that reads the bytes of the files that make up a run."""
    return lambda folder: {
        name: (folder / name).read_bytes() for name in ("run.json", "model.safetensors", "edges.tsv", "effects.tsv")
    }


@pytest.fixture(scope="session")
def assert_same():
    def assert_same(first, second):
        assert (first.genes, first.conditions) == (second.genes, second.conditions)
        assert (first.batches, first.scale) == (second.batches, second.scale)
        np.testing.assert_allclose(first.values, second.values, rtol=1e-12)
        assert (first.variance is None) == (second.variance is None)
        if first.variance is not None:
            np.testing.assert_allclose(first.variance, second.variance, rtol=1e-9)

    return assert_same


class Completed(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def rids(capsys, monkeypatch, tmp_path):
    """A function that runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Completed(stop.value.code, *capsys.readouterr())

    return run
