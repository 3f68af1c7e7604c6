"""The activities of regulons and gene sets."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rids_torch as rt
from rids_torch.cli import main


def test_the_score_is_the_t_value_of_a_linear_model_with_signs(lab):
    signs = np.sign(lab.log2fc[10:40])
    prior = pd.DataFrame({"source": "TF", "target": lab.GENES[10:40], "weight": -signs})
    sets = pd.DataFrame({"source": ["few"] * 4 + ["others"] * 30, "target": lab.GENES[300:334]})
    result = lab.analyse(*lab.study(lab.pair(n=3)), prior=prior, gene_sets=sets)
    effects = result.effects.query("gene != 'G0X'")
    line = stats.linregress(
        effects["gene"].map(prior.set_index("target")["weight"]).fillna(0), effects.eval("log2fc / se")
    )
    found = result.activities.set_index("source")
    assert found[["kind", "targets"]].T.to_dict("list") == {"TF": ["regulator", 30], "others": ["gene set", 30]}
    assert found["score"]["TF"] == pytest.approx(line.slope / line.stderr) and line.slope < 0
    assert found["qvalue"]["TF"] < 0.01 < found["qvalue"]["others"]


def test_genes_that_move_together_give_no_false_calls(lab):
    sets = pd.DataFrame({"source": np.repeat(np.arange(40), 20), "target": lab.GENES}).assign(
        source=lambda t: "set" + t["source"].astype(str)
    )
    tables = []
    for _ in range(8):
        rows = [(label, lab.wild * np.repeat(2 ** lab.rng.normal(0, 0.1, 40), 20)) for label in ["control", "G0X"] * 3]
        tables.append(lab.analyse(*lab.study(rows), gene_sets=sets).activities)
    table = pd.concat(tables)
    assert (table["score"].abs() > 1.96).mean() > 0.3 and (table["pvalue"] < 0.05).mean() < 0.08


def test_one_extreme_gene_does_not_carry_a_set(lab):
    lab.mutant = lab.wild * np.where(np.arange(800) == 5, 500, 1)
    sets = pd.DataFrame({"gene": lab.GENES[5:10], "pathway": "lone"})
    ((score, qvalue),) = (
        lab.analyse(*lab.study(lab.pair(n=3)), gene_sets=sets).activities[["score", "qvalue"]].to_numpy()
    )
    assert score > 5 and qvalue > 0.01


def test_gene_sets_of_other_genes_are_refused(lab):
    with pytest.raises(rt.InputError, match="give --gene-map"):
        lab.analyse(*lab.study(lab.pair(n=3)), gene_sets=pd.DataFrame({"source": "set", "target": ["TP53", "MYC"]}))


def test_stat1_carries_the_response_to_interferon(real_data, tmp_path, capsys):
    lists = ["--prior", real_data / "knowledge/collectri.csv.gz", "--gene-sets", real_data / "knowledge/hallmark.gmt"]
    with pytest.raises(SystemExit, match="0"):
        main(list(map(str, ["effects", real_data / "perturbseq/papalexi.h5ad", *lists, "--out", tmp_path])))
    table = pd.read_table(tmp_path / "activities.tsv").query("perturbation in ['IFNGR1', 'IFNGR2', 'JAK2']")
    lowest = table.loc[table.groupby(["kind", "perturbation"])["score"].idxmin()]
    assert list(lowest["source"]) == ["HALLMARK_INTERFERON_GAMMA_RESPONSE"] * 3 + ["STAT1"] * 3
    assert (lowest["pvalue"] < 0.05).all() and "lower regulators: STAT1" in capsys.readouterr().out
