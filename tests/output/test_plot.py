"""The figures of rt.plot, the methods, the notebook's view and the effects in AnnData, against the tables."""

import anndata
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import rids_torch as rt

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def result():
    """Knockouts of G0 and of a gene with an odd name, in two batches. Each moves ten genes."""
    folds = np.ones((12, 60))
    folds[:4, 0], folds[:4, 10:20], folds[4:8, 1], folds[4:8, 20:30] = 0.02, 4, 0.02, 0.25
    table = pd.DataFrame(np.random.default_rng(0).poisson(300 * folds)).add_prefix("G").rename(columns={"G1": "<b>$^$"})
    return rt.fit(table.assign(perturbation=np.repeat(["G0", "<b>$^$", "control"], 4), batch=["a", "b"] * 6))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def points(ax, label):
    return next(each for each in ax.collections if each.get_label().startswith(label)).get_offsets().data


def test_the_volcano_draws_the_table_on_the_axes_that_it_is_given(result):
    ax = pyplot.subplots()[1]
    assert rt.plot.volcano(result, "g0", ax=ax) is ax
    up = result.effects.query("perturbation == 'G0' and qvalue <= 0.1 and log2fc > 0").sort_values("log2fc")
    np.testing.assert_allclose(sorted(map(tuple, points(ax, "up"))), np.c_[up["log2fc"], -np.log10(up["pvalue"])])


def test_a_gene_shows_its_replicates_or_else_its_fold_changes(result):
    ax = rt.plot.gene(result, "G12")
    np.testing.assert_allclose(points(ax, "controls")[:, 1], result.normalised.loc["G12"][8:], rtol=1e-6)
    tables = {name: table for name, table in result._tables.items() if name != "levels"}
    ax = rt.plot.gene(rt.DifferentialExpression(tables, result.genes, result.info), "G12")
    assert points(ax, "q ≤")[0, 1] == pytest.approx(2, abs=0.3)


def test_the_samples_the_heat_map_and_the_network_are_drawn_whatever_the_names(result):
    samples, heat, network = rt.plot.samples(result), rt.plot.heatmap(result), rt.plot.network(result, 5)
    np.testing.assert_allclose(points(samples, "control"), result.samples[["PC1", "PC2"]][8:])
    row = [label.get_text() for label in heat.get_yticklabels()].index("G0")
    effects = result.effects.query("perturbation == 'G0'").set_index("gene")["log2fc"]
    expected = effects[[label.get_text().replace("\\", "") for label in heat.get_xticklabels()]]
    np.testing.assert_allclose(heat.images[0].get_array()[row], expected, atol=0.006)
    assert sum(text.arrow_patch is not None for text in network.texts) == 5
    for ax in (samples, heat, network):
        ax.figure.canvas.draw()


@pytest.mark.parametrize(("plot", "cause"), [("volcano", "none of the study's"), ("gene", "was not measured")])
def test_an_unknown_name_is_refused(result, plot, cause):
    with pytest.raises(rt.InputError, match=cause):
        getattr(rt.plot, plot)(result, "TP53")


def test_a_notebook_shows_the_findings_with_names_as_text(result):
    view = result._repr_html_()
    assert "genes respond to the 2 perturbations" in view and "&lt;b&gt;$^$" in view and "<b>$" not in view


def test_the_methods_say_what_was_done_and_spare_the_users_own(result, fit_small, tmp_path):
    (tmp_path / "methods.md").write_text("mine")
    result.save(tmp_path)
    counts = (tmp_path / "rids-methods.md").read_text(encoding="utf-8")
    fit_small(preset="paper", out=tmp_path / "paper")
    paper = (tmp_path / "paper" / "methods.md").read_text(encoding="utf-8")
    assert (tmp_path / "methods.md").read_text() == "mine" and f"rids-torch {rt.__version__}" in counts
    for words in ("12 samples", "allowed for batch", "- Robinson and Oshlack 2010. ", "trained on simulated studies"):
        assert words in counts and words not in paper
    assert "- Smyth 2004. " in paper and "preset 'paper'" in paper and "prior" not in counts + paper


def test_the_methods_name_every_failed_check_and_flag(fit_small, tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).poisson(300, (9, 60))).add_prefix("G")
    table.iloc[:3, [0, *range(10, 30)]] //= 8
    result = fit_small(
        table.assign(perturbation=np.repeat(["G0", "G1", "control"], 3)), chunk=60, steps=1, out=tmp_path
    )
    methods = (tmp_path / "methods.md").read_text(encoding="utf-8")
    assert "technical replicate of" in methods and "--design" not in methods
    assert "'did not work' was raised for 1 comparison: G1" in methods
    assert not result.info["convergence"]["converged"] and "failed: training did not converge" in methods


def test_a_volcano_names_the_chosen_genes_whether_they_respond_or_not(result):
    chosen = [f"G{number}" for number in (12, *range(40, 50))]
    assert [
        label.get_text() for label in rt.plot.volcano(result, "G0", genes=chosen).texts if label.get_text()
    ] == chosen
    with pytest.raises(rt.InputError, match="TP53"):
        rt.plot.volcano(result, "G0", genes="TP53")


def test_a_heat_map_shows_the_chosen_genes_in_their_order(result):
    ax = rt.plot.heatmap(result, genes=["G50", "g25", "G12"])
    rows, genes = (
        [label.get_text().replace("\\", "") for label in each] for each in (ax.get_yticklabels(), ax.get_xticklabels())
    )
    expected = result.effects.pivot(index="perturbation", columns="gene", values="log2fc").loc[rows, genes]
    assert genes == ["G50", "G25", "G12"] and len(rows) == 2
    np.testing.assert_allclose(ax.images[0].get_array(), expected, atol=0.005)


def test_the_bars_of_the_activities_are_their_scores(result):
    sets = pd.DataFrame(
        {"source": np.repeat(["raised", "quiet"], 10), "target": [f"G{n}" for n in np.r_[10:20, 40:50]]}
    )
    counts = result.normalised.T.round().assign(perturbation=result.samples["perturbation"].to_numpy())
    effects = rt.differential_expression(counts, gene_sets=sets)
    ax = rt.plot.activities(effects, "G0", top=1)
    (bar,), (label,) = ax.patches, ax.get_yticklabels()
    assert label.get_text() == "raised"
    assert bar.get_width() == effects.activities.query("perturbation == 'G0' and source == 'raised'")["score"].item()
    with pytest.raises(rt.InputError, match="gene_sets"):
        rt.plot.activities(result, "G0")


def test_anndata_names_the_columns_of_its_effects_even_with_a_slash(fit_small, small_study, tmp_path):
    table = pd.read_table(small_study / "expression.tsv").assign(context="a/b")
    result = fit_small(pd.concat([table, table.assign(context="c")]), steps=1)
    result.to_anndata().write_h5ad(tmp_path / "run.h5ad")
    named = anndata.read_h5ad(tmp_path / "run.h5ad").varm["rids_log2fc_table"]
    expected = result.effects.query("perturbation == 'G2' and context == 'a/b'").set_index("gene")["log2fc"]
    np.testing.assert_allclose(named["G2 in a∕b"], expected[named.index])


def test_anndata_gets_the_effects(result):
    adata = result.to_anndata()
    column = list(adata.uns["rids"]["comparisons"]).index("G0")
    effects = result.effects.query("perturbation == 'G0'").set_index("gene").loc[adata.var_names]
    for name in ("log2fc", "qvalue"):
        np.testing.assert_allclose(adata.varm[f"rids_{name}"][:, column], effects[name])
