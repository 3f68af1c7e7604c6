"""Scales as pipelines write them."""

import numpy as np
import pytest

from rids_torch.errors import InputError
from rids_torch.io.read import read

from ...studies import bulk, cells, doubtful_decisions

COUNTS = bulk()
CPM = COUNTS.div(COUNTS.sum(axis=1), axis=0) * 1e6
CHANGES = np.log2(CPM + 50) - np.log2(CPM + 50)[:3].mean()
DRAWN = np.random.default_rng(0).random(COUNTS.shape)
TABLES = {
    "log2 CPM": ("log", np.log2(CPM + 1)),
    "log10 CPM": ("log", np.log10(CPM + 1)),
    "log2 FPKM": ("log", np.log2(CPM / (0.5 + 4 * DRAWN[0]) + 1)),
    "ln counts": ("log", np.log1p(COUNTS)),
    "log10 counts": ("log", np.log10(COUNTS + 1).round(3)),
    "logs below zero": ("log", np.log2(CPM + 1) - 25),
    "CPM": ("linear", CPM),
    "CPM to one decimal": ("linear", CPM.round(1)),
    "CPM to four figures": ("linear", CPM.map(lambda value: float(f"{value:.4g}"))),
    "per cent": ("linear", CPM / 1e4),
    "shared reads": ("counts", (COUNTS + DRAWN * (DRAWN < 0.4)).round(3)),
    "counts scaled by length": ("counts", COUNTS * (0.9 + DRAWN[0] / 5)),
    "changes": ("logfc", CHANGES),
    "changes that mostly rise": ("logfc", CHANGES.where(CHANGES.abs() > 3, CHANGES.abs())),
    "changes from a low reference": ("logfc", CHANGES[3:] + 1),
}


@pytest.mark.parametrize("name", TABLES)
def test_scales(name):
    scale, table = TABLES[name]
    assert read(table).scale == scale


def test_negative_values_that_leave_the_scale_open_are_asked_about():
    table = (3 * DRAWN[0] + 2 * DRAWN - 1) + 0 * COUNTS
    with pytest.raises(InputError, match="--scale logfc"):
        read(table)
    assert read(table, scale="linear").values.min() == 0


def test_fold_changes_with_a_sign_in_place_of_a_logarithm_are_refused():
    with pytest.raises(InputError, match="-2 for a half"):
        read(np.sign(CHANGES) * 2 ** CHANGES.abs())


def test_values_in_the_range_of_logarithms_are_log_or_flagged():
    data = read(np.log2(COUNTS + 40))
    assert data.scale == "log" or [decision.topic for decision in doubtful_decisions(data)] == ["scale"]


def test_z_scores():
    assert "z-score" in doubtful_decisions(read((CHANGES - CHANGES.mean()) / CHANGES.std()))[0]
    adata = cells()
    adata.X = (adata.X - adata.X.mean(axis=0)) / adata.X.std(axis=0)
    with pytest.raises(InputError, match=r"z-scores.*--scale logfc"):
        read(adata)
    assert read(adata, scale="logfc").scale == "logfc"


def test_estimated_counts_of_cells():
    adata = cells()
    counts = adata.X.copy()
    adata.X[::4] *= 0.93
    assert read(adata).scale == "counts"
    adata.X = np.log2(1 + counts)
    assert read(adata).scale == "log"


def test_a_stated_scale_holds_whatever_the_values_look_like():
    rises = (CPM[3::3] ** 0.5).round(2)
    results = rises.T.add_suffix("_vs_WT_log2FoldChange").rename_axis(index="gene", columns=None)
    assert read(rises).scale != "logfc"
    assert read(results).scale == "logfc"
    with pytest.raises(InputError, match=r"log fold changes by its heading.*--scale"):
        read([results, (CPM**0.5).round(2)])
