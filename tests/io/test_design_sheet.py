"""The sheet that ``rids check --write-design`` writes is read back as it stands."""

import io
import tarfile

import anndata
import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.io.read import understood_sheet
from rids_torch.sheet.table import write_sheet

GENES = ["Myc", "Nanog", "Gapdh", *(f"Zfp{number}" for number in range(60))]


def counts(names):
    rng = np.random.default_rng(0)
    values = rng.poisson(rng.lognormal(5, 1.5, (len(GENES), 1)), (len(GENES), len(names)))
    return pd.DataFrame(values, pd.Index(GENES, name="gene"), names)


@pytest.mark.parametrize("saved_as", ["sheet.csv", "sheet.tsv", "sheet.xlsx"])
def test_what_was_understood_reads_back_the_same(saved_as, tmp_path, assert_same):
    table = counts([f"{g}_{c}_{n}" for g in ("WT", "Myc_KO") for c in ("DMSO", "drug") for n in (1, 2)]).reset_index()
    data = rt.read(table)
    if saved_as.endswith("xlsx"):
        understood_sheet(data).to_excel(tmp_path / saved_as, index=False)
    else:
        write_sheet(understood_sheet(data), tmp_path / saved_as)
    again = rt.read(table, design=tmp_path / saved_as)
    assert_same(again, data)
    assert list(again.sheet["context"]) == ["DMSO", "DMSO", "drug", "drug"] * 2


def test_a_filled_proposal_is_read_as_it_stands_in_any_order():
    table = counts(["M1", "M2", "M3", "N1", "N2", "N3"]).reset_index()
    with pytest.raises(rt.InputError) as refusal:
        rt.read(table, genes_in="rows")
    sheet = refusal.value.proposal
    assert set(sheet["perturbation"]) == {""}
    with pytest.raises(rt.InputError, match="empty"):
        rt.read(table, design=sheet.assign(perturbation=["", "", "", "control", "control", "control"]))
    data = rt.read(table, design=sheet.assign(perturbation=["KO"] * 3 + ["control"] * 3)[::-1])
    assert list(data.controls) == [False] * 3 + [True] * 3 and data.perturbed == ("KO",)


def test_where_two_columns_may_hold_the_labels_the_proposal_keeps_both():
    table = counts(list("abcdef")).reset_index()
    sheet = pd.DataFrame(
        {"sample": list("abcdef"), "first": ["WT"] * 3 + ["ABC1"] * 3, "second": ["WT", "XYZ2", "XYZ2"] * 2}
    )
    with pytest.raises(rt.InputError, match="--column") as refusal:
        rt.read(table, design=sheet)
    assert list(refusal.value.proposal["perturbation"]) == ["control"] * 3 + ["ABC1"] * 3
    assert list(refusal.value.proposal["second"]) == list(sheet["second"])


def test_a_sheet_may_have_a_column_for_each_sample():
    table = counts(list("abcd")).reset_index()
    sheet = pd.DataFrame([["perturbation", "control", "Myc", "control", "Myc"]], columns=["", *"dcba"])
    assert list(rt.read(table, design=sheet).controls) == [False, True, False, True]


def test_a_tar_of_samples_is_a_study(tmp_path):
    table = counts(["WT_1", "WT_2", "Myc_1", "Myc_2"])
    with tarfile.open(tmp_path / "raw.tar", "w") as archive:
        for name, column in table.items():
            text = column.to_csv(sep="\t", header=False).encode()
            member = tarfile.TarInfo(f"{name}.txt")
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text))
    data = rt.read(tmp_path / "raw.tar")
    read = pd.DataFrame((data.values * data.depth[:, None]).T, data.genes, data.sheet["sample"])
    np.testing.assert_allclose(read.loc[GENES, table.columns], table)


def cells(obs):
    values = np.random.default_rng(0).poisson(2, (len(obs), len(GENES))).astype(float)
    return anndata.AnnData(values, obs.rename(index=lambda row: f"cell{row}"), pd.DataFrame(index=GENES))


def test_cells_get_a_row_for_each_label():
    screen = cells(pd.DataFrame({"perturbation": ["control", "Myc", "Nanog"] * 40}))
    sheet = understood_sheet(rt.read(screen))
    assert sorted(sheet["sample"]) == ["Myc", "Nanog", "control"]
    sheet.loc[sheet["sample"] == "Nanog", "perturbation"] = "Gapdh"
    assert rt.read(screen, design=sheet).perturbed == ("Gapdh", "Myc")


def test_mixscape_classes_yield_to_the_column_of_genes():
    obs = pd.DataFrame({"perturbation": ["NT", "KO", "NP", "KO"] * 40, "gene": ["NT", "Myc", "Myc", "Nanog"] * 40})
    assert rt.read(cells(obs)).perturbed == ("Myc", "Nanog")


def test_a_small_mouse_panel_keeps_its_genes():
    genes = [*GENES[:3], *(f"Sox{number}" for number in range(1, 18))]
    table = counts(["WT_1", "WT_2", "Myc_1", "Myc_2"])[:20].set_axis(genes).T.rename_axis("perturbation")
    assert list(rt.read(table).genes) == genes


@pytest.mark.parametrize("study", ["p53", "tet3", "socs3", "sartools"])
def test_real_labs_files(study, real_data):
    folder = real_data / "labs" / study
    data = rt.read(sorted((folder / "counts").iterdir()), design=next(folder.glob("*.csv"), None))
    names = data.sheet["sample"]
    wild_type = ~names.str.startswith("null") if study == "p53" else names.str.contains("WT")
    assert list(data.controls) == list(wild_type) and 0 < wild_type.sum() < len(names)


def test_an_unused_column_of_times_is_written_as_it_came():
    sheet = pd.DataFrame({"sample": list("abcd"), "condition": ["WT", "WT", "KO", "KO"], "time": ["0h", "6h"] * 2})
    data = rt.read(counts(list("abcd")).reset_index(), design=sheet)
    assert list(understood_sheet(data)["time"]) == list(sheet["time"])


@pytest.mark.parametrize("names", [["1-1", "1-2", "2-1", "2-2"], ["+dox1", "+dox2", "-dox1", "-dox2"]])
def test_names_that_a_spreadsheet_would_convert_are_guarded_and_read_back(names, tmp_path):
    sheet = pd.DataFrame({"sample": names, "perturbation": ["control", "control", "Myc", "Myc"]})
    write_sheet(sheet[::-1], tmp_path / "sheet.csv")
    assert pd.read_csv(tmp_path / "sheet.csv")["sample"].str.startswith("'").all()
    data = rt.read(counts(names).reset_index(), design=tmp_path / "sheet.csv")
    assert list(data.controls) == [True, True, False, False]


@pytest.mark.parametrize("genotypes", [("scramble", "Myc"), ("Myc+/+", "Myc-/-"), ("siCtrl", "siMyc")])
def test_a_treatment_yields_to_the_genotypes_that_it_is_crossed_with(genotypes):
    names = list("abcdefgh")
    sheet = pd.DataFrame({"sample": names, "condition": ["control", "TAC"] * 4, "line": np.repeat(genotypes, 4)})
    data = rt.read(counts(names).reset_index(), design=sheet)
    assert list(data.controls) == [True] * 4 + [False] * 4 and data.perturbed == ("Myc",)
    with pytest.raises(rt.InputError, match="--column") as refusal:  # this treatment may be a perturbed gene too
        rt.read(counts(names).reset_index(), design=sheet.assign(condition=["untreated", "Nanog"] * 4))
    assert list(refusal.value.proposal["perturbation"]) == ["control"] * 4 + ["Myc"] * 4
