"""Finished tables of DESeq2, edgeR and limma keep their own tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rids_torch as rt
from rids_torch.de.estimate import estimate_effects
from rids_torch.errors import InputError

GENES = [f"Gene{n}" for n in range(80)]
COLUMNS = {
    "DESeq2": {"baseMean": "mean", "log2FoldChange": "change", "lfcSE": "se", "stat": "z", "pvalue": "p", "padj": "q"},
    "edgeR": {"logFC": "change", "logCPM": "level", "F": "square", "PValue": "p", "FDR": "q"},
    "edgeR's exact test": {"logFC": "change", "logCPM": "level", "PValue": "p"},
    "limma": {"logFC": "change", "AveExpr": "level", "t": "z", "P.Value": "p", "adj.P.Val": "q", "B": "square"},
}


def truth(seed=0):
    """Return a test of each gene, sorted by p-value as the tools sort them."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"se": rng.uniform(0.1, 0.5, 80), "z": rng.normal(0, 3, 80)}, GENES)
    table = table.assign(level=rng.uniform(3, 9, 80), p=2 * stats.t.sf(table["z"].abs(), 30))
    table = table.assign(change=table["z"] * table["se"], square=table["z"] ** 2, mean=20 * 2 ** table["level"])
    return table.assign(q=stats.false_discovery_control(table["p"])).sort_values("p")


def result(table, tool="DESeq2"):
    return pd.DataFrame({heading: table[column] for heading, column in COLUMNS[tool].items()})


def assert_kept(source, expected, **options):
    """Check the effects against the tests that are expected for each perturbed gene."""
    data = rt.read(source, mode="knockout", **options)
    effects = estimate_effects(data)
    assert sorted(condition[0].gene for condition in effects.conditions) == sorted(expected)
    for row, condition in enumerate(effects.conditions):
        table = expected[condition[0].gene].reindex(data.genes)
        np.testing.assert_allclose(effects.pvalue[row], table["p"], rtol=1e-4, atol=1e-200)
        np.testing.assert_allclose(effects.log2fc[row], table["change"], rtol=1e-4)
    return data


@pytest.mark.parametrize("tool", COLUMNS)
@pytest.mark.parametrize("style", [{}, {"sep": "\t", "index_label": False}, {"sep": ";", "decimal": ","}])
def test_one_table(tmp_path, tool, style):
    result(truth(), tool).to_csv(tmp_path / "results.csv", **style)
    assert_kept(tmp_path / "results.csv", {"Gene1": truth()}, label="Gene1")


def test_a_dataframe_with_its_genes_in_the_index_or_last():
    assert_kept(result(truth()), {"Gene1": truth()}, label="Gene1")
    assert_kept(result(truth()).assign(gene=truth().index).reset_index(drop=True), {"Gene1": truth()}, label="Gene1")


def test_untested_genes_and_p_values_of_zero(tmp_path):
    table = truth()
    table.loc["Gene5", ["change", "se", "z", "p", "q"]], table.loc["Gene5", "mean"] = np.nan, 0
    table.loc["Gene6", ["p", "q"]] = np.nan  # DESeq2 leaves an outlier its fold change
    table.loc["Gene7", "p"] = 0
    result(table).to_csv(tmp_path / "results.csv", na_rep="NA")
    table.loc["Gene6", "change"] = np.nan
    assert_kept(tmp_path / "results.csv", {"Gene1": table}, label="Gene1")


def test_a_gene_map_renames_the_rows():
    ids = {gene: f"ENSG{n:011}" for n, gene in enumerate(GENES)}
    gene_map = pd.DataFrame({"gene_id": ids.values(), "symbol": ids.keys()})
    assert_kept(result(truth()).rename(index=ids), {"Gene1": truth()}, label="Gene1", gene_map=gene_map)


@pytest.mark.parametrize("tools", [("DESeq2", "DESeq2"), ("edgeR", "limma"), ("DESeq2", "edgeR")])
def test_several_tables_with_other_genes_in_another_order(tmp_path, tools):
    tables = {"Gene1": truth(1).drop("Gene9"), "Gene2": truth(2).drop("Gene8")}
    for (gene, table), tool in zip(tables.items(), tools, strict=True):
        result(table, tool).to_csv(tmp_path / f"{gene}_vs_WT.csv")
    assert_kept(sorted(tmp_path.iterdir()), tables)
    assert_kept(tmp_path, tables)


def test_contrasts_stacked_in_one_table_keep_the_released_reading_and_say_so(tmp_path):
    tables = {"Gene1": truth(1), "Gene2": truth(2)}
    stacked = pd.concat(result(table).assign(contrast=f"{gene}_vs_WT") for gene, table in tables.items())
    stacked.to_csv(tmp_path / "results.csv", index_label="gene")
    data = rt.read(tmp_path / "results.csv")
    assert data.tests is None and "p-values in results.csv are not used" in data.summary().replace(f"{tmp_path}/", "")
    np.testing.assert_allclose(data.values[0], tables["Gene1"]["change"][list(data.genes)])


def test_two_tables_of_one_gene_are_pooled_by_stouffers_method(tmp_path):
    tables = [truth(seed).loc[GENES] for seed in (1, 2)]
    for name, table in zip("ab", tables, strict=True):
        result(table).to_csv(tmp_path / f"{name}.csv")
    z = sum(np.sign(table["z"]) * stats.norm.isf(table["p"] / 2) for table in tables) / np.sqrt(2)
    pooled = pd.DataFrame({"p": 2 * stats.norm.sf(z.abs()), "change": sum(table["change"] for table in tables) / 2})
    design = pd.DataFrame({"sample": ["a", "b"], "perturbation": "Gene1"})
    assert_kept(sorted(tmp_path.iterdir()), {"Gene1": pooled}, design=design)


def test_bad_tables_are_refused():
    with pytest.raises(InputError, match="unfiltered"):
        rt.read(result(truth().query("p < 0.05")), label="Gene1", mode="knockout")
    with pytest.raises(InputError, match="no p-value"):
        rt.read(result(truth().assign(p=-np.log10(truth()["p"]))), label="Gene1", mode="knockout")


def test_a_gene_with_two_rows_gets_their_mean_z_score(tmp_path):
    table = truth()
    table.loc["Gene5", ["change", "p"]] = 3, 2 * stats.norm.sf(9)
    copy = table.loc[["Gene5"]].assign(change=1, p=2 * stats.norm.sf(1))
    result(pd.concat([table, copy])).to_csv(tmp_path / "results.csv")
    table.loc["Gene5", ["change", "p"]] = 2, 2 * stats.norm.sf(5)
    assert_kept(tmp_path / "results.csv", {"Gene1": table}, label="Gene1")


def test_a_table_without_p_values_is_named(tmp_path):
    result(truth(1)).to_csv(tmp_path / "Gene1_vs_WT.csv")
    result(truth(2)).drop(columns="pvalue").to_csv(tmp_path / "Gene2_vs_WT.csv")
    data = rt.read(tmp_path, mode="knockout")
    assert data.tests is None and any("p-values in Gene2_vs_WT.csv" in note for note in data.notes)
