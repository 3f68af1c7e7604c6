"""On real RNA-seq studies, the figures that edgeR 3.40 gives (scripts/benchmark_accuracy.py agreement)."""

import pandas as pd
import pytest

import rids_torch as rt

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def analyse(real_data, name, change=lambda sheet: sheet):
    folder = real_data / "counts" / name
    return rt.differential_expression(folder / "counts.tsv.gz", design=change(pd.read_csv(folder / "samples.csv")))


def calls(table):
    called = table[table["qvalue"] <= 0.1]
    return (called["log2fc"] > 0).sum(), (called["log2fc"] < 0).sum()


def test_calls_up_and_down_are_close_to_edgers(real_data):
    assert calls(analyse(real_data, "mov10").effects) == pytest.approx((4240, 4151), rel=0.06)
    p53 = analyse(real_data, "p53")
    assert calls(p53.effects.query("context == 'IR'")) == pytest.approx((1995, 1405), rel=0.16)
    assert calls(p53.interactions) == pytest.approx((1280, 756), rel=0.16)
    assert not p53.samples["flag"].any()


def test_a_control_clone_does_not_differ_from_the_others(real_data):
    def mock(sheet):
        controls = sheet[sheet["perturbation"] == "control"]
        return controls.assign(perturbation=controls["unit"].str.endswith("C1").map({True: "DECOY", False: "control"}))

    effects = analyse(real_data, "sin3b", mock).effects
    assert sum(calls(effects)) < 0.01 * len(effects)


def test_only_cultures_that_the_authors_excluded_are_flagged(real_data):
    excluded = pd.read_csv(real_data / "counts/snf2/samples.csv").query("excluded_by_authors == 1")["sample"]
    samples = analyse(real_data, "snf2", lambda sheet: sheet.drop(columns="excluded_by_authors")).samples
    flagged = set(samples["sample"][samples["flag"] != ""])
    assert len(flagged) >= 3 and flagged <= set(excluded)
