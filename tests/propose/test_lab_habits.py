"""Names and sheets as labs write them are read rightly or asked about, and a written sheet is read back."""

import anndata
import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.io.read import understood_sheet
from rids_torch.sheet.conditions import condition_label

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GENES = ["TP53", "MYC", "C3", *(f"ZNF{number}" for number in range(120))]


def counts(names):
    rng = np.random.default_rng(0)
    means = rng.lognormal(6, 1, (len(GENES), 1)) * rng.lognormal(0, 0.1, (len(GENES), len(names)))
    return pd.DataFrame(rng.poisson(means), pd.Index(GENES, name="gene"), names)


def read_names(groups):
    return rt.read(counts([f"{group}_{number}" for group in groups.split() for number in (1, 2, 3)]))


def read_sheet(columns):
    sheet = pd.DataFrame({name: np.repeat(cells, 3) for name, cells in columns.items()})
    names = [f"S{number}" for number in sheet.index]
    data = rt.read(counts(names), design=sheet.assign(sample=names))
    assert rt.read(counts(names), design=understood_sheet(data)).conditions == data.conditions
    return data


def labels(data):
    return [condition_label(condition) for condition in data.conditions[::3]]


@pytest.mark.parametrize(
    "groups",
    [
        "WT db/+ db/db",
        "WT Trp53R172H/+ Trp53R172H/R172H",
        "WT mut_A mut_B",
        "WT A_KO B_KO",
        "WT KO KO_R",
        "WT KO_C5 KO_D12",
        "WT TP53_KO_C3 TP53_KO_F7",
        "NC siRNA1 siRNA2",
        "pLKO shTP53 shMYC",
        "EV WT MUT",
        "KO_EV KO_WT",
        "WT TP53_KO TP53_KO_OE",
        "WT TP53_KO TP53_KO_TP53_OE",
    ],
)
def test_groups_that_would_be_pooled_or_lack_their_control_are_left_open(groups):
    with pytest.raises(rt.InputError) as refusal:
        read_names(groups)
    assert "" in set(refusal.value.proposal["perturbation"])


@pytest.mark.parametrize(
    ("groups", "expected"),
    [
        ("siGL2 siTP53", ["control", "TP53_KO"]),
        ("oeNC oeTP53", ["control", "TP53_OE"]),
        ("sh_NC sh_TP53 oe_TP53", ["control", "TP53_KO", "TP53_OE"]),
        ("WT TP53Δ/Δ", ["control", "TP53_KO"]),
        ("WT TP53_KO_MYC_OE", ["control", "MYC_OE+TP53_KO"]),
        ("WT miR-21_KO miR-155_KO", ["control", "miR-21_KO", "miR-155_KO"]),
        ("WT b-catenin_KO a-catenin_KO", ["control", "b-catenin_KO", "a-catenin_KO"]),
        ("ctrl TP53_A_KD TP53_B_KD", ["control", "TP53_KD", "TP53_KD"]),
        ("WT c-Myc_KO N-Myc_KO", ["control", "c-Myc_KO", "N-Myc_KO"]),
        ("WT ob/ob", ["control", "ob_KO"]),
        ("WT_ctrl KO_ctrl WT_inhibition KO_inhibition", ["control", "KO"] * 2),
        ("A_WT A_KO B_WT B_KO", ["control", "KO"] * 2),
    ],
)
def test_other_spellings_of_reagents_and_alleles(groups, expected):
    assert labels(read_names(groups)) == expected


def test_a_letter_that_is_a_context_makes_no_clone():
    assert not read_names("WT_M KO_M WT_F KO_F").sheet["unit"].any()


def test_a_ligand_under_its_usual_name_is_asked_about_unless_a_sheet_is_filled():
    with pytest.raises(rt.InputError, match="ligand"):
        read_names("PBS TGFb")
    assert read_sheet({"perturbation": ["PBS", "TGFb"]}).perturbed == ("TGFb",)


@pytest.mark.parametrize(
    ("columns", "doses"),
    [
        ({"dose": [0, 10, 10], "unit": ["", "nM", "uM"]}, ["10nM", "10uM"]),
        ({"dose": [0, 10, 10], "dose_unit": ["nM", "nM", "uM"]}, ["10nM", "10uM"]),
        ({"Dose (ng/ml)": [0, 10, 50]}, ["10", "50"]),
        ({"dose": ["0", "1e-04", "1e+05"]}, ["0.0001", "100000"]),
        ({"dose": ["0", "1", "1,000"]}, ["1", "1,000"]),
        ({"perturbation": ["control", "TP53_10nM", "TP53_50nM"], "dose": ["", "", "5"]}, ["10nM", "5"]),
    ],
)
def test_doses_stay_apart_however_they_are_written(columns, doses):
    data = read_sheet({"perturbation": ["control", "TP53", "TP53"]} | columns)
    assert [condition[0].dose for condition in data.conditions[3::3]] == doses
    assert not data.sheet["unit"].any()


def test_the_label_of_a_dosed_combination_is_read_back():
    cells = ["control", "MYC_OE@2+TP53_KD@10nM", "MYC_OE+TP53_KD@50nM"]
    assert labels(read_sheet({"perturbation": cells})) == cells


@pytest.mark.parametrize(
    "cells", [["db/+", "db/db"], ["NKX2-1", "NKX2-5", "NKX6-1"], ["TP53_mut", "TP53_KO"], ["TP53_KO", "TP53_KO_OE"]]
)
def test_the_alleles_and_paralogues_of_a_filled_sheet_stay_apart(cells):
    assert len(set(labels(read_sheet({"perturbation": ["control", *cells]})))) == len(cells) + 1


@pytest.mark.parametrize("heading", ["genotype", "perturbation"])
def test_a_gene_in_every_row_leaves_the_controls_controls(heading):
    assert labels(read_sheet({heading: ["WT", "KO"], "gene": ["TP53"] * 2})) == ["control", "TP53_KO"]


@pytest.mark.parametrize(
    "columns", [{"genotype": ["WT", "R175H", "R273H"], "gene": ["", "TP53", "TP53"]}, {"perturbation": ["none", "MYC"]}]
)
def test_a_sheet_whose_groups_are_in_doubt_gets_a_proposal(columns):
    with pytest.raises(rt.InputError) as refusal:
        read_sheet(columns)
    assert refusal.value.proposal is not None


@pytest.mark.parametrize(("series", "times"), [("GSE1", ["E13.5", "P7"]), ("GSE1", ["1h", "2h"]), ("a", ["24h"] * 2)])
def test_a_labs_series_and_time_need_not_be_a_course(series, times):
    data = read_sheet({"genotype": ["WT", "KO"], "series": [series] * 2, "time": times})
    assert data.times is None and labels(data) == ["control", "KO"]


@pytest.mark.parametrize(
    "columns",
    [
        {"perturbation": ["control", "TP53", "TP53"], "mode": ["", "knockdown", "overexpression"]},
        {"perturbation": ["control", "TP53", "TP53"], "dose": ["0", "1", "2"]},
        {"perturbation": ["control", "siTP53-1nM", "siTP53-5nM"]},
        {"perturbation": ["WT_PBS", "KO_PBS", "WT_LPS", "KO_LPS"]},
    ],
)
def test_the_written_sheet_of_cells_gives_the_same_pools(columns):
    obs = pd.DataFrame({name: np.repeat(cells, 30) for name, cells in columns.items()}).rename(index="cell{}".format)
    values = np.random.default_rng(0).poisson(2.0, (len(obs), len(GENES)))
    cells = anndata.AnnData(values.astype(float), obs, pd.DataFrame(index=GENES))
    data = rt.read(cells)
    again = rt.read(cells, design=understood_sheet(data))
    assert len(data.cells) == len(columns["perturbation"])
    assert (again.conditions, again.batches) == (data.conditions, data.batches)


def test_a_row_of_titles_above_the_headings_hides_no_column(tmp_path):
    rows = ["Details,,,Values", "sample,perturbation,mode,dose", "a,control,,0", "b,MYC,knockdown,0.5"]
    (tmp_path / "sheet.csv").write_text("\n".join(rows), encoding="utf-8")
    data = rt.read(counts(["a", "b"]), design=tmp_path / "sheet.csv")
    assert condition_label(data.conditions[1]) == "MYC_KD@0.5"
