"""One screen of single cells, in the containers that tools save it in."""

import gzip
import shutil
import sys
from types import SimpleNamespace

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from anndata.io import write_elem
from scipy import io, sparse

from rids_torch.errors import InputError
from rids_torch.io.formats.limits import LIMITS
from rids_torch.io.read import read

GENES, GUIDES = [f"G{n}" for n in range(12)], ["G0-1", "G1-1", "Non-Targeting-1"]
TYPES = ["Gene Expression"] * len(GENES) + ["CRISPR Guide Capture"] * len(GUIDES)
IDS = [f"ENSG0{n}" for n in range(len(GENES))] + GUIDES


@pytest.fixture
def cells():
    counts = np.random.default_rng(0).poisson(np.linspace(5, 1, len(GENES)), (90, len(GENES)))
    obs = pd.DataFrame({"perturbation": np.resize(["G0", "G1", "control"], 90)}).rename(index="AC{}-1".format)
    return anndata.AnnData(sparse.csr_matrix(counts.astype(np.float32)), obs=obs, var=pd.DataFrame(index=GENES))


@pytest.fixture
def features(cells):
    """[cells, genes and guides]"""
    return sparse.hstack([cells.X, np.tile(40 * np.eye(3), (30, 1))], format="csr").astype(np.int32)


@pytest.mark.parametrize("storage", [sparse.csr_matrix.toarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("typed", [True, False])
def test_guides_are_not_read_as_genes(cells, features, assert_same, storage, typed):
    var = pd.DataFrame({"feature_types": TYPES} if typed else {}, index=GENES + GUIDES)
    assert_same(read(anndata.AnnData(storage(features), obs=cells.obs, var=var)), read(cells))


def save_folder(cells, features, folder, prefix=""):
    folder.mkdir(parents=True)
    with gzip.open(folder / f"{prefix}matrix.mtx.gz", "wb") as file:
        io.mmwrite(file, features.T)
    rows = pd.DataFrame({"id": IDS, "name": GENES + GUIDES, "type": TYPES})
    rows.to_csv(folder / f"{prefix}features.tsv.gz", sep="\t", header=False, index=False)
    (folder / f"{prefix}barcodes.tsv").write_text("\n".join(cells.obs_names))
    return folder


@pytest.mark.parametrize("prefix", ["", "GSM1_screen_"])
def test_cell_rangers_folder(cells, features, tmp_path, assert_same, prefix):
    folder = save_folder(cells, features, tmp_path / "outs" / "filtered_feature_bc_matrix", prefix)
    for source in (folder, folder.parent, folder / f"{prefix}matrix.mtx.gz", sorted(folder.iterdir())):
        assert_same(read(source, design=cells.obs), read(cells))


def test_folders_that_cannot_be_read(cells, features, tmp_path, monkeypatch):
    folder = save_folder(cells, features, tmp_path / "matrix")
    monkeypatch.setitem(LIMITS, "values in a Matrix Market file", 10)
    with pytest.raises(InputError, match="limit of 10 values"):
        read(folder)
    monkeypatch.undo()
    (folder / "barcodes.tsv").write_text("AC1-1\n")
    with pytest.raises(InputError, match="15 features and 1 barcode"):
        read(folder)
    (folder / "barcodes.tsv").unlink()
    with pytest.raises(InputError, match=r"barcodes\.tsv is not beside it"):
        read(folder)


@pytest.mark.parametrize("version", [2, 3])
def test_cell_rangers_hdf5_with_its_guide_calls(cells, features, tmp_path, assert_same, version):
    values = features if version == 3 else cells.X
    names = {"genes": IDS[: len(GENES)], "gene_names": GENES}
    if version == 3:
        names = {"features/id": IDS, "features/name": GENES + GUIDES, "features/feature_type": TYPES}
    with h5py.File(tmp_path / "matrix.h5", "w") as file:
        group = file.create_group("matrix" if version == 3 else "GRCh38")
        group.update(data=values.data, indices=values.indices, indptr=values.indptr, shape=values.shape[::-1])
        group.update({key: np.array(text, "S") for key, text in (names | {"barcodes": list(cells.obs_names)}).items()})
    calls = pd.DataFrame({"cell_barcode": cells.obs_names, "num_features": 1, "feature_call": GUIDES * 30})
    assert_same(read(tmp_path / "matrix.h5", design=calls[::-1]), read(cells))


def test_anndata_before_version_0_7(cells, tmp_path, assert_same):
    codes, labels = pd.factorize(cells.obs["perturbation"])
    with h5py.File(tmp_path / "old.h5ad", "w") as file:
        file["X"], file["raw.X"] = np.log1p(cells.X.toarray()), cells.X.toarray()
        file["obs"] = np.rec.fromarrays([np.array(cells.obs_names, "S"), codes], names="index,perturbation")
        file["var"] = file["raw.var"] = np.rec.fromarrays([np.array(GENES, "S")], names="index")
        file["uns/perturbation_categories"] = np.array(labels, "S")
    assert_same(read(tmp_path / "old.h5ad", layer="raw"), read(cells))


def test_mudata_with_its_labels_among_the_guides(cells, features, tmp_path, assert_same):
    expected, labels = read(cells), cells.obs.copy()
    guides = anndata.AnnData(features[::-1, len(GENES) :], obs=labels[::-1])
    cells.obs = labels[[]]
    cells.layers["counts"] = cells.X
    with h5py.File(tmp_path / "screen.h5mu", "w", userblock_size=512) as file:
        write_elem(file, "mod", {"gdo": guides, "rna": cells})
        write_elem(file, "obs", labels[[]])
    for layer in (None, "rna", "counts", "rna/counts"):
        assert_same(read(tmp_path / "screen.h5mu", layer=layer), expected)
    assert_same(read(SimpleNamespace(mod={"rna": cells}, obs=labels.add_prefix("rna:"))), expected)
    with pytest.raises(InputError, match="modalities a, b; name that of the genes with --layer"):
        read(SimpleNamespace(mod={"a": cells, "b": guides}, obs=labels))


@pytest.mark.filterwarnings("ignore")
def test_zarr(cells, tmp_path, assert_same, monkeypatch):
    cells.write_zarr(store := tmp_path / "screen.zarr")
    assert_same(read(store), read(cells))
    assert_same(read(shutil.make_archive(store, "zip", store)), read(cells))
    for chunk in (store / "X" / "data").rglob("0"):
        chunk.write_bytes(b"damage")
    with pytest.raises(InputError, match="damaged"):
        read(store)
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(InputError, match=r"pip install anndata zarr$"):
        read(store)


def test_loom(cells, tmp_path, assert_same):
    with h5py.File(tmp_path / "screen.loom", "w") as file:
        file["matrix"], file["row_attrs/Gene"] = cells.X.T.toarray(), np.array(GENES, "S")
        file["col_attrs/CellID"] = np.array(cells.obs_names, "S")
        file["col_attrs/perturbation"] = np.array(cells.obs["perturbation"], "S")
    assert_same(read(tmp_path / "screen.loom"), read(cells))


def test_counts_are_read_in_place_of_a_centred_x(cells, assert_same):
    expected = read(cells)
    cells.raw = cells.copy()
    cells.X = cells.X.toarray() - cells.X.toarray().mean(axis=0)
    assert_same(read(cells), expected)
