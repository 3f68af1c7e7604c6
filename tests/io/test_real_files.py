"""The public benchmark files, as they are."""

import numpy as np
import pandas as pd
import pytest

from rids_torch.io.knowledge.lists import read_gold, read_regulators
from rids_torch.io.read import read


def modes(data):
    return [condition[0].mode for condition in data.conditions if condition]


@pytest.mark.parametrize(
    ("network", "shape", "scale", "regulators", "edges"),
    [(1, (342, 1643), "linear", 195, 4012), (3, (342, 4511), "log", 334, 2066), (4, (238, 5950), "log", 333, 3940)],
)
def test_dream5(real_data, network, shape, scale, regulators, edges):
    stem = f"{real_data}/dream5/net{network}"
    data = read(f"{stem}_expression_data.tsv.gz", design=f"{stem}_chip_features.tsv")
    assert len(data.conditions) == (536 if network == 4 else 805)
    data = data.select(~data.timed)
    assert (data.values.shape, data.scale, data.unmeasured) == (shape, scale, ())
    assert len(read_regulators(f"{stem}_transcription_factors.tsv", data)[0]) == regulators
    assert read_gold(f"{stem}_gold_standard.tsv.gz")["edge"].sum() == edges


@pytest.mark.parametrize("network", range(1, 6))
def test_dream4_knockouts_and_knockdowns_are_told_apart(real_data, network):
    stem = f"{real_data}/dream4/insilico_size100_{network}"
    table = pd.concat([pd.read_csv(f"{stem}_{part}.tsv", sep="\t") for part in ("wildtype", "knockouts", "knockdowns")])
    table.index = pd.Index(["control", *table.columns, *table.columns], name="perturbation")
    for unit in (1, 1000):
        data = read(table * unit)
        assert (data.scale, modes(data)) == ("linear", ["knockout"] * 100 + ["knockdown"] * 100)


@pytest.mark.parametrize("network", ["Ecoli1", "Ecoli2", "Yeast1", "Yeast2", "Yeast3"])
def test_dream3(real_data, network):
    files = [real_data / f"dream3/InSilicoSize50-{network}-{part}.tsv" for part in ("null-mutants", "heterozygous")]
    data = read(files)
    assert (data.scale, data.controls.sum(), modes(data)) == ("linear", 1, ["knockout"] * 50 + ["knockdown"] * 50)
    assert read(files[1]).scale == "linear"


def test_yeast(real_data):
    data = read(real_data / "yeast/kemmeren_ko_log2fc.tsv")
    assert (data.scale, data.controls.sum(), len(data.perturbed), len(data.unmeasured)) == ("logfc", 1, 179, 129)
    assert "YDR079C-A" in data.perturbed


def test_papalexi_shows_the_interferon_pathway(real_data):
    data = read(real_data / "perturbseq/papalexi.h5ad")
    assert (data.values.shape, len(set(data.batches)), len(data.perturbed), len(data.unmeasured)) == (
        (78, 299),
        3,
        25,
        16,
    )
    pooled = read(real_data / "perturbseq/papalexi.h5ad", batch="none")
    z = np.abs(pooled.values - pooled.values[pooled.controls]) / np.sqrt(
        pooled.variance + pooled.variance[pooled.controls]
    )
    strongest = [pooled.conditions[row][0].gene for row in np.argsort(-z, axis=None)[:200] // 299]
    assert np.isin(strongest, ["IFNGR1", "IFNGR2", "JAK2", "STAT1"]).mean() > 0.65


def test_norman(real_data):
    data = read(real_data / "perturbseq/norman_subset.h5ad")
    assert (data.scale, data.controls.sum(), len(data.conditions)) == ("log", 1, 42)
    assert "CFAP57" in data.genes
    assert {"FOXL2", "HOXB9"} <= set(data.perturbed)
    assert read(real_data / "perturbseq/norman_subset.h5ad", layer="counts").scale == "counts"


@pytest.mark.parametrize(
    ("files", "courses", "stimulated", "controls"),
    [
        ("dream4/insilico_size100_1_[tw]*.tsv", 10, 100, 11),
        ("dream3/*Ecoli1-[tn]*.tsv", 23, 23, 1),
        ("dream4_multifactorial/insilico_size100_1_*.tsv", 0, 100, 0),
        ("irma/[et]*.tsv", 9, 61, 11),
    ],
)
def test_courses_and_stimuli(real_data, files, courses, stimulated, controls):
    data = read(sorted(real_data.glob(files)))
    assert len(set(data.series or ()) - {""}) == courses
    assert (data.stimulated.sum(), data.controls.sum()) == (stimulated, controls)
