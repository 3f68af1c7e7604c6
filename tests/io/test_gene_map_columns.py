"""A gene map's columns are chosen by what they hold."""

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt

N = 30
SYMBOLS, IDS = [f"ZNF{n}" for n in range(N)], [f"ENSG{n:011d}" for n in range(1, N + 1)]
TAGS, ENTREZ = [f"YAL{n:03d}C" for n in range(N)], [str(5 * n + 1) for n in range(N)]
TRANSCRIPTS = [id_.replace("ENSG", "ENST") + ".2" for id_ in IDS]


def study(genes):
    counts = np.random.default_rng(0).poisson(200, (4, len(genes)))
    return pd.DataFrame(counts, columns=genes).assign(perturbation=["control", "ZNF0"] * 2)


def table(*columns, header=False, index=False):
    return pd.DataFrame(zip(*columns, strict=True)).to_csv(sep="\t", header=header, index=index)


NCBI = "".join(
    f"1\tRefSeq\tgene\t1\t9\t.\t+\t.\tID=gene-{symbol};Dbxref=GeneID:{entrez},HGNC:HGNC:5;Name={symbol}\n"
    for symbol, entrez in zip(SYMBOLS, ENTREZ, strict=True)
)
MAPS = {
    "no header": (TAGS, table(TAGS, SYMBOLS)),
    "no header, symbols first": (TAGS, table(SYMBOLS, TAGS)),
    "unknown headings": (TAGS, table(TAGS, SYMBOLS, header=["systematic", "standard"])),
    "transcripts first": (IDS, table(TRANSCRIPTS, IDS, SYMBOLS)),
    "transcripts' names": (IDS, table(TRANSCRIPTS, [f"{symbol}-201" for symbol in SYMBOLS], IDS, SYMBOLS)),
    "biotypes first": (IDS, table(IDS, ["protein_coding", "lncRNA"] * (N // 2), SYMBOLS)),
    "empty column": (IDS, table(IDS, [""] * N, SYMBOLS, header=["id", "hgnc_symbol", "external_gene_name"])),
    "nearly empty": (IDS, table(IDS, ["X", *["NA"] * (N - 1)], SYMBOLS, header=["id", "symbol", "gene_name"])),
    "descriptions": (IDS, table(IDS, [f"zinc finger {n}" for n in range(N)], SYMBOLS, header=["id", "name", "short"])),
    "row numbers": (ENTREZ, table(ENTREZ[::-1], SYMBOLS[::-1], header=["GeneID", "Symbol"], index=True)),
    "NCBI's GFF3, by Entrez id": (ENTREZ, NCBI),
    "NCBI's GFF3, by ID": ([f"gene-{symbol}" for symbol in SYMBOLS], NCBI),
}


@pytest.mark.parametrize("kind", MAPS)
def test_every_gene_gets_its_symbol(kind, tmp_path):
    genes, text = MAPS[kind]
    (tmp_path / "map.txt").write_text(text)
    data = rt.read(study(genes), gene_map=tmp_path / "map.txt", genes_in="columns", mode="knockout")
    assert list(data.genes) == SYMBOLS and f"map.txt has {N} of {N} genes" in data.summary()


@pytest.mark.parametrize("columns", [(IDS, TRANSCRIPTS), (IDS, ENTREZ)])
def test_a_map_without_symbols_is_refused(columns):
    with pytest.raises(rt.InputError, match="no column of symbols"):
        rt.read(study(IDS), gene_map=pd.DataFrame(zip(*columns, strict=True), columns=["gene_id", "name"]))


def test_row_numbers_are_no_ids(tmp_path):
    (tmp_path / "map.tsv").write_text(table(SYMBOLS, IDS, header=["symbol", "ensembl"], index=True))
    assert list(rt.read(study(SYMBOLS), gene_map=tmp_path / "map.tsv").gene_ids.values()) == IDS


def test_a_shared_symbol_goes_to_the_expressed_gene_in_every_file():
    whole = study(["ENSG00000000099", *IDS]).assign(ENSG00000000099=0)
    whole.loc[[1, 3], IDS[0]] = 0  # so in the second part neither has a read
    gene_map = pd.DataFrame({"id": ["ENSG00000000099", *IDS], "symbol": ["ZNF0", *SYMBOLS]})
    data = rt.read([whole.iloc[[0, 2]], whole.iloc[[1, 3]]], gene_map=gene_map, mode="knockout")
    assert data.genes == ("ENSG00000000099", *SYMBOLS) and data.gene_ids["ZNF0"] == IDS[0]


def test_an_id_with_two_symbols_takes_the_one_that_no_other_has():
    gene_map = pd.DataFrame({"id": [IDS[0], *IDS], "symbol": ["ZNF9", *SYMBOLS]})
    assert list(rt.read(study(IDS), gene_map=gene_map).genes) == SYMBOLS
