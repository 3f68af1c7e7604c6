"""Regulators, priors, gold standards and ranked edges."""

import pandas as pd
import pytest

from rids_torch.errors import InputError
from rids_torch.io.knowledge.lists import read_edges, read_gold, read_prior, read_regulators
from rids_torch.io.read import read


def rows(frame):
    return list(frame.itertuples(index=False, name=None))


@pytest.mark.parametrize(
    "content",
    [
        "STAT1\nNA\nJAK2\n",
        "TF\r\nstat1 \r\n\r\nNA\r\nJAK2\r\nSTAT1".encode("utf-16"),
        "# my list\nSTAT1\t\nNA\t\nJAK2\t\n",
        "STAT1, NA, JAK2",
        ",gene\n0,STAT1\n1,NA\n2,JAK2\n",
        "family;Gene symbol\nstat;STAT1\nother;NA\nkinase;JAK2\n",
        '"","x"\n"1","STAT1"\n"2","NA"\n"3","JAK2"\n',
        '"x"\n"1" "STAT1"\n"2" "NA"\n"3" "JAK2"\n',
    ],
)
def test_regulator_files(plain, write, content):
    assert read_regulators(write(content), read(plain))[0] == ("STAT1", "NA", "JAK2")


def test_regulators_that_match_partly_or_not_at_all(plain):
    names, notes = read_regulators(iter(["modE", "lexA", "crp"]), read(plain))
    assert (names, notes) == (("modE",), ("1 of 3 names in the regulator list are in the data; left out lexA, crp.",))
    with pytest.raises(InputError, match=r"none of the 2 names.*lexA.*STAT1"):
        read_regulators(["lexA", "crp"], read(plain))
    with pytest.raises(InputError, match="is empty"):
        read_regulators([], read(plain))


@pytest.mark.parametrize(
    ("content", "second", "signs"),
    [
        ("A\tNA\t1\nNA\t007\t0\n", 0, (0, 0)),
        ("tf,target,edge\nA,NA,TRUE\nNA,007,FALSE\n", 0, (0, 0)),
        ("Gold standard\n\nEdge;Target;Source\n1,0;NA;A\n0,0;007;NA\n", 0, (0, 0)),
        (",from,to,known\n0,A,NA,1\n1,NA,007,0\n", 0, (0, 0)),
        ("A NA +\nNA 007 -\n", 1, (1, -1)),
        ("A,NA,0.5\nNA,007,-2\n", 1, (1, -1)),
        ("source,target,edge,sign\nA,NA,1,-1\nNA,007,0,0\n", 0, (-1, 0)),
        ("A,NA,activation\nNA,007,+\nNA,007,-\n", 1, (1, 0)),
        ("A\tNA\nNA\t007\nA\tNA\n", 1, (0, 0)),
        ("Regulator gene,Regulated gene\nA,NA\nNA,007\n", 1, (0, 0)),
        ("Gene1,Gene2\nA,NA\nNA,007\n", 1, (0, 0)),
    ],
)
def test_gold_standards(write, content, second, signs):
    gold = read_gold(write(content))
    assert list(gold) == ["source", "target", "edge", "sign"]
    assert rows(gold) == [("A", "NA", 1, signs[0]), ("NA", "007", second, signs[1])]
    pd.testing.assert_frame_equal(read_gold(gold[::-1])[::-1].reset_index(drop=True).iloc[:, :3], gold.iloc[:, :3])


def test_genes_named_like_columns_are_not_a_header(write):
    assert len(read_gold(write("gene1,gene2\ngene2,gene3\ngene1,gene3\n"))) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("A\nB\n", "lists no edges"),
        ("A,B,1\nB,C,\nC,D,0\n", "line 2 has no finite"),
        ("A,B,1\nB,,1\nC,D,0\n", "line 2 .B. lacks"),
        ("A,B,1\nB,C,maybe\nC,D,0\n", "'maybe' is not a number"),
        ("A,B,1\nA,B,0\n", "again with another value"),
        (",A,B,C\nA,0,1,0\nB,0,0,1\nC,1,0,0\n", "not a matrix"),
    ],
)
def test_bad_gold_standards(write, content, message):
    with pytest.raises(InputError, match=message):
        read_gold(write(content))


def test_priors(plain, write):
    prior, notes = read_prior(write("jak2;STAT1;0,5\nNA;modE;-1\nNA;NA;1\nNA;JAK2;1\nX;NA;1\n"), read(plain))
    assert rows(prior) == [("JAK2", "STAT1", 0.5, True), ("NA", "modE", -1, True), ("X", "NA", 1, True)]
    assert notes[0].startswith("4 of 5 edges") and "known only by their targets: X." in notes[1]
    assert rows(read_prior(pd.DataFrame([["NA", "modE"]]), read(plain))[0]) == [("NA", "modE", 1, False)]
    with pytest.raises(InputError, match="none of the 1 edge"):
        read_prior(write("X,Y\n"), read(plain))


SIGNED = [("JAK2", "STAT1", 1, True), ("JAK2", "modE", -1, True), ("STAT1", "HLA-A", 1, True)]
UNSIGNED = [(source, target, 1, False) for source, target, *_ in SIGNED]
LAST_UNSIGNED = [*SIGNED[:2], UNSIGNED[2]]


@pytest.mark.parametrize(
    ("name", "content", "edges"),
    [
        ("dorothea.csv", "tf,confidence,target,mor|JAK2,A,STAT1,1|JAK2,C,modE,-1|STAT1,B,HLA-A,1", SIGNED),
        (
            "decoupler.csv",
            ",source,confidence,target,weight|0,JAK2,A,STAT1,1.0|1,JAK2,C,modE,-1.0|2,STAT1,B,HLA-A,1.0",
            SIGNED,
        ),
        (
            "trrust.tsv",
            "JAK2\tSTAT1\tActivation\t11;12|JAK2\tSTAT1\tUnknown\t13|JAK2\tmodE\tRepression\t14|"
            "STAT1\tHLA-A\tActivation\t15|STAT1\tHLA-A\tRepression\t16",
            LAST_UNSIGNED,
        ),
        (
            "omnipath.csv",
            "source,target,source_genesymbol,target_genesymbol,is_directed,is_stimulation,is_inhibition|"
            "P1,P2,JAK2,STAT1,True,True,False|P1,P3,JAK2,modE,True,False,True|"
            "COMPLEX:P2_P9,P4,STAT1_IRF9,HLA-A,True,True,True",
            [*LAST_UNSIGNED, ("IRF9", "HLA-A", 1, False)],
        ),
        ("network.sif", "JAK2 pd STAT1 modE|NA|STAT1 pd HLA-A", UNSIGNED),
        ("network.txt", "JAK2 activates STAT1|JAK2 inhibits modE|STAT1 activates HLA-A", SIGNED),
        ("inferelator.csv", ",JAK2,STAT1|STAT1,1,0|modE,-1,0|HLA-A,0,1|NA,0,0", SIGNED),
        ("transposed.csv", "tf,STAT1,modE,HLA-A|JAK2,1,1,0|STAT1,0,0,1", UNSIGNED),
        (
            "celloracle.csv",
            ",peak_id,gene_short_name,JAK2,STAT1|0,chr1_1_9,STAT1,1.0,0.0|1,chr1_11_19,STAT1,1.0,0.0|"
            "2,chr2_1_9,modE,1.0,0.0|3,chr3_1_9,HLA-A,0.0,0.0|4,chr3_11_19,HLA-A,0.0,1.0",
            UNSIGNED,
        ),
        ("regnetwork.txt", "JAK2 3717 STAT1 6772|JAK2 3717 modE 9453|STAT1 6772 HLA-A 3105", UNSIGNED),
        ("papers.csv", "TF,Target,PMID|JAK2,STAT1,1001|JAK2,modE,1002|STAT1,HLA-A,1003", UNSIGNED),
        ("truths.csv", "target,JAK2,STAT1|STAT1,True,False|modE,True,False|HLA-A,False,True", UNSIGNED),
        ("regulons.gmt", "JAK2\tna\tSTAT1\tmodE|STAT1\thttp://example.org\tHLA-A", UNSIGNED),
    ],
)
def test_priors_as_databases_export_them(plain, write, name, content, edges):
    assert rows(read_prior(write(content.replace("|", "\n"), name), read(plain))[0]) == edges


def test_a_square_prior_must_say_where_its_regulators_are(plain, write):
    with pytest.raises(InputError, match="rows or its columns"):
        read_prior(write(",NA,modE,STAT1\nNA,0,1,0\nmodE,0,0,1\nSTAT1,0,0,0\n"), read(plain))


@pytest.mark.parametrize(
    ("column_name", "yes", "no"),
    [
        ("Is TF?", "Yes", "No"),
        ("is_tf", "TRUE", "FALSE"),
        ("TF", "1", "0"),
        ("is_tf", "x", ""),
        ("class", "TF", "non-TF"),
        ("TF assessment", "Known motif", "Not a TF"),
    ],
)
def test_a_catalogue_drops_the_genes_marked_as_non_factors(plain, write, column_name, yes, no):
    content = f"Ensembl ID,HGNC symbol,{column_name}\nENSG01,STAT1,{yes}\nENSG02,HLA-A,{no}\nENSG03,modE,{yes}\n"
    assert read_regulators(write(content), read(plain))[0] == ("STAT1", "modE")


def test_edges_keep_their_order_and_columns(write):
    edges = read_edges(write("source\ttarget\tweight\tscore\tqvalue\n'=A\tNA\t-2\t1\t0.5\nB\t'-C\t1\t3\t0.1\n"))
    assert list(edges) == ["source", "target", "score", "weight", "qvalue"]
    assert rows(edges) == [("=A", "NA", 1, -2, 0.5), ("B", "-C", 3, 1, 0.1)]
    assert rows(read_edges(write("A\tB\t0.1\nB\tA\t0.9\n"))) == [("A", "B", 0.1), ("B", "A", 0.9)]
    assert list(read_edges(write("TF,target,weight\nA,B,-3\nB,A,2\n"))["score"]) == [3, 2]
    assert list(read_edges(write("A,B\nB,A\n"))["score"]) == [2, 1]
    assert read_edges(write("source\ttarget\tweight\tscore\n")).empty


@pytest.mark.parametrize("negative", ["(1)", "1-"])
def test_a_negative_in_accounting_format_is_not_dropped(write, negative):
    data = read(pd.DataFrame({"perturbation": ["control", "A"], "A": [1.5, 0], "B": [2.5, 1]}))
    with pytest.raises(InputError, match="write negative numbers like -1"):
        read_prior(write(f"tf,target,mor\nA,B,1\nB,A,{negative}\n"), data)
