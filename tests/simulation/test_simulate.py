"""The families beyond the paper's, through every assay and design."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import rids_torch as rt
from rids_torch.de.estimate import estimate_effects
from rids_torch.simulation.assays import ASSAYS

SCALES = {
    "intensities": "linear",
    "arrays": "log",
    "fold-changes": "logfc",
    "counts": "counts",
    "log-counts": "log",
    "cells": "counts",
    "shallow-counts": "counts",
    "cytometry": "linear",
}
OF_CELLS = ("cells", "cytometry")
DESIGNS = {
    "knockouts": {},
    "knockdowns": {"mode": "knockdown", "replicates": 3},
    "overexpression": {"mode": "overexpression", "replicates": 2, "batches": True},
    "compendium": {"compendium": 30},
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("assay", ASSAYS)
@pytest.mark.parametrize("family", ["kinetic", "log", "noise"])
def test_a_study_is_seeded_and_reads_back_as_what_it_is(family, assay, design):
    options = DESIGNS[design]
    study, again, other = (
        rt.simulate(40, 6, regulators=10, family=family, assay=assay, seed=seed, **options) for seed in (1, 1, 2)
    )
    assert_frame_equal(study.expression, again.expression)
    assert study.edges.equals(again.edges) and not study.expression.equals(other.expression)
    assert study.edges.empty == (family == "noise")
    assert set(study.edges["source"]) <= set(study.regulators) and study.edges.query("source == target").empty

    # Logarithms that are all positive cannot always be told from intensities in so few genes.
    # Nor do intensities show that they come from single cells.
    stated = {"assay": "single-cell"} if assay == "cytometry" else {}
    data = rt.read(study.expression, scale="log" if SCALES[assay] == "log" else None, **stated)
    assert (data.genes, data.scale, data.cells is not None) == (study.genes, SCALES[assay], assay in OF_CELLS)
    assert np.isfinite(data.values).all() and data.controls.any()
    assert set() < set(data.perturbed) <= set(study.regulators)
    if design == "compendium":
        assert len(set(data.batches)) > 1 and (assay in OF_CELLS or 30 <= len(data.conditions) < 60)
        return
    assert len(data.perturbed) == 6
    assert {mode for condition in data.conditions for _, mode in condition} == {options.get("mode", "knockout")}
    assert len(set(data.batches)) == (2 if options.get("batches") else 1)
    assert assay in OF_CELLS or len(data.conditions) == 7 * options.get("replicates", 1)


@pytest.mark.parametrize("assay", ["arrays", "log-counts"])
@pytest.mark.parametrize("family", ["kinetic", "log", "noise"])
def test_logarithms_are_recognised_in_a_larger_study(family, assay):
    study = rt.simulate(300, 6, regulators=20, family=family, assay=assay, replicates=3)
    assert rt.read(study.expression).scale == "log"


def responses(family, mode, seed):
    """Return each gene's z-score under each perturbation, and the true signs, both as [source, target]."""
    study = rt.simulate(40, 12, regulators=12, family=family, mode=mode, replicates=3, seed=seed)
    effects = estimate_effects(rt.read(study.expression))
    sources = [study.genes.index(gene) for ((gene, _),) in effects.conditions]
    is_target = np.array(sources)[:, None] == np.arange(40)
    return np.where(is_target, np.nan, effects.statistic), study.A.toarray().T[sources]


@pytest.mark.parametrize(("mode", "direction"), [("knockout", -1), ("knockdown", -1), ("overexpression", 1)])
@pytest.mark.parametrize("family", ["kinetic", "log"])
def test_true_edges_show_in_the_data_with_their_signs(family, mode, direction):
    z, signs = map(np.concatenate, zip(*(responses(family, mode, seed) for seed in range(4)), strict=True))
    moved = np.abs(z) > 3
    assert moved[signs != 0].mean() > 2 * moved[signs == 0].mean()
    assert (np.sign(direction * z) == signs)[moved & (signs != 0)].mean() > 0.85


def test_a_saved_study_reads_as_the_table_does(tmp_path):
    study = rt.simulate(20, 4, regulators=6, family="log", mode="knockdown", replicates=2, batches=True)
    study.save(tmp_path)
    saved, given = rt.read(tmp_path / "expression.tsv"), rt.read(study.expression)
    assert (saved.conditions, saved.batches) == (given.conditions, given.batches)
    np.testing.assert_allclose(saved.values, given.values)
    assert tuple((tmp_path / "regulators.tsv").read_text().split()) == study.regulators
    assert rt.evaluate(study.edges[["source", "target"]], tmp_path / "gold.tsv")["auroc"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "boolean"}, "unknown family 'boolean'; choose from paper, kinetic"),
        ({"assay": "counts"}, "add --family"),
        ({"mode": "knockdown"}, "add --family"),
        ({"replicates": 2}, "add --family"),
        ({"batches": True}, "add --family"),
        ({"compendium": 20}, "add --family"),
        ({"family": "log", "noise": 0.1}, "for the paper's family"),
        ({"family": "kinetic", "graph": "regular"}, "for the paper's family"),
        ({"family": "noise", "signed": True}, "for the paper's family"),
        ({"family": "log", "assay": "blots"}, "unknown assay 'blots'"),
        ({"family": "log", "mode": "deletion"}, "unknown mode 'deletion'"),
        ({"family": "log", "replicates": 0}, "1 or more"),
        ({"family": "log", "compendium": -5}, "1 or more"),
        ({"family": "log", "compendium": 0}, "1 or more"),
        ({"family": "log", "degree": 0.5}, "1 or more"),
        ({"family": "log", "degree": np.nan}, "1 or more"),
        ({"family": "log", "compendium": 20, "replicates": 2}, "draws its own"),
        ({"family": "log", "regulators": 2}, "from 1 to 2"),
        ({"family": "log", "regulators": 11}, "no more than --genes"),
        ({"family": "log", "seed": -1}, "zero or more"),
    ],
    ids=str,
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(rt.InputError, match=message):
        rt.simulate(10, 3, **options)


@pytest.mark.parametrize("family", ["kinetic", "log", "noise"])
@pytest.mark.parametrize("degree", [1, 50])
def test_the_smallest_study_can_be_drawn(family, degree):
    for seed in range(3):
        table = rt.simulate(2, 1, family=family, degree=degree, seed=seed).expression
        assert table.shape == (2, 5) and np.isfinite(table[["G1", "G2"]]).all(axis=None)
