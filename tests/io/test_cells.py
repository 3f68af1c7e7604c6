"""Single cells and AnnData."""

import anndata
import numpy as np
import pandas as pd
import pytest

from rids_torch.errors import InputError
from rids_torch.io.read import read

GENES = [f"G{number}" for number in range(40)]


def screen(seed=0, cells=900, replicates=("r1", "r2")):
    """G0 is knocked down to 40 %. Knocking out JAK2, which is not measured, raises the abundant G1 tenfold."""
    rng = np.random.default_rng(seed)
    labels = np.resize(["non-targeting", "G0", "JAK2"], cells)
    means = np.tile(np.linspace(5, 1, 40), (cells, 1))
    means[labels == "G0", 0] *= 0.4
    means[labels == "JAK2", 1] *= 10
    counts = rng.poisson(means * rng.lognormal(0, 0.4, (cells, 1)) * rng.gamma(4, 0.25, means.shape))
    obs = pd.DataFrame({"gene_target": labels, "replicate": np.resize(replicates, cells)}).rename(index="c{}".format)
    return anndata.AnnData(counts.astype(np.float32), obs=obs, var=pd.DataFrame(index=GENES))


def test_cells_are_pooled_by_perturbation_and_replicate():
    data = read(screen())
    assert (data.values.shape, data.scale, set(data.batches)) == ((6, 40), "counts", {"r1", "r2"})
    assert set(data.conditions) == {(), (("G0", "knockdown"),), (("JAK2", "knockdown"),)}
    assert read(screen(), batch="none").values.shape == (3, 40)
    assert read(screen(), assay="bulk").values.shape == (900, 40)


def test_a_strong_response_does_not_move_the_other_genes():
    control, _, knockout = read(screen(cells=3000), batch="none").values
    assert np.mean(knockout[2:] / control[2:]) == pytest.approx(1, abs=0.02)
    assert knockout[1] / control[1] == pytest.approx(10, rel=0.1)


def test_the_variance_is_that_of_the_pooled_mean():
    data = read(screen(cells=6000, replicates=[f"r{number}" for number in range(40)]))
    controls = data.select(data.controls)
    assert np.mean(controls.values.var(axis=0, ddof=1) / controls.variance.mean(axis=0)) == pytest.approx(1, abs=0.12)


def test_cells_in_a_table(assert_same):
    adata = screen()
    assert_same(read(adata.to_df().join(adata.obs)), read(adata))
    assert_same(read(adata.to_df().T, design=adata.obs), read(adata))


def test_cells_in_several_files():
    data = read([screen(0), screen(1)[:, ::-1]], batch="file")
    assert (len(data.values), len(set(data.batches))) == (6, 2)
    np.testing.assert_allclose(data.values[:3], data.values[3:], rtol=0.4)


def test_missing_values_are_left_out_of_their_pseudobulk_sample():
    adata = screen()
    adata.X = np.log1p(adata.X)
    adata.X[:300, 5] = np.nan
    cells = adata.X[300::3, 5].astype(float)
    data = read(adata, batch="none")
    assert data.values[0, 5] == pytest.approx(cells.mean())
    assert data.variance[0, 5] == pytest.approx(cells.var(ddof=1) / len(cells))


def test_empty_unlabelled_and_lone_cells():
    adata = screen()
    adata.X[0] = 0
    adata.obs.loc[["c1", "c2"], "gene_target"] = [None, "G7"]
    data = read(adata)
    assert "Pooled 898 cells" in data.summary()
    assert np.isfinite(data.values).all()
    assert (data.variance > 0).all()


def test_labels_are_symbols_while_the_index_holds_ids():
    adata = screen()
    adata.var = pd.DataFrame({"gene_symbols": [*GENES[:39], "G3"]}, index=[f"ENSG{n:011}" for n in range(40)])
    assert read(adata).genes == (*GENES[:39], "ENSG00000000039")
    assert read(adata, symbols="none").unmeasured == ("G0", "JAK2")


def test_bulk_samples_in_an_anndata_are_not_pooled(plain, assert_same):
    plain.index = list("abcdef")
    assert_same(read(anndata.AnnData(plain.iloc[:, 1:], obs=plain[["perturbation"]])), read(plain))


def test_cells_without_labels_are_refused():
    adata = screen()
    del adata.obs["gene_target"]
    with pytest.raises(InputError, match=r"--column.*replicate"):
        read(adata)


@pytest.mark.parametrize(("off_target", "parts"), [(1, 12 + 6 + 6), (2, 2 + 2 + 2)])
def test_two_guides_are_split_further_unless_they_differ(off_target, parts):
    adata = screen(replicates=["r1"])
    second = np.arange(len(adata)) % 2 == 1
    adata.obs["guide"] = adata.obs["gene_target"] + np.where(second, "-2", "-1")
    adata.X[second, 10:20] *= off_target
    found = read(adata).parts
    assert (len(found.conditions), len(set(found.guides)), found.cells.sum()) == (parts, 6, len(adata))
