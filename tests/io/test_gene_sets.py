"""Gene sets and signed regulons, in the layouts that databases and tools write."""

import json

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.io.formats.limits import LIMITS
from rids_torch.io.knowledge.gene_sets.members import read_gene_sets
from rids_torch.io.knowledge.lists import read_prior

GENES = [f"ZNF{n}" for n in range(40)]
IDS, ENTREZ = [f"ENSG{n:011d}" for n in range(1, 41)], [str(7000 + 3 * n) for n in range(40)]
SETS = {"EARLY RESPONSE": GENES[2:12], "LATE": GENES[8:14]}
LONG = pd.DataFrame([(name, gene) for name, genes in SETS.items() for gene in genes], columns=["s", "g"])
WIDE = pd.DataFrame({name: pd.Series(genes) for name, genes in SETS.items()})
NUMBER = LONG["g"].str[3:].astype(int)
OF_IDS, OF_ENTREZ = np.array(IDS)[NUMBER], np.array(ENTREZ)[NUMBER]


@pytest.fixture(scope="module")
def data():
    values = pd.DataFrame(np.random.default_rng(0).normal(8, 1, (4, 40)), columns=IDS)
    gene_map = pd.DataFrame({"Gene stable ID": IDS, "Gene name": GENES, "NCBI gene ID": ENTREZ})
    return rt.read(values.assign(perturbation=["control", "ZNF0"] * 2), scale="log", gene_map=gene_map)


def lines(*before, separator="\t", member="{}", sets=SETS):
    rows = ([name, *before, *map(member.format, genes)] for name, genes in sets.items())
    return "".join(separator.join(row) + "\n" for row in rows)


def csv(*, index=False, header=True, **columns):
    return pd.DataFrame(columns).to_csv(index=index, header=header)


LAYOUTS = {
    "sets.gmt": lines("a description"),
    "SETS.GMT": lines("http://example.org"),
    "enrichr.txt": lines(""),
    "enrichr-weighted.txt": lines("", member="{},1.0"),
    "described.txt": lines("Genes that respond"),
    "undescribed.txt": lines(),
    "gmt-from-excel.csv": lines("na", separator=",").replace("ZNF13\n", "ZNF13,,,,\n"),
    "pairs.gmt": LONG.to_csv(sep="\t", index=False, header=["source", "target"]),
    "sets.gmx": pd.concat([WIDE[:1].map(lambda _: "na"), WIDE]).to_csv(sep="\t", index=False),
    "columns.csv": WIDE.to_csv(index=False),
    "columns-numbered.csv": WIDE.to_csv(),
    "pairs.csv": csv(s=LONG["s"], g=LONG["g"], header=False),
    "pairs-turned.csv": csv(g=LONG["g"], s=LONG["s"], header=False),
    "unknown-headings.csv": csv(member=LONG["g"], library="H", label=LONG["s"], index=True),
    "decoupler.csv": csv(genesymbol=LONG["g"], source="MSigDB", collection="hallmark", geneset=LONG["s"]),
    "progeny.csv": csv(genesymbol=LONG["g"], p_value=1e-5, pathway=LONG["s"], weight=1.0),
    "msigdbr.csv": csv(
        gs_cat="H", gs_name=LONG["s"], gene_symbol=LONG["g"], entrez_gene=OF_ENTREZ, ensembl_gene=OF_IDS, gs_id="M1"
    ),
    "entrez.csv": csv(term=LONG["s"], entrez=OF_ENTREZ),
    "two-headers.csv": "Details,,Values\n" + csv(geneset=LONG["s"], genesymbol=LONG["g"], weight=1),
    "evidence.csv": csv(SYMBOL=LONG["g"], GO=LONG["s"], EVIDENCE=["IEA", "TAS"] * 8, ONTOLOGY="BP"),
    "reactome.csv": csv(g=OF_IDS, s=LONG["s"], url="https://" + LONG["s"], evidence=["IEA", "TAS"] * 8, header=False),
    "library-first.csv": csv(source="KEGG", name=LONG["s"], gene=LONG["g"]),
    "floats.csv": csv(term=LONG["s"], entrez=OF_ENTREZ.astype(float)),
    "fgsea.csv": csv(pathway=list(SETS), NES=[-2.5, 1.5], leadingEdge=[",".join(genes) for genes in SETS.values()]),
    "booleans.csv": (pd.crosstab(LONG["g"], LONG["s"]) > 0).to_csv(),
    "matrix-turned.csv": pd.crosstab(LONG["s"], LONG["g"]).to_csv(),
    "lists.csv": csv(Term=list(SETS), Overlap=[10, 6], Genes=[";".join(genes) for genes in SETS.values()]),
    "matrix.csv": pd.crosstab(LONG["g"], LONG["s"]).to_csv(),
    "msigdb.json": json.dumps({name: {"pmid": "1", "geneSymbols": genes} for name, genes in SETS.items()}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_sets_and_says_how_it_was_read(name, data, tmp_path):
    (tmp_path / name).write_text(LAYOUTS[name])
    members, notes = read_gene_sets(tmp_path / name, data)
    assert sorted(map(tuple, members.to_numpy())) == sorted((*pair, 1) for pair in LONG.to_numpy())
    assert name in notes[-1] and "12 of its" in notes[-1] and "2 of 2 sets" in notes[-1]


def test_numbered_clusters_are_sets_and_their_statistics_are_not(data):
    markers = pd.DataFrame({"group": [0] * 6 + [1] * 6, "names": GENES[:12], "pvals": 1e-5, "logfoldchanges": -1.5})
    members, _ = read_gene_sets(markers, data)
    assert set(members["source"]) == {"0", "1"} and set(members["weight"]) == {-1.5}
    assert read_gene_sets(markers.drop(columns="group"), data)[0]["source"].nunique() == 1


@pytest.mark.parametrize("members", [dict.fromkeys(GENES[:5], -1), [f"{gene}-" for gene in GENES[:5]]])
def test_a_mapping_may_sign_its_members(members, data):
    assert read_gene_sets({"S": members}, data)[0]["weight"].tolist() == [-1] * 5


def test_a_mapping_and_a_plain_list_are_sets_too(data, tmp_path):
    for sets in (SETS, pd.Series(SETS), pd.Series(SETS).rename_axis("set").reset_index(name="genes")):
        assert len(read_gene_sets(sets, data)[0]) == len(LONG)
    (tmp_path / "mine.grp").write_text("\n".join(GENES[:7]))
    assert read_gene_sets(tmp_path / "mine.grp", data)[0]["source"].tolist() == ["mine"] * 7


@pytest.mark.parametrize("name", ["regulons.gmt", "regulons.txt"])
def test_sets_may_be_named_after_genes(name, data, tmp_path):
    (tmp_path / name).write_text(lines("", sets={"AHR": list("ABCDE"), "ZNF30": GENES[:6], "ZNF31": GENES[6:14]}))
    assert read_gene_sets(tmp_path / name, data)[0]["source"].value_counts().to_dict() == {"ZNF30": 6, "ZNF31": 8}


@pytest.mark.parametrize(
    ("heading", "down", "up"),
    [
        ("sign", -1, 1),
        ("direction", "down", "up"),
        ("logFC", -2.5, 0.3),
        ("Sign", "-", "+"),
        ("stat", -3.5, 4),
        ("change", "DN", "UP"),
    ],
)
def test_a_signature_keeps_its_signs(heading, down, up, data):
    table = pd.DataFrame({"signature": "S", "gene": GENES[:6], "padj": 0.01, heading: [down] * 2 + [up] * 4})
    assert np.sign(read_gene_sets(table, data)[0]["weight"]).tolist() == [-1] * 2 + [1] * 4


@pytest.mark.parametrize("form", ["ZNF0({})", "ZNF0({}) (6g)", "ZNF0_extended({})", "ZNF0_direct_{}/+"])
def test_a_regulon_of_scenic_gives_its_regulator_and_its_sign(form, data, tmp_path):
    (tmp_path / "r.gmt").write_text(lines("na", sets={form.format("+"): GENES[1:7], form.format("-"): GENES[7:13]}))
    prior, _ = read_prior(tmp_path / "r.gmt", data)
    assert set(prior["source"]) == {"ZNF0"} and prior["signed"].all()
    for table in (prior, read_gene_sets(tmp_path / "r.gmt", data)[0]):
        assert table["weight"].tolist() == [1] * 6 + [-1] * 6


@pytest.mark.parametrize("heading", ["beta.sign.sum", "model_coefficient", "coef_mean", "TF2G_rho", "spearCor"])
def test_a_column_of_coefficients_signs_a_priors_confidences(heading, data):
    table = pd.DataFrame(
        {"target": GENES[1:3], "regulator": "ZNF0", "confidence": [0.9, 0.5], "R2G_rho": 0.3, heading: [-5, 2]}
    )
    assert read_prior(table, data)[0]["weight"].tolist() == [-0.9, 0.5]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (LONG.assign(g="Other" + LONG["g"]), "none of the 12 genes"),
        (LONG.assign(weight=["-", *["0.5"] * 15]), "no finite weight"),
        (LONG.groupby("s").head(4), "5 measured genes"),
    ],
)
def test_sets_that_cannot_be_scored_are_refused(table, cause, data):
    with pytest.raises(rt.InputError, match=cause):
        read_gene_sets(table, data)


def test_a_prior_that_can_give_no_activity_is_refused_where_that_is_all_it_is_for(data):
    with pytest.raises(rt.InputError, match="5 measured targets"):
        rt.differential_expression(data, prior=pd.DataFrame({"source": "ZNF0", "target": GENES[1:4]}))


@pytest.mark.parametrize(("limit", "most"), [("members of gene sets", 15), ("gene sets", 1)])
def test_a_gmt_past_a_limit_is_refused(limit, most, data, tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, limit, most)
    (tmp_path / "sets.gmt").write_text(lines(""))
    with pytest.raises(rt.InputError, match=f"limit of {most} {limit}"):
        read_gene_sets(tmp_path / "sets.gmt", data)
