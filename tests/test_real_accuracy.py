"""Floors under the figures in docs/reference/accuracy.md, through the public functions."""

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt

RANKING_ONLY = {"steps": 1, "device": "cpu"}  # training does not change the ranking, as test_pipeline.py checks
unconverged = pytest.mark.filterwarnings("ignore:.*did not converge")


def test_dream4(real_data):
    scores, called, errors = [], [], []
    for network in range(1, 6):
        stem = real_data / "dream4" / f"insilico_size100_{network}"
        wild_type, knockouts, knockdowns, pairs = (
            pd.read_csv(f"{stem}_{part}.tsv", sep="\t")
            for part in ("wildtype", "knockouts", "knockdowns", "dualknockouts_indexes")
        )
        table = pd.concat([wild_type, knockouts, knockdowns]).assign(perturbation=["control", *knockouts, *knockdowns])
        result = rt.fit(table, device="cpu")
        file = real_data / "dream4" / f"DREAM4_GoldStandard_InSilico_Size100_{network}.tsv"
        scores.append(rt.evaluate(result.edges, file))
        called.append(result.edges.merge(pd.read_csv(file, sep="\t", names=["source", "target", "edge"])))
        predicted = result.predict(f"G{i}+G{j}" for i, j in pairs.to_numpy()).to_numpy()
        free = (pairs.to_numpy()[:, :, None] != np.arange(1, 101)).all(1)
        errors.append(((predicted - np.loadtxt(f"{stem}_nonoise_dualknockouts.tsv"))[free] ** 2).mean())
    means, edges = pd.DataFrame(scores).mean(), pd.concat(called)
    assert means["aupr"] >= 0.65 and means["auroc"] >= 0.94
    discoveries = edges["edge"][edges["qvalue"] <= 0.1]
    assert discoveries.mean() >= 0.85 and len(discoveries) >= 5 * 80
    assert np.mean(errors) <= 0.0044


@unconverged
def test_dream3(real_data):
    scores = []
    for name in ("Ecoli1", "Ecoli2", "Yeast1", "Yeast2", "Yeast3"):
        files = [
            real_data / "dream3" / f"InSilicoSize50-{name}-{part}.tsv" for part in ("null-mutants", "heterozygous")
        ]
        gold = real_data / "dream3" / f"DREAM3GoldStandard_InSilicoSize50_{name}.txt"
        scores.append(rt.fit(files, gold=gold, **RANKING_ONLY).info["accuracy"])
    means = pd.DataFrame(scores).mean()
    assert means["aupr"] >= 0.74 and means["auroc"] >= 0.93


@pytest.mark.parametrize(("network", "floor"), [(1, 0.55), (3, 0.15)])
def test_dream5(real_data, network, floor):
    stem = real_data / "dream5" / f"net{network}"
    files = {"design": f"{stem}_chip_features.tsv", "regulators": f"{stem}_transcription_factors.tsv"}
    result = rt.fit(f"{stem}_expression_data.tsv.gz", device="cpu", **files)
    assert result.info["convergence"]["converged"] and result.steady_states["settled"].all()
    assert result.network.b.std() > 0
    assert rt.evaluate(result.edges, f"{stem}_gold_standard.tsv.gz", top=100_000)["aupr"] >= floor


@unconverged
def test_yeast_deletions_beat_the_fold_change(real_data):
    folder = real_data / "yeast"
    result = rt.fit(folder / "kemmeren_ko_log2fc.tsv", gold=folder / "dream5_net4_gold_restricted.tsv", **RANKING_ONLY)
    assert result.info["accuracy"]["aupr"] >= 0.125


def test_papalexi_shows_the_interferon_pathway(real_data):
    result = rt.fit(real_data / "perturbseq" / "papalexi.h5ad", device="cpu")
    assert not result.info["warnings"]
    assert set(result.perturbations.nlargest(4, "responding")["perturbation"]) == {"IFNGR1", "IFNGR2", "JAK2", "STAT1"}
    top = result.edges.head(30)
    assert {("JAK2", "STAT1"), ("STAT1", "STAT2")} <= set(zip(top["source"], top["target"], strict=True))
    silent = result.perturbations.query("responding == 0")["perturbation"]
    assert result.edges["probability"][result.edges["source"].isin(silent)].max() < 0.5
    clear = result.edges.merge(
        result.effects.query("qvalue <= 1e-4"), left_on=["source", "target"], right_on=["perturbation", "gene"]
    )
    assert len(clear) > 100 and (clear["weight"] * clear["log2fc"] < 0).mean() >= 0.98


@unconverged
def test_a_half_right_prior_helps_where_the_classifier_is_strong_too(real_data):
    """This network's regulons pass the test of the prior, and must not drown the evidence of the knockouts."""
    files = [
        real_data / "dream4" / f"insilico_size100_2_{part}.tsv" for part in ("wildtype", "knockouts", "knockdowns")
    ]
    file = real_data / "dream4" / "DREAM4_GoldStandard_InSilico_Size100_2.tsv"
    prior = pd.read_table(file, names=["source", "target", "edge"]).groupby("edge").sample(125, random_state=0)
    plain, helped = (
        rt.fit(files, prior=known, gold=file, **RANKING_ONLY).info["accuracy"]["aupr"]
        for known in (None, prior[["source", "target"]])
    )
    assert helped > plain + 0.03
