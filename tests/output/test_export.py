import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import anndata
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.output.run import read_run

NAMES = ["</node>", "<b>x</b>", "a&amp;b", '"it\'s"', "=1+1", "NA", "007", "α β"]


@pytest.fixture(scope="module")
def result(unbroken_run):
    return rt.load(unbroken_run)


@pytest.fixture(scope="module")
def partly_measured(fit_small):
    """G1 is knocked out, but has no column."""
    return fit_small(rt.simulate(8, 8, degree=3, noise=0.01, signed=True).expression.drop(columns="G1"))


def cells(index, **columns):
    return anndata.AnnData(np.zeros((2, len(index))), var=pd.DataFrame(columns, index=index))


def stored(adata, key, names):
    matrix = adata.varp[key].tocoo()
    return {(names[i], names[j]): value for i, j, value in zip(matrix.row, matrix.col, matrix.data, strict=True)}


def by_pair(edges, column):
    return edges.set_index(["source", "target"])[column].to_dict()


def test_networkx_has_every_gene_and_the_top_edges(result):
    graph, top = result.to_networkx(top=30), result.edges.head(30)
    assert graph.is_directed() and tuple(graph) == result.genes
    for column in ("weight", "score", "qvalue", "probability"):
        assert nx.get_edge_attributes(graph, column) == by_pair(top, column)
    assert nx.get_edge_attributes(graph, "sign") == {pair: np.sign(w) for pair, w in by_pair(top, "weight").items()}
    assert nx.get_node_attributes(graph, "targets") == dict(graph.out_degree)
    assert nx.get_node_attributes(graph, "regulators") == dict(graph.in_degree)
    assert sum(nx.get_node_attributes(graph, "perturbed").values()) == 9


@pytest.mark.parametrize(
    ("confident", "other", "fdr", "expected"),
    [(20, 0.3, None, 20), (3, 0.3, None, 12), (0, np.nan, None, 12), (20, 0.3, 0.4, 40)],
)
def test_the_default_top_keeps_the_confident_edges_and_a_floor(unbroken_run, confident, other, fdr, expected):
    run = read_run(unbroken_run)
    run.info["settings"]["fdr"] = fdr
    edges = run.edges.head(40).assign(qvalue=np.where(np.arange(40) < confident, 0.05, other))
    assert rt.Result(replace(run, edges=edges)).to_networkx().number_of_edges() == expected


@pytest.mark.parametrize("top", [0, -3, 0.5])
def test_a_bad_top_is_refused(result, top):
    with pytest.raises(rt.InputError, match="top must be"):
        result.to_networkx(top=top)


def test_graphml_reads_back_with_types_that_cytoscape_knows(result, tmp_path):
    result.to_graphml(tmp_path / "net.graphml", top=5)
    graph, top = nx.read_graphml(tmp_path / "net.graphml"), result.edges.head(5)
    assert set(graph) == {*top["source"], *top["target"]}
    assert nx.get_edge_attributes(graph, "weight") == by_pair(top, "weight")
    assert all((edge["interaction"] == "represses") == (edge["weight"] < 0) for *_, edge in graph.edges(data=True))
    keys = ElementTree.parse(tmp_path / "net.graphml").findall("{*}key[@for='edge']")
    assert nx.get_edge_attributes(graph, "probability") == by_pair(top, "probability")
    types = {key.get("attr.name"): key.get("attr.type") for key in keys}
    assert types.items() >= {"sign": "long", "weight": "double", "score": "double", "qvalue": "double"}.items()


def test_graphml_keeps_names_as_text_and_holds_no_nan(unbroken_run, tmp_path):
    run = read_run(unbroken_run)
    names = dict(zip(run.model.genes, [*NAMES, "bell\a", "x", "y", "z"], strict=True))
    edges = run.edges.replace(names).assign(qvalue=np.nan)
    hostile = rt.Result(replace(run, model=replace(run.model, genes=tuple(names.values())), edges=edges))
    hostile.to_graphml(tmp_path / "net.graphml", top=1000)
    graph = nx.read_graphml(tmp_path / "net.graphml")
    assert nx.get_node_attributes(graph, "name") == {name: name for name in [*NAMES, r"bell\x07", "x", "y", "z"]}
    assert graph.number_of_edges() == len(edges) and not nx.get_edge_attributes(graph, "qvalue")


def test_an_unwritable_path_is_named(result, tmp_path):
    (tmp_path / "a file").touch()
    with pytest.raises(rt.InputError, match=r"cannot write .*net\.graphml"):
        result.to_graphml(tmp_path / "a file" / "net.graphml")


def test_a_new_anndata_holds_every_gene_and_survives_a_file(partly_measured, tmp_path):
    partly_measured.to_anndata(top=25).write_h5ad(tmp_path / "net.h5ad")
    adata, top = anndata.read_h5ad(tmp_path / "net.h5ad"), partly_measured.edges.head(25)
    assert tuple(adata.var_names) == partly_measured.genes
    assert adata.var_names[~adata.var["rids_measured"]].tolist() == ["G1"]
    assert stored(adata, "rids_weight", adata.var_names) == by_pair(top, "weight")
    assert stored(adata, "rids_score", adata.var_names) == by_pair(top, "score")
    assert stored(adata, "rids_probability", adata.var_names) == by_pair(top, "probability")
    assert by_pair(adata.uns["rids"]["edges"], "qvalue") == by_pair(top, "qvalue")


def test_genes_are_matched_by_name_and_no_edge_is_lost(partly_measured):
    names, edges = ["G8", "other", "G2", "G3", "G5", "G4", "G7", "G6"], partly_measured.edges
    adata = cells(names, length=range(8))
    assert partly_measured.to_anndata(adata, top=1000) is adata
    assert stored(adata, "rids_weight", names) == by_pair(edges.query("source != 'G1'"), "weight")
    assert by_pair(adata.uns["rids"]["edges"], "weight") == by_pair(edges, "weight")
    assert "G1" in set(edges["source"]) and list(adata.uns["rids"]["absent"]) == ["G1"]
    assert adata.var["rids_targets"].tolist() == [(edges["source"] == name).sum() for name in names]
    assert adata.var["rids_measured"].tolist() == [name != "other" for name in names]


def test_genes_are_matched_by_the_symbols_that_the_reader_used(fit_small):
    table = rt.simulate(6, 6, degree=2, noise=0.01, signed=True).expression.query("perturbation != 'G6'")
    ids = [f"ENSG{number:011}" for number in range(6)]
    var = pd.DataFrame({"kind": "gene", "symbol": pd.Categorical(["G1", "G2", "G3", "G4", "G5", "G5"])}, index=ids)
    adata = anndata.AnnData(table.iloc[:, 1:].to_numpy(), table[["perturbation"]].rename(index=str), var)
    result = fit_small(adata)
    assert result.genes == ("G1", "G2", "G3", "G4", "G5", ids[5])
    result.to_anndata(adata, top=1000)
    assert stored(adata, "rids_weight", result.genes) == by_pair(result.edges, "weight")


def test_an_anndata_of_other_genes_is_refused_untouched(result):
    adata = cells(["TP53", "MYC"])
    with pytest.raises(rt.InputError, match=r"G1.*TP53"):
        result.to_anndata(adata)
    assert not (adata.uns or adata.varp or len(adata.var.columns))
    with pytest.raises(rt.InputError, match="not DataFrame"):
        result.to_anndata(adata.to_df())


def test_without_anndata_the_package_is_named(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "anndata", None)
    with pytest.raises(rt.InputError, match="pip install anndata"):
        result.to_anndata()


def test_a_run_without_edges_exports(fit_small, tmp_path):
    result = fit_small(fdr=0)
    result.to_graphml(tmp_path / "net.graphml")
    result.to_anndata().write_h5ad(tmp_path / "net.h5ad")
    assert len(result.to_networkx()) == 12 and not len(nx.read_graphml(tmp_path / "net.graphml"))
    assert anndata.read_h5ad(tmp_path / "net.h5ad").varp["rids_weight"].nnz == 0


def test_a_result_without_probabilities_exports_none_and_removes_those_of_an_earlier_export(
    result, fit_small, tmp_path
):
    for other in (fit_small(preset="paper"), rt.load(Path(__file__).parents[1] / "fixtures" / "format-1")):
        other.to_graphml(tmp_path / "net.graphml")
        assert "probability" not in (tmp_path / "net.graphml").read_text()
        assert not nx.get_edge_attributes(other.to_networkx(), "probability")
        adata = other.to_anndata(result.to_anndata())
        assert set(adata.varp) == {"rids_weight", "rids_score"} and "probability" not in adata.uns["rids"]["edges"]
