"""Layouts, designs, several files, and what is said about them."""

import inspect
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

from rids_torch.errors import InputError
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.read import read

NAMES = [f"s-{number}" for number in range(6)]


def test_keywords_are_the_options():
    assert list(inspect.signature(read).parameters)[1:] == [option.name for option in fields(ReadOptions)]


def test_the_docstring_lists_every_argument():
    assert [name for name in inspect.signature(read).parameters if f" {name}: " not in read.__doc__] == []


def test_reading_does_not_import_torch():
    code = "import sys, rids_torch.io.read, rids_torch.io.knowledge.lists; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "log10"}, "--scale is one of counts"),
        ({"column": "strain"}, "--column strain.*perturbation"),
        ({"control": "DMSO"}, "--control DMSO.*STAT1"),
        ({"batch": "plate"}, "--batch plate"),
        ({"layer": "counts"}, "--layer is for AnnData"),
    ],
)
def test_options_that_do_not_fit(plain, options, message):
    with pytest.raises(InputError, match=message):
        read(plain, **options)


def test_frames_are_read_in_any_arrangement_and_left_alone(plain, assert_same):
    before, data = plain.copy(), read(plain)
    assert read(data) is data
    assert_same(read(plain.set_index("perturbation")), data)
    assert_same(read(plain.set_index("perturbation").T), data)
    assert_same(read(plain.set_axis([7, 7, 3, 1, 0, 9])), data)
    assert_same(read(plain.convert_dtypes().astype({"perturbation": "category"})), data)
    assert_same(read(plain.astype(str)), data)
    pd.testing.assert_frame_equal(plain, before)


@pytest.mark.parametrize("name", [option.name for option in fields(ReadOptions)])
def test_an_option_beside_a_dataset_is_named_in_a_warning(plain, name):
    choices = {"scale": "log", "mode": "knockdown", "genes_in": "rows", "assay": "bulk", "decimal": "comma"}
    value = (choices | {"design": plain[["perturbation"]]}).get(name, "other")
    data = read(plain)
    with pytest.warns(UserWarning, match=f"Ignored: {name}=\\.") as raised:
        assert read(data, **{name: value}) is data
    assert raised[0].filename == __file__


def test_an_option_reaches_only_the_parts_that_are_yet_to_be_read(plain):
    with pytest.warns(UserWarning, match="only to the other parts: mode="):
        data = read([read(plain[:3]), plain[:3]], mode="knockdown")
    assert [condition[0].mode for condition in data.conditions if condition] == ["knockout", "knockdown"]


@pytest.mark.filterwarnings("error")
def test_a_dataset_alone_gives_no_warning(plain):
    assert len(read([read(plain), read(plain)], scale=None).values) == 12


def test_column_and_control_can_be_named(plain, assert_same):
    odd = plain.rename(columns={"perturbation": "what"}).assign(what=["DMSO", "PBS", *plain["perturbation"][2:]])
    assert_same(read(odd, column="What", control="dmso,PBS"), read(plain))


def test_summary(plain):
    assert read(plain.assign(batch=list("ababab"), time=24)).summary().splitlines()[:5] == [
        "5 genes, 6 samples, 2 controls, 2 batches",
        "4 perturbations of 5 genes: 2 knockouts, 1 knockdown, 1 combination",
        "1 perturbed gene not measured: JAK2",
        "scale: linear",
        "- Columns of the expression DataFrame that are not used: time.",
    ]


@pytest.mark.parametrize("label", [None, np.nan, pd.NA, "", "nan", "None", "unassigned", "ctrl+nan"])
def test_a_missing_label_is_never_a_control(plain, label):
    plain.loc[5, "perturbation"] = label
    data = read(plain)
    assert (len(data.values), data.controls.sum()) == (5, 2)
    assert "Left out 1 sample" in data.summary()


def test_no_control_and_one_perturbation_are_allowed(plain):
    assert "No sample is a control" in read(plain[2:]).summary()
    assert read(plain[1:3]).conditions == ((), (("STAT1", "knockout"),))
    assert read(plain[2:3]).perturbed == ("STAT1",)


def test_an_ambiguous_orientation_is_refused(plain):
    table = plain.iloc[1:, 1:].set_axis(plain.columns[1:])
    with pytest.raises(InputError, match="--genes-in"):
        read(table)
    assert read(table, genes_in="columns").genes == read(table.T, genes_in="rows").genes == tuple(table.columns)


def test_a_gene_called_ctrl(plain):
    table = plain.rename(columns={"Café_1": "CTRL"}).set_index("perturbation").rename({"JAK2": "CTRL"})
    assert read(table).controls.sum() == read(table.T).controls.sum() == 2


def test_genes_that_are_called_like_annotations(plain):
    assert "rep" in read(plain.rename(columns={"Café_1": "rep"})).genes
    assert "rep" not in read(plain.assign(rep=[1, 2, 1, 1, 1, 1])).genes


def test_duplicate_constant_and_empty_genes(plain):
    data = read(pd.concat([plain.assign(flat=2.5, void=np.nan), 3 * plain[["HLA-A"]]], axis=1))
    assert data.genes == (*plain.columns[1:], "flat")
    np.testing.assert_allclose(data.values[:, 2], 2 * plain["HLA-A"])
    for phrase in ("more than once: HLA-A", "without any value: void", "every sample: 1 gene (flat)"):
        assert phrase in data.summary()


def test_dates_are_restored_where_only_one_gene_gives_them(plain):
    plain.columns = ["perturbation", "2-Sep", "1-Mar", "1-Mar", pd.Timestamp("2024-03-05"), "modE"]
    data = read(plain.replace({"STAT1": "2-Sep", "JAK2": "MARCH5"}))
    assert data.genes == ("SEPT2", "1-Mar", "1-Mar (2)", "MARCH5", "modE")
    assert {"SEPT2", "MARCH5"} <= set(data.perturbed)
    assert "2-Sep → SEPT2" in data.summary()


def test_a_read_counter_table_with_symbols(write):
    data = read(
        write(
            "# Program:featureCounts\nGeneid\tsymbol\tChr\tLength\tWT_1\tWT_2\tJAK2_KO_1\n"
            "ENSG01\tJAK2\tchr9\t5000\t50\t52\t3\nENSG02\tIRF1\tchr5\t900\t80\t78\t81\n"
            "ENSG03\t\tchr1\t700\t20\t21\t19\n__no_feature\t\t\t\t900\t800\t700\n"
        )
    )
    assert (data.genes, data.scale) == (("JAK2", "IRF1", "ENSG03"), "counts")
    assert data.conditions == ((), (), (("JAK2", "knockout"),))


@pytest.mark.parametrize("transposed", [False, True])
def test_a_design_is_joined_by_name(plain, write, assert_same, transposed):
    plain["batch"] = list("ababab")
    design = plain[["batch", "perturbation"]].assign(sample=NAMES)[::-1]
    values = plain.drop(columns=["perturbation", "batch"]).set_axis(NAMES)
    values = values.T if transposed else values
    assert_same(read(values, design=design), read(plain))
    respelled = write(values.to_csv().replace("s-", "s."), "values.csv")
    assert_same(read(respelled, design=write(design.to_csv(sep=";", index=False))), read(plain))
    data = read(values, design=design[1:])
    assert len(data.values) == 5
    assert "does not list 1 sample: s-5" in data.summary()


def test_a_design_without_a_header(plain, write, assert_same):
    design = plain[["perturbation"]].set_axis(NAMES)[::-1].to_csv(header=False)
    assert_same(read(plain.iloc[:, 1:].set_axis(NAMES), design=write(design)), read(plain))


def test_a_design_without_names_is_paired_in_order(plain, assert_same):
    assert_same(read(plain.iloc[:, 1:], design=plain[["perturbation"]]), read(plain))
    with pytest.raises(InputError, match="5 rows for 6 samples"):
        read(plain.iloc[:, 1:], design=plain[["perturbation"]][1:])


def test_a_design_that_contradicts_is_refused(plain):
    values, design = plain.iloc[:, 1:].set_axis(NAMES), plain[["perturbation"]]
    with pytest.raises(InputError, match="are not those of the expression data"):
        read(values, design=design.assign(sample=list("uvwxyz")))
    with pytest.raises(InputError, match="describes s-0 twice"):
        read(values, design=design.assign(sample=[*NAMES[:5], "s-0"]))


def test_chip_features(write):
    design = write(
        "#Experiment\tPerturbations\tPerturbationLevels\tTreatment\tDeletedGenes\tOverexpressedGenes\tTime\tRepeat\n"
        "1\tNA\tNA\tNA\tNA\tNA\tNA\t1\n1\tNA\tNA\tNA\tG2,G1\tG3\tNA\t1\n"
        "1\tP1\t0.5\tNA\tNA\tNA\tNA\t1\n2\tNA\tNA\tNA\tG1\tNA\t0\t1\n",
        "chips.tsv",
    )
    data = read(write("G1\tG2\tG3\n1.5\t2\t3\n0\t0\t9\n1\t2\t3\n0\t2\t3\n"), design=design)
    assert data.timed.tolist() == [False, False, False, True]
    data = data.select(~data.timed)
    assert data.conditions == ((), (("G1", "knockout"), ("G2", "knockout"), ("G3", "overexpression")), ())
    assert data.batches == ("1", "1", "1/P1/0.5")
    assert "Only one time point" in data.summary()


def test_several_files_form_one_study(plain, assert_same):
    second = plain.iloc[[1, 3, 4, 5], ::-1]
    assert_same(read([plain[:3], second]), read(plain))
    assert len(set(read([plain[:3], second], batch="file").batches)) == 2
    assert np.isnan(read([plain[:3], plain[3:].drop(columns="Café_1")]).values[3:, 3]).all()
    np.testing.assert_array_equal(read([read(plain[:3]), second[1:]]).values, read(plain).values)


def test_files_that_do_not_belong_together(plain):
    table = plain.set_index("perturbation")
    with pytest.raises(InputError, match="share no gene"):
        read([table, table.add_prefix("x")])
    with pytest.raises(InputError, match="share a scale"):
        read([table, np.log2(table + 1)])


def test_labels_in_a_design_are_not_taken_for_sample_names(write):
    data = read(write("A,B,C\n15,20,30\n0,10,30\n10,0,30\n"), design=pd.Series(["control", "A", "B"]))
    assert read(write("A,B\n1.5,2\n0,0\n0,0\n"), design=write("perturbation\nWT\nA,B\nA,B\n", "d")).controls.sum() == 1
    assert (data.genes, data.perturbed) == (("A", "B", "C"), ("A", "B"))


@pytest.mark.parametrize("corner", ["", "sample", "chip"])
def test_samples_named_by_numbers(write, corner):
    design = write(f"{corner or 'id'},perturbation\n3,B\n1,WT\n2,A\n", "design.csv")
    data = read(write(f"{corner},A,B\n1,1.5,1\n2,0,1\n3,1,0\n"), design=design)
    assert (data.genes, data.conditions) == (("A", "B"), ((), (("A", "knockout"),), (("B", "knockout"),)))
