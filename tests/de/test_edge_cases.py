"""Outliers, missing values, degenerate studies, and what must not matter."""

from dataclasses import replace

import numpy as np
import pytest

from rids_torch.data.dataset import Dataset
from rids_torch.de import observations
from rids_torch.de.analysis import analyse_effects
from rids_torch.de.estimate import estimate_effects
from rids_torch.de.fdr import FDR, q_values
from rids_torch.io.read import read

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
KINDS = ["counts", "tpm", "log_tpm", "array", "logfc"]


def calls(data):
    effects = estimate_effects(data)
    return q_values(effects.pvalue, effects.base_mean) <= FDR


@pytest.mark.parametrize("kind", ["counts", "tpm", "array"])
@pytest.mark.parametrize("replicates", [2, 3])
@pytest.mark.parametrize("sample", [0, -1], ids=["control", "perturbed"])
@pytest.mark.parametrize("factor", [30, 0])
def test_one_outlier_is_no_effect(studies, kind, replicates, sample, factor):
    data = studies.bulk(kind, 1, replicates=replicates, share=0).read()
    genes = np.flatnonzero(data.values.mean(0) > np.median(data.values.mean(0)))[10:20]
    original = data.values[sample, genes]
    data.values[sample, genes] = original + np.log2(factor + 0.01) if kind == "array" else original * factor
    assert not calls(data)[:, genes].any()


@pytest.mark.parametrize("design", [{"batches": 3}, {"guides": 3}, {}])
def test_one_extreme_cell_or_a_lone_one_changes_little(studies, design):
    study = studies.cells(**design)
    before = calls(study.read())
    for cell in (0, 400):  # a control, and a perturbed one
        extreme = study.table.copy()
        extreme.iloc[cell, -10:] = 3000
        assert (calls(study._replace(table=extreme).read()) != before).sum() < 0.1 * before.sum()
    study.table.loc[0, "perturbation"] = "G00100"
    after = calls(study.read())
    assert (after[:-1] != before).sum() < 0.05 * before.sum()
    assert after[-1].sum() <= 1


def degenerate_variants(data):
    holes, flat, missing = (data.values.copy() for _ in range(3))
    holes[np.random.default_rng(0).random(holes.shape) < 0.3] = np.nan
    flat[:, -2:] = 0, 7
    missing[:, -1] = missing[data.controls, -2] = missing[-1] = np.nan
    for values in (holes, flat, missing, 0 * flat, 0 * flat + flat[0]):
        yield replace(data, values=values)
    for samples in (data.controls, ~data.controls, [0], [-1], [0, -1]):
        yield data.select(samples)
    yield data.select_genes(np.arange(2))
    yield Dataset.concatenate([data, data.select_genes(np.arange(5))])
    if data.parts is None:
        yield replace(data, batches=tuple(map(str, data.conditions)))


def assert_sound(data):
    effects = estimate_effects(data)
    compared = ~np.isnan(effects.statistic)
    for array in (effects.log2fc, effects.se, effects.level, effects.pvalue):
        np.testing.assert_array_equal(np.isfinite(array), compared)
    assert (effects.se[compared] > 0).all()
    assert np.isfinite([effects.control, effects.noise, effects.df]).all()
    assert (effects.error > 0).all()
    assert len(analyse_effects(data, effects)[1]["effects"]) == compared.sum()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("replicates", "perturbations"), [(1, 8), (3, 2)])
def test_degenerate_samples(studies, kind, replicates, perturbations):
    data = studies.bulk(kind, replicates=replicates, perturbations=perturbations, controls=4, genes=10).read()
    for variant in degenerate_variants(data):
        assert_sound(variant)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("batches", [1, 3])
def test_degenerate_cells(studies, log, batches):
    for variant in degenerate_variants(studies.cells(log=log, batches=batches, guides=2, genes=10, size=30).read()):
        assert_sound(variant)


@pytest.mark.parametrize("scale", ["linear", "log", "logfc"])
@pytest.mark.parametrize(("replicates", "perturbations"), [(1, 8), (3, 2)])
def test_without_noise_every_change_is_an_effect(studies, scale, replicates, perturbations):
    study = studies.bulk("array", perturbations=perturbations, replicates=replicates, genes=10, share=0.15)
    logs = np.vstack([np.zeros(10), study.truth]).repeat(replicates, 0) + (scale != "logfc") * np.linspace(3, 9, 10)
    data = replace(study.read(), values=2**logs if scale == "linear" else logs, scale=scale)
    np.testing.assert_array_equal(calls(data), study.truth != 0)
    np.testing.assert_allclose(estimate_effects(data).log2fc, study.truth, atol=0.05)


def test_rows_of_zeros_are_no_replicates(studies):
    data = studies.bulk("logfc", replicates=1, controls=5, perturbations=6, share=0).read()
    data.values[data.controls] = 0
    assert estimate_effects(data).source == "other perturbations"
    assert calls(data).sum() <= 3


def test_a_batch_without_controls_gives_no_false_calls(studies):
    study = studies.bulk("counts", replicates=4, batches=2, perturbations=2, share=0)
    table = study.table.drop(index=[1, 3, 8, 10])  # the last perturbation is left only where no control is
    assert calls(study._replace(table=table).read()).sum() <= 3


@pytest.mark.parametrize("kind", [*KINDS, "cells"])
def test_order_does_not_matter(studies, kind):
    study = studies.cells(genes=100) if kind == "cells" else studies.bulk(kind, batches=2, genes=200)
    table = study.table.rename(index="sample{}".format)
    first = study._replace(table=table).read()
    second = study._replace(table=table.sample(frac=1, random_state=0)[[*table][:2] + [*table][:1:-1]]).read()
    expected = estimate_effects(first).pvalue
    np.testing.assert_allclose(estimate_effects(second).pvalue[:, ::-1], expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_unit_does_not_matter(studies, factor):
    intensities, counts = (studies.bulk(kind, level=2.0, genes=300).read() for kind in ("tpm", "counts"))
    pairs = (intensities, replace(intensities, values=intensities.values * factor)), (counts, counts.rescaled(factor))
    for pair in pairs:
        first, second = map(estimate_effects, pair)
        for name in ("log2fc", "se", "pvalue"):
            np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-5, atol=1e-6)


def test_blocks_of_genes_do_not_matter(studies, monkeypatch):
    data = studies.bulk("counts", batches=2, genes=300).read()
    whole = estimate_effects(data)
    monkeypatch.setattr(observations, "_BLOCK_VALUES", 1000)
    np.testing.assert_allclose(estimate_effects(data).pvalue, whole.pvalue)


def test_guides_may_come_in_a_design_and_cells_in_several_files(studies):
    study = studies.cells(guides=3, genes=100)
    table = study.table.rename(index="cell{}".format)
    expected = estimate_effects(study._replace(table=table).read())
    designed = estimate_effects(read(table.iloc[:, 3:].T, design=table.iloc[:, :3], mode="knockdown"))
    assert designed.source == "guides"
    np.testing.assert_allclose(designed.pvalue, expected.pvalue)
    halves = calls(read([table[::2], table[1::2]], mode="knockdown"))
    assert halves[study.truth != 0].mean() > 0.85
    assert halves[study.truth == 0].mean() < 0.02


def test_a_selection_of_samples_keeps_its_pseudo_replicates(studies):
    data = studies.cells(guides=3, genes=100).read()
    chosen = data.select([0, 2])
    assert set(chosen.parts.conditions) == set(chosen.conditions)
    assert chosen.parts.cells.sum() == chosen.cells.sum()
    assert chosen.parts.depth.sum() == pytest.approx(chosen.depth.sum())
    np.testing.assert_allclose(estimate_effects(chosen).log2fc[0], estimate_effects(data).log2fc[1], atol=0.1)
