"""What a release saved opens whole, predicts what it did, and serves every command."""

import io
import json
import shutil

import anndata
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import rids_torch as rt

from .interface import FIXTURES, STUDY, STUDY_FILES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RUNS = sorted(str(file.parent.relative_to(FIXTURES)) for file in FIXTURES.glob("release-*/*/run.json"))


def predictions_of(run):
    folder = FIXTURES / run
    name = "predictions.tsv" if folder.name == "run" else f"{folder.name}-predictions.tsv"
    return pd.read_table(folder.with_name(name), index_col=0)


def assert_holds(record, earlier):
    """Assert that a record has all keys of an earlier one, with their values."""
    for key, value in earlier.items():
        if isinstance(value, dict):
            assert_holds(record[key], value)
        else:
            assert record[key] == value, key


def assert_same_numbers(table, saved):
    numbers = saved.select_dtypes("number").dropna(axis=1, how="all")
    np.testing.assert_allclose(table[list(numbers)].apply(pd.to_numeric), numbers, rtol=1e-5)


def test_every_release_has_a_run():
    assert {run.split("/")[0] for run in RUNS} == {folder.name for folder in FIXTURES.glob("release-*")} != set()


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("run", RUNS)
def test_a_run_has_its_record_its_tables_and_its_predictions(run, saved_again, tmp_path):
    result = rt.load(FIXTURES / run)
    if saved_again:
        result.save(tmp_path)
        result = rt.load(tmp_path)
    record = json.loads((FIXTURES / run / "run.json").read_bytes())
    assert_holds(result.info, {key: record[key] for key in record.keys() - {"files", "format"}})
    for file in (FIXTURES / run).glob("*.tsv"):
        assert_same_numbers(getattr(result, file.stem), pd.read_table(file))
    edges = pd.read_table(FIXTURES / run / "edges.tsv")
    assert list(result.edges["source"]) == list(edges["source"]) and list(result.edges["target"]) == list(
        edges["target"]
    )
    assert len(result.steady_states) == record["steady_state"]["conditions"]
    then = predictions_of(run)
    tolerance = {"rtol": 0, "atol": 1e-4} if record["format"] == 1 else {"rtol": 1e-3, "atol": 1e-4}
    np.testing.assert_allclose(result.predict(then.index)[then.columns], then, **tolerance)


@pytest.mark.parametrize("run", RUNS)
def test_a_run_gives_suggestions_a_report_and_exports(run, tmp_path):
    result = rt.load(FIXTURES / run)
    best = set(zip(result.edges["source"][:5], result.edges["target"][:5], strict=True))
    suggested = result.suggest(1)
    assert len(suggested) == 1 and np.isfinite(suggested["score"]).all()
    result.report(tmp_path / "report.html")
    assert result.edges["source"][0] in (tmp_path / "report.html").read_text(encoding="utf-8")
    result.to_graphml(tmp_path / "best.graphml", top=5)
    assert set(nx.read_graphml(tmp_path / "best.graphml").edges) == best
    result.to_anndata(top=5).write_h5ad(tmp_path / "best.h5ad")
    assert anndata.read_h5ad(tmp_path / "best.h5ad").varp["rids_weight"].nnz == 5


@pytest.mark.parametrize("name", ["courses", "counts"])
def test_a_run_of_release_2_has_its_evidence_and_its_intervals(name):
    result = rt.load(FIXTURES / "release-2" / name)
    assert len(result.evidence) == len(result.edges) and len(result.perturbations)
    then = pd.read_table(FIXTURES / f"release-2/{name}-intervals.tsv")[["predicted", "low", "high"]]
    np.testing.assert_allclose(result.predict_intervals("G1+G2", 0.9)[list(then)], then, rtol=1e-3, atol=1e-4)


def test_a_run_of_release_2_predicts_its_time_courses():
    then = pd.read_table(FIXTURES / "release-2/courses-times.tsv", index_col=[0, 1])
    now = rt.load(FIXTURES / "release-2/courses").predict("G1", times=[0, 1, 5])
    np.testing.assert_allclose(now[then.columns], then, atol=1e-3)


def test_the_commands_take_a_run_of_release_1(rids, tmp_path):
    run, then = shutil.copytree(FIXTURES / "release-1/default", tmp_path / "run"), predictions_of("release-1/default")

    def printed(*arguments):
        done = rids(*arguments)
        assert done.status == 0
        return done.out

    now = printed("predict", run, *(word for label in then.index for word in ("--perturb", label)))
    np.testing.assert_allclose(pd.read_table(io.StringIO(now), index_col=0).loc[then.index], then, rtol=0, atol=1e-4)
    suggested = pd.read_table(io.StringIO(printed("suggest", run, "-n", 2)))
    perturbed = set(pd.read_table(FIXTURES / "release-1/study/expression.tsv")["perturbation"])
    assert list(suggested)[:3] == ["gene", "score", "reason"] and len(set(suggested["gene"]) - perturbed) == 2
    assert printed("report", run).strip() == str(run / "report.html") and (run / "report.html").is_file()
    (tmp_path / "best.graphml").write_text("something else")
    printed("export", run, "--out", "best.graphml", "--top", 5, "--force")
    assert len(nx.read_graphml(tmp_path / "best.graphml").edges) == 5
    cells = anndata.AnnData(np.ones((3, 10)), var=pd.DataFrame(index=pd.Index(then.columns, dtype=object)))
    cells.write_h5ad(tmp_path / "cells.h5ad")
    printed("export", run, "--adata", "cells.h5ad", "--out", "annotated.h5ad")
    annotated = anndata.read_h5ad(tmp_path / "annotated.h5ad")
    assert annotated.shape == cells.shape and annotated.varp["rids_weight"].nnz


@pytest.mark.parametrize("name", ["default", "paper", "spline"])
def test_a_finished_run_resumes_under_its_own_record(name, tmp_path):
    study, run = FIXTURES / "release-1/study", shutil.copytree(FIXTURES / "release-1" / name, tmp_path / "run")
    gold = study / "gold.tsv" if name == "default" else None
    rt.fit(study / "expression.tsv", config=run / "run.json", gold=gold, out=run, resume=True)
    assert (run / "edges.tsv").read_bytes() == (FIXTURES / "release-1" / name / "edges.tsv").read_bytes()


@pytest.mark.parametrize("sheet", sorted(FIXTURES.glob("release-*/run/samples.tsv")), ids=lambda file: file.parts[-3])
def test_the_table_of_samples_still_serves_as_a_design(sheet):
    effects = rt.differential_expression(STUDY / "counts.tsv", **STUDY_FILES | {"design": sheet})
    assert len(effects.samples) == 32 and effects.perturbations["samples"].tolist() == [2] * 6


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("release-*/modules.pt")), ids=lambda file: file.parent.name)
def test_modules_from_torch_save_compute_what_they_did(file):
    saved = torch.load(file, weights_only=False)
    torch.testing.assert_close([network(saved["x"]) for network in saved["networks"]], list(saved["productions"]))
    assert (type(saved["loss"]), type(saved["optimizer"])) == (rt.RobustLoss, rt.ProximalAdam)
    if "model" in saved:
        torch.testing.assert_close(saved["model"](saved["clamp"]).x, saved["steady_state"], rtol=1e-3, atol=1e-3)


def test_the_classifier_that_release_2_shipped_still_finds_a_network(tmp_path):
    rt.Judge.load(FIXTURES / "release-2/judge.safetensors").save(tmp_path / "again.safetensors")
    study = rt.simulate(20, 20, degree=2, noise=0.005, signed=True)
    result = rt.fit(study.expression, judge=tmp_path / "again.safetensors", gold=study.gold, steps=5)
    assert result.info["accuracy"]["aupr"] > 0.8
