import pytest

from rids_torch.errors import InputError
from rids_torch.sheet.grammar import LabelParser, parse_label, split_label

GENES = [
    "A",
    "B",
    "C",
    "SPI1",
    "HLA-A",
    "Y_RNA",
    "NKX2-1",
    "NA",
    "YDR079C",
    "MT.CO1",
    "CD4+",
    *map("G{}".format, range(40)),
]


@pytest.mark.parametrize(
    "label",
    ["control", "CTRL", "WT", "Wild-type", "wild type", "non-targeting", "Non_Targeting_017", "NTg5", "WT_2", "sgNTC"],
)
def test_controls(label):
    assert split_label(label, GENES) == split_label(f"ctrl+{label}", GENES) == ()


@pytest.mark.parametrize(
    ("label", "genes"),
    [
        ("A+B", "A B"),
        (" B , A ", "B A"),
        ("A_B_C", "A B C"),
        ("A+A", "A"),
        ("A+ctrl", "A"),
        ("ctrl_A", "A"),
        ("A_NegCtrl0", "A"),
        ("A+JAK2", "A JAK2"),
        ("A_JAK2", "A JAK2"),
        ("SPI1_pDS255", "SPI1"),
        ("JAK2_pDS255", "JAK2"),
        ("spi1", "SPI1"),
        ("HLA-A_Y_RNA", "HLA-A Y_RNA"),
        ("CD4++A", "CD4+ A"),
        ("NA", "NA"),
        ("NKX2-5", "NKX2-5"),
        ("YDR079C-A", "YDR079C-A"),
        ("MT-CO1", "MT.CO1"),
        ("WT1", "WT1"),
        ("NTG1", "NTG1"),
        ("G1_G77", "G1 G77"),
        ("G1_rep2", "G1"),
        ("G1.1", "G1"),
        ("sgSPI1", "SPI1"),
        ("STAT2g2", "STAT2"),
        ("SPI1_sg1+A_sg2", "SPI1 A"),
        ("PA_0001", "PA_0001"),
    ],
)
def test_labels(label, genes):
    assert split_label(label, GENES) == tuple(genes.split())


@pytest.mark.parametrize(
    ("label", "mode"),
    [("G1(-/-)", "knockout"), ("G1(+/-)", "knockdown"), ("ΔG1", "knockout"), ("G1-OE", "overexpression"), ("G1", None)],
)
def test_modes_in_labels(label, mode):
    assert parse_label(f"{label}+A_KD", GENES) == (("G1", mode), ("A", "knockdown"))


def test_unmeasured_names_follow_the_pattern_of_the_measured():
    assert split_label("gene_7", ["gene_1", "gene_2"]) == ("gene_7",)
    assert split_label("gene_1_gene_2", ["gene_1", "gene_2"]) == ("gene_1", "gene_2")
    assert split_label("gene_1_gene_7", ["gene_1", "gene_2"]) == ("gene_1", "gene_7")
    assert split_label("heat shock", GENES) == ("heat shock",)


def test_other_labels_of_the_study_name_genes():
    assert LabelParser(["x_1"], ["P", "Q", "P_Q"]).parse("P_Q") == (("P", None), ("Q", None))


def test_a_named_control_replaces_the_usual_words():
    parser = LabelParser(GENES, control="AAVS1")
    assert parser.parse("aavs1") == ()
    assert parser.parse("A+AAVS1") == parser.parse("A+ctrl") == (("A", None),)
    assert parser.parse("mock") == (("mock", None),)


@pytest.mark.parametrize("label", ["", "nan", "+", "_", "A+nan", "unknown"])
def test_a_label_that_names_nothing_is_refused(label):
    with pytest.raises(InputError, match="names no gene"):
        split_label(label, GENES)
