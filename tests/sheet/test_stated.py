"""A filled sheet is read as it stands."""

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.io.read import understood_sheet
from rids_torch.sheet.conditions import condition_label
from rids_torch.sheet.table import write_sheet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def labels(counts, sheet, **options):
    return [condition_label(each) for each in rt.read(counts, design=sheet, **options).conditions[::3]]


@pytest.mark.parametrize("heading", ["perturbation", "genotype"])
@pytest.mark.parametrize("name", ["GFP", "Rosa26", "AAVS1", "WT"])
def test_a_row_with_a_mode_is_no_control(study, heading, name):
    counts, sheet = study(**{heading: ["control", name, "MYC"]}, mode=["", "overexpression", "knockout"])
    assert labels(counts, sheet) == ["control", f"{name}_OE", "MYC_KO"]


def test_a_mode_in_every_row_describes_the_reagent(study):
    assert labels(*study(perturbation=["sgLacZ", "MYC"], mode=["CRISPRi"] * 2)) == ["control", "MYC_KD"]


@pytest.mark.parametrize(
    "cells",
    [
        ["heat_shock", "HEAT_SHOCK_2", "cold shock"],
        ["mut_A", "mut_B", "KO_1", "KO_2"],
        ["TP53_WT", "TP53_R175H", "TP53_KO+TP53", "TP53_24h"],
        ["MYC_10", "MYC_50", "control_LPS", "E13.5", "GFP"],
    ],
)
def test_a_cell_that_names_no_genes_is_one_perturbation(study, cells):
    counts, sheet = study(perturbation=["control", *cells], gene=["", *["ZNF1"] * len(cells)])
    data = rt.read(counts, design=sheet)
    assert [[gene for gene, _ in each] for each in data.conditions[::3]] == [[], *([cell] for cell in cells)]


@pytest.mark.parametrize(
    ("cell", "label"),
    [
        ("TP53+MYC", "MYC_KO+TP53_KO"),
        ("MYC_KD_TP53_OE", "MYC_KD+TP53_OE"),
        ("sgMYC_2", "MYC_KO"),
        ("MYC+ctrl", "MYC_KO"),
        ("TP53+/+", "control"),
        ("TP53+/+ MYC-/-", "MYC_KO"),
        ("TP53+/-MYC+/+", "TP53_KD"),
        ("+/-", "KD"),
        ("EGF_activation", "EGF_activation"),
    ],
)
def test_the_grammar_of_a_label_holds_in_a_cell(study, cell, label):
    assert labels(*study(perturbation=["control", cell])) == ["control", label]


def test_another_column_fills_in_only_the_gene(study):
    assert labels(*study(perturbation=["control", "KO", "KD"], gene=["", "MYC", "TP53"]))[1:] == ["MYC_KO", "TP53_KD"]


@pytest.mark.parametrize(
    "columns",
    [
        {"perturbation": ["control", "TP53", "TP53", "TP53"], "dose": ["0", "2 nM", "10nM", "50.0nM"]},
        {"perturbation": ["control", "TP53_2nM", "TP53_10nM", "TP53_50nM"]},
    ],
)
def test_doses_stay_apart_and_each_label_predicts_its_own(study, columns, tmp_path):
    left = [1, 0.9, 0.5, 0.2]
    counts, sheet = study(left, **columns)
    result = rt.fit(counts, design=sheet, steps=5, threads=1)
    table = result.perturbations
    assert list(table["label"]) == ["TP53_KD@2nM", "TP53_KD@10nM", "TP53_KD@50nM"] and set(table["samples"]) == {3}
    np.testing.assert_allclose(table["left"], left[1:], rtol=0.15)
    predicted = result.predict(["control", *table["label"]])["TP53"]
    np.testing.assert_allclose(predicted / predicted["control"], left, rtol=0.15)
    assert result.similar("TP53_KD@50nM")["dose"][0] == "10nM"
    with pytest.raises(rt.InputError, match="no dose"):
        result.predict("TP53_KD@7nM")
    result.save(tmp_path / "run")
    result.report(tmp_path / "report.html")
    assert rt.load(tmp_path / "run").effects.groupby("dose").size().tolist() == [len(counts)] * 3


def test_the_dose_of_a_whole_context_splits_no_perturbation(study):
    counts, sheet = study(perturbation=["control", "MYC"] * 2, context=list("aabb"), dose=[0, 0, 5, 5])
    assert labels(counts, sheet) == ["control", "MYC_KO"] * 2


def test_a_dose_that_is_a_covariate_splits_nothing(study):
    counts, sheet = study(perturbation=["control", "MYC"])
    assert labels(counts, sheet.assign(dose=[1, 2, 3] * 2), covariate="dose") == ["control", "MYC_KO"]


@pytest.mark.parametrize("mode", ["activation", "inhibition"])
def test_the_mrna_of_a_perturbed_protein_is_not_judged(study, mode):
    counts, sheet = study([1, 0.3], perturbation=["DMSO", "EGF"], mode=["", mode])
    row = rt.differential_expression(counts, design=sheet).perturbations.iloc[0]
    assert (row["mode"], row["flag"]) == (mode, "") and np.isnan(row["left"]) and row["responding"] >= 20


@pytest.mark.parametrize("name", ["sheet.csv", "sheet.xlsx"])
def test_a_written_sheet_gives_the_same_design(study, name, tmp_path):
    columns = {"mode": ["", "activation", "KD+OE", ""], "dose": ["", "1uM", "1+2", ""], "unit": list("abcd")}
    counts, sheet = study(perturbation=["WT", "EGF", "MYC+TP53", "=heat"], **columns)
    data = rt.read(counts, design=sheet)
    write_sheet(understood_sheet(data), tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(b"PK") == name.endswith("xlsx")
    again = rt.read(counts, design=tmp_path / name)
    assert again.conditions[:9] == data.conditions[:9] and again.perturbed == data.perturbed


def test_the_sheet_settles_the_orientation(study):
    counts, sheet = study(perturbation=["control", "MYC"], MYC=["WT", "KO"], TP53=["WT", "WT"])
    assert len(rt.read(counts.rename({"ZNF1": "2.31E+13"}), design=sheet).values) == 6


@pytest.mark.parametrize("name", ["PC1", "reads", "batch"])
def test_a_covariate_with_a_name_of_ours_survives_the_table_of_samples(study, name):
    counts, sheet = study([1, 0.1], perturbation=["control", "TP53"])
    options = {"covariate": name, "batch": "none"}
    first = rt.differential_expression(counts, design=sheet.assign(**{name: [1.5, 2, 7, 4, 2, 1]}), **options)
    again = rt.differential_expression(counts, design=first.samples, **options)
    pd.testing.assert_frame_equal(first.effects, again.effects)


def test_one_named_unit_is_one_replicate(study):
    counts, sheet = study(perturbation=["control", "MYC"], mouse=["m1", "m1"])
    assert list(rt.differential_expression(counts, design=sheet, unit="mouse").perturbations["samples"]) == [1]


@pytest.mark.parametrize("column", ["time", "series"])
def test_a_labs_own_column_does_not_break_the_report(study, column, tmp_path):
    counts, sheet = study(genotype=["WT", "MYC_KO"], **{column: ["24hr"] * 2})
    rt.differential_expression(counts, design=sheet).report(tmp_path / "report.html")
    assert "24hr" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_notes_called_context_beside_the_values_are_no_contexts(study):
    counts, sheet = study(perturbation=["control", "MYC"])
    table = counts.T.assign(perturbation=sheet["perturbation"].to_numpy(), context=["pilot"] * 2 + [""] * 4)
    assert not rt.read(table).sheet["context"].any()
