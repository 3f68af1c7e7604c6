"""What the report holds. test_report_browser.py tests what a browser makes of it."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import pdist

import rids_torch as rt
from rids_torch.output.report import plot_data
from rids_torch.output.report.checks import checks
from rids_torch.output.report.layout import layouts
from rids_torch.output.run import read_run

HEALTHY = {
    "convergence": {"converged": True, "genes": 12, "genes_converged": 12, "steps": 80},
    "steady_state": {"conditions": 10, "settled": 10, "diverged": 0, "distance": 0.02},
    "holdout": {"conditions": 2, "settled": 2, "error": 1.0, "no_change": 4.0},
}


@pytest.fixture
def run(unbroken_run):
    return read_run(unbroken_run)


def embedded(result, folder):
    result.report(folder / "report.html")
    page = (folder / "report.html").read_text(encoding="utf-8")
    return json.loads(re.search('<script id="data" type="application/json">(.*?)</script>', page)[1])


def test_the_page_holds_the_ranking_and_the_accuracy(run, tmp_path):
    data = embedded(rt.Result(run), tmp_path)
    for end in ("source", "target"):
        assert [data["genes"][gene] for gene in data["edges"][end]] == run.edges[end].tolist()
    assert data["edges"]["weight"] == pytest.approx(run.edges["weight"].tolist(), rel=5e-3)
    assert data["tables"]["accuracy"]["recall"] == pytest.approx(run.tables["accuracy"]["recall"].tolist(), rel=5e-4)


def test_the_page_holds_each_edges_evidence(run, tmp_path):
    data, evidence = embedded(rt.Result(run), tmp_path), rt.Result(run).evidence
    assert [[*data["genes"], ""][gene] for gene in data["edges"]["between"]] == evidence["between"].tolist()
    for name in ("probability", "response", "regression", "between_probability"):
        np.testing.assert_allclose(np.array(data["edges"][name], float), evidence[name], rtol=5e-3)


def test_a_page_without_evidence_says_so_and_has_no_probabilities(run, fit_small, small_study, tmp_path):
    fine_tuned = rt.Result(run).with_network(run.model.network, small_study / "expression.tsv")
    for result in (fine_tuned, fit_small(preset="paper"), rt.load(Path(__file__).parents[1] / "fixtures" / "format-1")):
        assert not {"probability", "regression"} & set(embedded(result, tmp_path)["edges"])
        assert "does not keep the evidence" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("unusual", [[], ["the noise is higher"]])
def test_a_study_outside_the_training_range_is_noted_beside_the_probabilities(run, tmp_path, unusual):
    run.info["estimates"]["unusual"] = unusual
    embedded(rt.Result(run), tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ('id="unusual"' in page) == ("the noise is higher than in any" in page) == bool(unusual)


def test_the_page_shows_the_summary_line_for_line(run, tmp_path):
    lines = ["Check: a decision", "12 genes", "- a note"]
    run.info["input"]["summary"] = "\n".join(lines)
    rt.Result(run).report(tmp_path / "report.html")
    assert "".join(f"<li>{line}</li>" for line in lines) in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_run_always_gives_the_same_single_file(run, tmp_path):
    rt.Result(run).report(tmp_path / "report.html")
    first = (tmp_path / "report.html").read_bytes()
    rt.Result(run).report(str(tmp_path / "report.html"))
    assert [file.read_bytes() == first for file in tmp_path.iterdir()] == [True]


def test_an_unwritable_path_is_named(run, tmp_path):
    (tmp_path / "a file").touch()
    with pytest.raises(rt.InputError, match=r"cannot write .*report\.html"):
        rt.Result(run).report(tmp_path / "a file" / "report.html")


def test_a_long_ranking_is_cut_but_every_gene_keeps_its_best_edges(run):
    genes = tuple(f"g{number}" for number in range(400))
    edges = pd.MultiIndex.from_product([genes, genes], names=["source", "target"]).to_frame(index=False)
    edges = edges.assign(weight=1.0, score=1.0, qvalue=0.5)
    tables = {"evidence": pd.DataFrame({"between": edges.index})}
    long = replace(run, model=replace(run.model, genes=genes), edges=edges, tables=tables)
    listed = pd.DataFrame(plot_data.listed_edges(long))
    assert len(listed) == 20_000 + 350 * 25
    assert listed.query("source == 399")["target"].tolist() == list(range(25))
    assert (listed["rank"] == 400 * listed["source"] + listed["target"] + 1).all()
    assert (listed["between"] == listed["rank"] - 1).all()


def test_top_regulators_are_counted_by_sign_and_confidence(run):
    best = pd.DataFrame({"source": ["G2", "G5", "G5", "G5"], "sign": [1, -1, 1, -1], "qvalue": [0, 0.05, 0.1, 0.9]})
    assert plot_data.top_regulators(run, best, 0.1) == [
        {"gene": 4, "activates": 1, "represses": 1, "activates_unsure": 0, "represses_unsure": 1},
        {"gene": 1, "activates": 1, "represses": 0, "activates_unsure": 0, "represses_unsure": 0},
    ]


@pytest.mark.parametrize(
    ("passed", "odds", "state", "title"),
    [
        (True, 8, "good", "bear out"),
        (False, 8, "caution", "only its own edges"),
        (False, 1.1, "caution", "do not bear"),
    ],
)
def test_the_priors_card_agrees_with_what_the_prior_does(run, passed, odds, state, title):
    test = {"tested": True, "passed": passed, "listing_gain": np.log(odds), "doubted": []}
    test |= {"auroc": 0.52, "scrambled": 0.5, "regulons": 30}
    card = checks(replace(run, info=run.info | {"prior": test}))[0]
    assert card.state == state and title in card.title and f"odds by {odds}" in card.text


def test_response_curves_span_the_genes(run):
    network = rt.Network(101, rt.PowerLaw())
    network.log_b.data = torch.linspace(0.5, 1.5, 101)[torch.randperm(101), None].log()
    found = plot_data.response_curves(replace(run, model=replace(run.model, network=network, measured=101)))
    assert [curve["b"] for curve in found["curves"]] == [[0.55], [0.75], [1.0], [1.25], [1.45]]
    for curve in found["curves"]:
        assert curve["h"] == pytest.approx(np.array(found["levels"]) ** curve["b"], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "curves"),
    [({"response": "saturating", "b": "shared"}, 1), ({"response": torch.nn.Tanh()}, 1), ({"response": "spline"}, 5)],
)
def test_any_response_is_drawn_from_a_saved_run(fit_small, tmp_path, options, curves):
    fit_small(out=tmp_path, **options)
    drawn = embedded(rt.load(tmp_path), tmp_path)["response"]["curves"]
    assert [(curve["h"][0], curve["h"][-1]) for curve in drawn] == [(0, 1)] * curves


@pytest.mark.parametrize("count", [1, 2, 25, 100])
def test_layouts_give_each_gene_room_inside_the_frame(run, count):
    found = layouts(replace(run, edges=run.edges.head(count)))
    assert found[-1]["edges"] == min(count, len(run.edges))
    for layout in found:
        shown, points = run.edges.head(layout["edges"]), np.c_[layout["x"], layout["y"]]
        assert {run.model.genes[gene] for gene in layout["genes"]} == {*shown["source"], *shown["target"]}
        assert points.min() >= 0 and points.max() <= 1 and pdist(points).min() > 0.1


@pytest.mark.parametrize(
    ("section", "changes", "state", "words"),
    [
        ("convergence", {}, "good", "80 steps"),
        ("convergence", {"converged": False, "genes_converged": 7}, "caution", "5 of 12 genes"),
        ("steady_state", {}, "good", "2.0%"),
        ("steady_state", {"distance": 0.6}, "caution", "60.0%"),
        ("steady_state", {"settled": 0, "diverged": 10, "distance": None}, "caution", "10 of 10"),
        ("holdout", {}, "good", "25%"),
        ("holdout", {"error": 3.9}, "caution", "3.9 against 4"),
        ("holdout", {"error": None, "no_change": None}, "untested", "--holdout"),
    ],
)
def test_checks_put_the_findings_into_words(run, section, changes, state, words):
    info = run.info | HEALTHY | {section: HEALTHY[section] | changes}
    check = checks(replace(run, info=info))[list(HEALTHY).index(section)]
    assert check.state == state and words in check.text


@pytest.mark.parametrize(
    ("qvalues", "state", "title"),
    [
        ([0.01, 0.1, 0.2], "good", "2 confident edges"),
        ([0.3], "caution", "No confident edge"),
        ([np.nan], "untested", "Edges have no q-values"),
        ([], "caution", "No edge is listed"),
    ],
)
def test_the_last_check_counts_confident_edges(run, qvalues, state, title):
    assert checks(replace(run, edges=pd.DataFrame({"qvalue": qvalues})))[-1][:2] == (state, title)


@pytest.mark.parametrize(("true", "state"), [(88, "good"), (58, "caution")])
def test_confident_edges_are_not_promised_where_the_gold_standard_belies_them(run, true, state):
    info = run.info | {"confident_in_gold": {"pairs": 100, "true": true}}
    check = checks(replace(run, info=info, edges=pd.DataFrame({"qvalue": [0.01] * 100})))[-1]
    assert check.state == state and (f"confirms only {true} of the 100" in check.text) == (state == "caution")


def test_the_run_counts_its_confident_edges_in_the_gold_standard(run, small_study):
    gold = pd.read_table(small_study / "gold.tsv", header=None, names=["source", "target", "edge"])
    scored = run.edges.query("qvalue <= 0.1").merge(gold)
    assert run.info["confident_in_gold"] == {"pairs": len(scored), "true": (scored["edge"].astype(int) == 1).sum()}
