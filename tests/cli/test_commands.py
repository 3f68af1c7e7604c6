import io
import json
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.output.run import read_run, write_run


def table(text):
    return pd.read_csv(io.StringIO(text), sep="\t", keep_default_na=False)


def test_fit_prints_its_progress_on_stderr_and_its_results_on_stdout(rids, fit_command, tmp_path):
    status, out, err = rids(*fit_command, "--holdout")
    result = rt.load(tmp_path / "run")
    assert status == 0
    assert err.splitlines() == [
        *result.info["input"]["summary"].splitlines(),
        *(f"warning: {warning}" for warning in result.info["warnings"]),
    ]
    assert result.info["warnings"]
    checks = ["Controls", "Convergence", "Steady states", "Held-out error", "Accuracy"]
    headings = re.findall("^([A-Z][A-Za-z -]+): ", out, re.MULTILINE)
    assert headings == [*checks, "Effects", "Perturbations", "Samples", "Methods", "Edges", "Report", "TensorBoard"]
    assert "respond" in out.splitlines()[0]
    assert f"AUPR {result.info['accuracy']['aupr']:.3f}" in out
    assert result.edges.iloc[0, :2].tolist() in [line.split()[:2] for line in out.splitlines()]
    assert (tmp_path / "run/report.html").stat().st_size


def test_a_flag_wins_over_the_config_only_if_it_is_given(rids, small_study, tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/tfs.txt").write_text("G1\nG2\nG3\n")
    (tmp_path / "lab/fit.toml").write_text('nonnegative = true\nsteps = 1\ntop = 7\nregulators = "tfs.txt"\n')
    assert rids("fit", small_study / "expression.tsv", "--config=lab/fit.toml", "--top=3", "--out=run").status == 0
    result = rt.load("run")
    assert [result.info["settings"][name] for name in ("nonnegative", "steps", "top")] == [True, 1, 3]
    assert len(result.network.regulators) == 3
    assert "regulators: 3" in rids("check", small_study / "expression.tsv", "--config=lab/fit.toml").out


def test_several_files_are_one_study(rids, small_study, fit_command, unbroken_run, tmp_path):
    header, *rows = (small_study / "expression.tsv").read_text().splitlines(keepends=True)
    for name, part in {"a.tsv": rows[:4], "b.tsv": rows[4:]}.items():
        (tmp_path / name).write_text("".join([header, *part]))
    assert rids("check", "a.tsv", "b.tsv").out.startswith("12 genes, 10 samples, 1 control")
    assert rids("fit", "a.tsv", "b.tsv", *fit_command[2:]).status == 0
    assert (tmp_path / "run/edges.tsv").read_text() == (unbroken_run / "edges.tsv").read_text()


def test_the_demo_beats_chance_and_leaves_an_earlier_demo_alone(rids, tmp_path):
    (tmp_path / "runs/demo").mkdir(parents=True)
    (tmp_path / "runs/demo/edges.tsv").write_text("earlier")
    status, out, _ = rids("demo")
    assert status == 0
    assert "demo-2" in out
    assert out.endswith("--logdir runs\n")
    assert [file.read_text() for file in (tmp_path / "runs/demo").iterdir()] == ["earlier"]
    assert json.loads(rids("evaluate", "runs/demo-2", "--gold=runs/demo-2/data/gold.tsv", "--json").out)["auroc"] > 0.7
    assert rids("demo", "--out", "runs/demo-2").status == 2


def test_simulate_writes_the_study_exactly_and_overwrites_nothing(rids, tmp_path):
    command = ["simulate", "--genes=10", "--perturbations=3", "--noise=0.1", "--signed", "--out=study"]
    assert rids(*command, "--regulators=4").status == 0
    study = rt.simulate(10, 3, noise=0.1, signed=True, regulators=4)
    for name, expected in {"expression": study.expression, "weights": study.edges}.items():
        written = pd.read_csv(f"study/{name}.tsv", sep="\t", float_precision="round_trip")
        pd.testing.assert_frame_equal(written, expected, check_exact=True)
    assert pd.read_csv("study/gold.tsv", sep="\t", header=None).to_numpy().tolist() == study.gold.to_numpy().tolist()
    assert (tmp_path / "study/regulators.tsv").read_text().split() == ["G1", "G2", "G3", "G4"]

    before = {file: file.read_bytes() for file in (tmp_path / "study").iterdir()}
    assert rids(*command, "--seed=1").status == 2
    assert {file: file.read_bytes() for file in (tmp_path / "study").iterdir()} == before
    assert rids(*command, "--seed=1", "--force").status == 0
    assert sorted(file.name for file in (tmp_path / "study").iterdir()) == ["expression.tsv", "gold.tsv", "weights.tsv"]


def test_evaluate_agrees_with_the_fit(rids, unbroken_run, small_study):
    command = ["evaluate", unbroken_run / "edges.tsv", "--gold", small_study / "gold.tsv"]
    expected = rt.load(unbroken_run).info["accuracy"]
    assert json.loads(rids(*command, "--json").out) == pytest.approx(expected)
    assert f"aupr\t{expected['aupr']:.6g}\n" in rids(*command).out
    assert "listed\t5\n" in rids(*command, "--top", 5).out


def test_predict_prints_the_label_and_a_column_a_gene(rids, unbroken_run):
    result, labels = rt.load(unbroken_run), ["G1+G7", "G2=0.2x"]
    printed = table(rids("predict", unbroken_run, "--perturb", labels[0], "--perturb", labels[1]).out)
    assert list(printed) == ["perturbation", *result.genes]
    assert list(printed["perturbation"]) == labels
    np.testing.assert_allclose(printed.iloc[:, 1:], result.predict(labels), rtol=1e-6)


def test_a_prediction_that_does_not_settle_is_a_warning(rids, unbroken_run, tmp_path):
    run = read_run(unbroken_run)
    run.model.network.response.levels_off = False  # or it would settle, however high
    run.model.network.A.data.fill_(1e3)
    run.model.network.log_b.data.fill_(1)
    write_run(run, tmp_path / "unstable")
    status, out, err = rids("predict", "unstable", "--perturb", "G1=5x")
    assert (status, table(out).shape) == (0, (1, 13))
    assert err.splitlines()[-1].startswith("warning: the system did not settle under G1=5x")


def test_suggest_prints_untried_genes(rids, unbroken_run, small_study):
    printed = table(rids("suggest", unbroken_run, "-n", 2).out)
    assert (printed.columns[0], len(printed)) == ("gene", 2)
    assert not set(printed["gene"]) & set(rt.read(small_study / "expression.tsv").perturbed)


def test_report(rids, run_copy):
    assert rids("report", run_copy).out == f"{run_copy / 'report.html'}\n"
    assert "<html" in (run_copy / "report.html").read_text(encoding="utf-8")


def test_export_to_graphml_replaces_only_with_force(rids, unbroken_run):
    assert rids("export", unbroken_run, "--out=network.graphml", "--top=5").status == 0
    assert rids("export", unbroken_run, "--out=network.graphml", "--top=6").status == 2
    assert nx.read_graphml("network.graphml").number_of_edges() == 5
    assert rids("export", unbroken_run, "--out=network.graphml", "--top=6", "--force").status == 0
    assert nx.read_graphml("network.graphml").number_of_edges() == 6


def test_export_into_a_copy_of_an_h5ad(rids, unbroken_run):
    anndata = pytest.importorskip("anndata")
    names = list(rt.load(unbroken_run).genes)
    with pd.option_context("future.infer_string", False), anndata.settings.override(allow_write_nullable_strings=True):
        genes = pd.DataFrame({"alias": pd.array([None, *"abcdefghijk"], dtype="string")}, index=names)
        cells = pd.DataFrame({"barcode": ["AAC", "AAG", "AAT"], "guide": ["x", "x", "y"]}, index=["1", "2", "3"])
        anndata.AnnData(np.ones((3, 12)), cells, genes).write_h5ad("screen.h5ad")
    assert rids("export", unbroken_run, "--adata=screen.h5ad", "--out=copy.h5ad", "--top=5").status == 0
    assert not anndata.read_h5ad("screen.h5ad").varp
    copy = anndata.read_h5ad("copy.h5ad")
    assert (copy.shape, copy.varp["rids_weight"].nnz) == ((3, 12), 5)
    assert list(copy.obs["barcode"]) == ["AAC", "AAG", "AAT"]
    assert copy.var["alias"].isna().sum() == 1
    assert rids("export", unbroken_run, "--out=alone.h5ad").status == 0
    assert list(anndata.read_h5ad("alone.h5ad").var_names) == names


def test_names_stay_text_and_are_never_formulas(rids, small_study, tmp_path):
    names = {"G1": "=SUM(A1)", "G2": "NA", "G3": "@cmd", "G4": "-2", "G5": "nan1", "G6": "αβ"}
    study = pd.read_csv(small_study / "expression.tsv", sep="\t").rename(columns=names)
    study = study[study["perturbation"] != "G2"].replace({"perturbation": names})
    study.to_csv("odd.tsv", sep="\t", index=False)
    assert rids("fit", "odd.tsv", "--steps=20", "--out=run").status == 0
    result = rt.load("run")
    assert set(names.values()) <= set(result.genes) & set(result.edges["target"])

    edges = (tmp_path / "run/edges.tsv").read_text(encoding="utf-8")
    predicted, suggested = rids("predict", "run", "--perturb", "=SUM(A1)").out, rids("suggest", "run").out
    cells = {*table(edges)["source"], *table(edges)["target"], *table(predicted), *table(suggested)["gene"]}
    assert {"'=SUM(A1)", "NA", "'@cmd", "'-2"} <= cells
    assert not [cell for cell in (*cells, table(predicted).iloc[0, 0]) if cell[0] in "=+-@"]
    gold = result.edges[["source", "target"]].assign(edge=(result.edges.index < 20) * 1)
    assert rt.evaluate("run/edges.tsv", gold)["aupr"] == pytest.approx(1)


def test_simulate_passes_on_the_flags_of_the_other_families(rids):
    command = ["simulate", "--genes=10", "--perturbations=3", "--family=log", "--assay=arrays"]
    designs = {"--mode=knockdown --replicates=2 --batches": {"mode": "knockdown", "replicates": 2, "batches": True}}
    for flags, options in (designs | {"--compendium=20": {"compendium": 20}}).items():
        assert rids(*command, *flags.split(), "--out=study", "--force").status == 0
        written = pd.read_csv("study/expression.tsv", sep="\t", keep_default_na=False)
        pd.testing.assert_frame_equal(written, rt.simulate(10, 3, family="log", assay="arrays", **options).expression)


@pytest.mark.parametrize("flag", ["--classifier", "--judge"])
def test_fit_takes_a_saved_edge_classifier_under_either_flag(flag, rids, fit_command):
    single = rt.EdgeClassifier.load().others[0]  # of one member, a shift of the bias is a shift of the scores
    for name in ("run", "stricter"):
        single.save(f"{name}.safetensors")
        assert rids(*fit_command, flag, f"{name}.safetensors", "--out", name).status == 0
        single.heads[-1].bias.data -= 1
    np.testing.assert_allclose(rt.load("stricter").edges["score"], rt.load("run").edges["score"] - 1, atol=1e-4)
    status, _, err = rids(*fit_command, flag, "run/edges.tsv", "--out=other")
    assert status == 2 and re.search("error: .*edges.tsv is no", err)


def test_fit_refuses_the_classifier_under_both_flags_at_once(rids, fit_command):
    status, _, err = rids(*fit_command, "--classifier=a.safetensors", "--judge=b.safetensors")
    assert status == 2 and "give only classifier" in err


def test_check_writes_a_proposal_where_it_stops_and_replaces_no_file(rids, tmp_path):
    counts = np.random.default_rng(0).poisson(100, (300, 4))
    pd.DataFrame(counts, [f"ENSG{n:011}" for n in range(300)], ["M1", "M2", "N1", "N2"]).to_csv("counts.csv")
    stopped = rids("fit", "counts.csv", "--out", "run")
    assert stopped.status == 2 and "rids check counts.csv --write-design" in stopped.err
    assert rids("check", "counts.csv", "--write-design", "sheet.csv").status == 2
    pd.read_csv("sheet.csv").assign(perturbation=["KO", "KO", "control", "control"]).to_csv("sheet.csv", index=False)
    assert "--force" in rids("check", "counts.csv", "--write-design", "sheet.csv").err
    assert "2 controls" in rids("check", "counts.csv", "--design", "sheet.csv").out
