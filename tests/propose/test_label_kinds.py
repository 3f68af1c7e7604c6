"""Labels as pipelines write them, and the choice of their column."""

import numpy as np
import pandas as pd
import pytest

from rids_torch.errors import InputError
from rids_torch.io.read import read

from ..studies import GENES, TARGETS, bulk, cells, doubtful_decisions, relabelled

TABLE = bulk()
PLAIN = read(TABLE)


def with_labels(labels, table=TABLE):
    return table.set_axis(pd.Index(labels, name="perturbation"))


def with_more(labels):
    return pd.concat([TABLE, with_labels(labels, TABLE[: len(labels)] + 1)])


@pytest.mark.parametrize(
    ("mutant", "control"),
    [
        ("bam/{g}_rep{n}.sorted.bam", "bam/WT_rep{n}.sorted.bam"),
        ("C:\\run\\{g}_{n}Aligned.sortedByCoord.out.bam", "C:\\run\\WT_{n}Aligned.sortedByCoord.out.bam"),
        ("star/{g}_{n}/Aligned.out.bam", "star/ctrl_{n}/Aligned.out.bam"),
        ("X.data.run2.{g}_rep{n}.bam", "X.data.run2.WT_rep{n}.bam"),
        ("/data/salmon/{g}_{n}", "/data/salmon/WT_{n}"),
        ("{g}_{n}_S{i}_L001_R1_001.fastq.gz", "WT_{n}_S{i}_L001_R1_001.fastq.gz"),
        ("GSM10{i}_{g}_KO_{n}.txt.gz", "GSM10{i}_WT_{n}.txt.gz"),
        ("K562_{g}_{n}", "K562_WT_{n}"),
        ("{g}_KO_{letter}", "WT_{letter}"),
        ("{g}_KO{n}", "parental_{n}"),
        ("{g}.KO.{n}", "WT.{n}"),
        ("sg{g}_{n}", "sgLacZ_{n}"),
        ("sh{g}#{n}", "shGFP#{n}"),
        ("si{g}_10nM_{n}", "siNC_{n}"),
        ("{g}-{n}", "AAVS1-{n}"),
        ("{g}_sgRNA_{n}", "Rosa26_sgRNA_{n}"),
        ("{g}_{n}", "ONE_INTERGENIC_SITE_{n}"),
        ("{g}_{n}", "NonTargetingControlGuideForHuman_000{n}"),
        ("p_sg{g}_{n}", "p_INTERGENIC39345{n}"),
        ("{g}_+_7032344{n}.23-P1P2|{g}_-_7032336{n}.23-P1P2", "non-targeting_0000{n}|non-targeting_0001{n}"),
        ("{g}_chr2:1910{n}-1930{n}:+", "safe_harbor_{n}"),
        ("10{i}_{g}_P1P2_ENSG0000009086{n}", "10{i}_non-targeting_non-targeting_non-targeting"),
        ("{g}_NegCtrl{n}__{g}_NegCtrl{n}", "NegCtrl{n}_NegCtrl0__NegCtrl{n}_NegCtrl0"),
        ("{g}_DMSO_{n}", "WT_DMSO_{n}"),
        ("{g} CRISPR KO, biological replicate {n}", "GFP control, biological replicate {n}"),
        ("{g}_exon{n}_S{i}", "Non_Targeting_Human_00{n}"),
        ("{g} knock out cells", "Cas9 only"),
    ],
)
def test_spellings_of_a_gene_and_a_control(assert_same, mutant, control):
    table = with_labels(relabelled(TABLE.index, mutant, control))
    assert_same(read(table), PLAIN)
    assert_same(read(table.rename_axis(None).T.rename_axis("gene")), PLAIN)


@pytest.mark.parametrize("control", ["GFP", "luciferase", "DMSO", "EV", "empty vector", "intergenic", "Scr"])
def test_aliases_of_a_control(assert_same, control):
    data = read(TABLE.rename({"control": control}))
    assert_same(data, PLAIN)
    assert not doubtful_decisions(data)


def test_an_alias_that_is_measured_or_overridden_is_a_gene():
    table = TABLE.rename({"JAK2": "lacZ"})
    assert "lacZ" in read(table.rename(columns={GENES[0]: "lacZ"})).perturbed
    assert "lacZ" in read(table, control="control").perturbed
    assert [decision.topic for decision in doubtful_decisions(read(table))] == ["controls"]


def test_a_named_control_may_be_wrapped(assert_same):
    table = with_labels(relabelled(TABLE.index, "bam/{g}_rep{n}.bam", "bam/OR2W1_rep{n}.bam"))
    assert_same(read(table, control="OR2W1"), PLAIN)


@pytest.mark.parametrize("wild_type", ["{g}_WT", "{g}(+/+)", "{g} ctrl 1"])
def test_the_wild_type_of_a_gene_is_a_control(wild_type):
    table = with_labels([wild_type.format(g=TARGETS[0])] * 3 + [f"{TARGETS[0]}_KO"] * 3, TABLE[:6])
    assert read(table).controls.tolist() == [True] * 3 + [False] * 3


def test_a_suffix_is_a_second_gene_only_if_it_is_spelt_like_one_and_is_then_flagged():
    with pytest.raises(InputError, match=r"further words \(flox\)"):
        read(with_more([f"{TARGETS[0]}_flox"]))
    assert "Took HEK293 for" in doubtful_decisions(read(with_more([f"{TARGETS[0]}_HEK293"])))[0]
    assert not [
        decision
        for decision in doubtful_decisions(read(with_more([f"{TARGETS[0]}_JAK2", "JAK2+TYK2"])))
        if "Took" in decision
    ]


FAILED = ["Doublet", "no_sgRNA", "No guide", "multiple_guides", "2+ guides", "not assigned", "Blank", "*", "0"]


@pytest.mark.parametrize("label", [*FAILED, f"{TARGETS[0]} NP", "JAK2 NP"])
def test_failed_calls_are_left_out(assert_same, label):
    assert_same(read(with_more([label] * 2)), PLAIN)


@pytest.mark.parametrize(
    "drug", ["rapamycin 100 nM", "IMATINIB", "LPS_4h", "cpd7_0.5uM", "WT+dexamethasone", "Brefeldin", "heat shock"]
)
def test_drugs_are_left_out_and_flagged(assert_same, drug):
    data = read(with_more([drug, drug, "DMSO"]))
    assert_same(data, PLAIN)
    assert drug in data.summary().splitlines()[0]


def test_a_label_with_a_mode_is_a_gene():
    table = TABLE.rename({"JAK2": "hunchback"})
    assert "hunchback" in read(table.assign(mode="knockout")).perturbed


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (pd.factorize(TABLE.index)[0], "integer codes"),
        (np.where(TABLE.index == "control", "DMSO", "imatinib"), "drugs.*stimulus"),
        (relabelled(TABLE.index, "{g}_{n}h", "WT_{n}h"), "no genes .1h.*--time"),
        (relabelled(TABLE.index, "{g}_lobe{n}", "WT_lobe{n}"), "no genes .lobe1.*--batch"),
        (relabelled(TABLE.index, "WT vs {g}", "WT"), "other than a control"),
    ],
)
def test_labels_that_are_no_genes_are_refused(labels, message):
    with pytest.raises(InputError, match=message):
        read(with_labels(labels))


def test_contrasts_with_the_wild_type():
    changes = np.log2(TABLE[3::3] + 1) - np.log2(TABLE[:3] + 1).mean()
    data = read(with_labels([f"{gene}-del vs. wt" for gene in changes.index], changes))
    assert (data.scale, data.perturbed) == ("logfc", tuple(sorted(TARGETS)))


@pytest.mark.parametrize(
    ("heading", "group", "no_target"),
    [
        *(
            (heading, *cells)
            for heading in ("condition", "perturbation")
            for cells in [("treated", "control"), ("KO", "")]
        ),
        ("condition", "JW{i}", "none"),  # under the heading perturbation these names stand; see tests/sheet
    ],
)
def test_the_column_that_names_genes_is_chosen(assert_same, heading, group, no_target):
    design = {heading: relabelled(TABLE.index, group, "WT"), "target": relabelled(TABLE.index, "{g}", no_target)}
    assert_same(read(TABLE.reset_index(drop=True), design=pd.DataFrame(design)), PLAIN)


def test_two_columns_that_name_different_genes_are_asked_about():
    table = TABLE.reset_index(names="genotype").assign(target=np.roll(TABLE.index, 6))
    with pytest.raises(InputError, match=r"genotype.*target.*--column"):
        read(table)


def test_a_screen_of_unmeasured_targets_keeps_its_column():
    adata = cells()[:, ~np.isin(GENES, TARGETS)].copy()
    adata.obs["top_marker"] = np.resize(adata.var_names[:5], adata.n_obs)
    assert read(adata).unmeasured == tuple(sorted(TARGETS))


def test_doublets_change_neither_pooling_nor_modes():
    table = cells().to_df().set_axis(pd.Index(cells().obs["perturbation"]))
    pairs = [(first, second) for first in TARGETS for second in TARGETS if first < second]
    doublets = [table.loc[first].iloc[0] + table.loc[second].iloc[0] for first, second in pairs]
    data = read(pd.concat([table, with_labels(list(map("|".join, pairs)), pd.DataFrame(doublets))]))
    assert data.cells is not None
    assert {mode for condition in data.conditions for _, mode in condition} == {"knockout"}
