"""With a gene map, ids and symbols both work everywhere, and outputs show both."""

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.io.knowledge.lists import read_prior, read_regulators

IDS = [f"ENSG{number:011}" for number in range(1, 41)]
SYMBOLS = [f"SYM{number}" for number in range(1, 41)]
MAP = pd.DataFrame({"Gene stable ID": IDS, "Gene name": SYMBOLS, "Mouse gene name": [s.title() for s in SYMBOLS]})


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    means = np.tile(rng.lognormal(6, 1, (40, 1)), 6)
    means[:4, 3:] *= 0.1
    names = [f"{group}_{number}" for group in ("WT", "SYM1_KO") for number in (1, 2, 3)]
    return pd.DataFrame(rng.poisson(means), pd.Index([f"{id_}.3" for id_ in IDS], name="gene"), names).reset_index()


def test_a_table_and_a_gtf_name_the_genes_alike(table, write):
    lines = [f'1\tx\tgene\t1\t9\t.\t+\t.\tgene_id "{i}"; gene_name "{s}";\n' for i, s in zip(IDS, SYMBOLS, strict=True)]
    for gene_map in (MAP, write("#!genome\n" + "".join(lines), "genes.gtf")):
        data = rt.read(table, gene_map=gene_map)
        assert list(data.genes) == SYMBOLS and data.unmeasured == ()
        assert data.gene_ids["SYM2"].startswith(IDS[1])


def test_symbols_picks_an_orthologue(table):
    assert rt.read(table, gene_map=MAP, symbols="Mouse gene name").genes[:2] == ("Sym1", "Sym2")


def test_lists_may_use_either_name(table):
    data = rt.read(table, gene_map=MAP)
    assert set(read_regulators([IDS[0], "SYM2"], data)[0]) == {"SYM1", "SYM2"}
    prior = read_prior(pd.DataFrame({"source": [IDS[0], "SYM2"], "target": ["SYM3", IDS[3]]}), data)[0]
    assert prior[["source", "target"]].to_numpy().tolist() == [["SYM1", "SYM3"], ["SYM2", "SYM4"]]


def test_outputs_show_both_names_also_after_loading(table, fit_small, tmp_path):
    fit_small(table, gene_map=MAP, out=tmp_path, chunk=None)
    result = rt.load(tmp_path)
    id_of = dict(zip(SYMBOLS, IDS, strict=True))
    for frame, name in ((result.effects, "gene"), (result.edges, "source"), (result.edges, "target")):
        assert list(frame[f"{name}_id"].str[:15]) == list(frame[name].map(id_of))
    np.testing.assert_array_equal(result.predict(IDS[0]), result.predict("SYM1"))


def test_a_map_of_other_ids_is_refused(table):
    with pytest.raises(rt.InputError, match="none of the genes"):
        rt.read(table, gene_map=MAP.replace("ENSG", "ENSMUSG", regex=True))


def test_a_real_biomart_export(real_data):
    data = rt.read(
        real_data / "labs/tet3/counts/rnaseq_workshop_counts.txt.gz",
        gene_map=real_data / "knowledge/mouse_biomart.tsv.gz",
    )
    assert "Tet3" in data.perturbed and "Tet3" in data.genes
