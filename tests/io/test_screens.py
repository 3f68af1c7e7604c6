"""Screens as they are sequenced: lanes, guides, many guides in a cell, and one mode."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse
from sklearn.linear_model import PoissonRegressor

import rids_torch as rt
from rids_torch.data.cells.lanes import fit_lanes

GENES = np.array([f"G{number}" for number in range(200)], dtype=object)
TARGETS, MOVED = 8, 12
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def responders(target):
    return np.arange(20 + MOVED * target, 20 + MOVED * (target + 1))


def fold_changes():
    """[targets, and last the control; genes]. A knockdown to 30 % doubles and halves its own twelve genes in turn."""
    folds = np.ones((TARGETS + 1, len(GENES)))
    for target in range(TARGETS):
        folds[target, target], folds[target, responders(target)] = 0.3, np.resize([2.5, 0.4], MOVED)
    return folds


TRUE = {(GENES[target], gene) for target in range(TARGETS) for gene in GENES[responders(target)]}
TARGET = np.append(np.repeat(np.arange(TARGETS), 120), np.full(600, -1))  # of each cell


def cells(folds, target=TARGET, seed=0, **obs):
    """Draw cells from their ``folds`` [cells, genes]."""
    rng = np.random.default_rng(seed)
    means = np.linspace(4, 1, len(GENES)) * folds * rng.lognormal(0, 0.3, (len(folds), 1))
    counts = sparse.csr_array(rng.poisson(means * rng.gamma(5, 0.2, means.shape)).astype("f4"))
    obs = pd.DataFrame({"gene": np.append(GENES[:TARGETS], "non-targeting")[target], **obs})
    return anndata.AnnData(counts, obs=obs.rename(index="c{}".format), var=pd.DataFrame(index=GENES))


def drift(levels, log_sd=0.3):
    return np.random.default_rng(1).lognormal(0, log_sd, (levels.max() + 1, len(GENES)))[levels]


def dealt(count, seed=2):
    return np.random.default_rng(seed).integers(count, size=len(TARGET))


def is_right(result):
    called = result.effects.query("qvalue <= 0.1 and perturbation != gene")
    called = set(zip(called["perturbation"], called["gene"], strict=True))
    return len(called & TRUE) >= 0.95 * len(TRUE) and len(called - TRUE) <= 0.2 * len(called)


def test_the_lanes_factors_are_those_of_a_poisson_regression():
    rng = np.random.default_rng(0)
    groups = rng.integers(5, size=4000)
    lanes, depth = (groups + rng.integers(4, size=4000)) % 6, rng.lognormal(0, 0.3, 4000)  # partly confounded
    counts = rng.poisson(depth * rng.uniform(5, 20, 5)[groups] * rng.uniform(0.5, 2, 6)[lanes])
    by_group, by_lane = ((np.bincount(by, counts) / np.bincount(by, depth))[:, None] for by in (groups, lanes))
    factors = fit_lanes(groups, by_group, lanes, by_lane, depth, "counts").effects[:, 0]
    design = np.hstack([np.eye(6)[lanes][:, 1:], np.eye(5)[groups][:, 1:]])
    glm = PoissonRegressor(alpha=0, solver="newton-cholesky").fit(design, counts / depth, depth)
    np.testing.assert_allclose(factors[1:] / factors[0], np.exp(glm.coef_[:5]), rtol=0.01)


@pytest.mark.parametrize(("column", "count"), [("gem_group", 3), ("lane", 200), ("batch", 60)])
@pytest.mark.parametrize("log", [False, True])
def test_lanes_are_corrected_for_and_split_no_cells(column, count, log):
    lane = np.where(TARGET >= 0, dealt(count), np.minimum(dealt(count), dealt(count, 3)))  # controls in the early ones
    adata = cells(fold_changes()[TARGET] * drift(lane), **{column: lane})
    if log:
        adata.X = np.log1p(adata.X.toarray() / adata.X.sum(1)[:, None] * 500)
    data = rt.read(adata)
    assert len(data.values) == (TARGETS + 1) * (4 if column == "batch" else 1)
    assert is_right(rt.differential_expression(data))
    assert count > 3 or not is_right(rt.differential_expression(adata, batch="none"))


def test_a_file_for_each_lane_is_the_same_as_a_column():
    lane = np.sort(dealt(12))
    target = np.random.default_rng(0).permutation(TARGET)
    adata = cells(fold_changes()[target] * drift(lane), target, lane=lane)
    files = [adata[lane == number].copy() for number in range(12)]
    for file in files:
        del file.obs["lane"]
    np.testing.assert_allclose(rt.read(files).values, rt.read(adata).values)


@pytest.mark.parametrize(
    ("options", "donors"), [({"batch": "donor"}, 3), ({"unit": "donor"}, 3), ({"batch": "donor"}, 12)]
)
def test_donors_still_count_as_replicates(options, donors):
    donor = dealt(donors)
    lane = 10 * donor + dealt(10, 3)
    own_way = drift(donor * (TARGETS + 1) + TARGET + 1, 0.1)  # of each perturbation in each donor
    adata = cells(fold_changes()[TARGET] * drift(lane) * own_way, donor=donor, lane=lane)
    result = rt.differential_expression(adata, **options)
    assert result.info["effects"]["noise_from"] == "replicates" and is_right(result)


def test_a_lane_without_controls_is_corrected_and_named():
    lane = np.where(TARGET >= 0, dealt(4), dealt(3))
    data = rt.read(cells(fold_changes()[TARGET] * drift(lane, 0.5), lane=lane + 1))
    assert "No control in 1 lane: 4." in data.summary() and is_right(rt.differential_expression(data))


def test_lanes_that_share_no_perturbation_are_batches():
    lane = np.where(TARGET >= 0, TARGET, dealt(TARGETS - 1))  # the last has no control
    lane[:2] = 1  # wrong calls link nothing
    result = rt.differential_expression(cells(fold_changes()[TARGET] * drift(lane), lane=lane))
    assert list(result.perturbations["flag"]) == [""] * (TARGETS - 1) + ["no control in its batch"]
    assert result.perturbations["responding"][:-1].mean() == pytest.approx(MOVED, abs=2)


def guided(change):
    """Analyse three guides for each target. ``change`` edits the fold changes of the cells of G0's third."""
    folds, number = fold_changes()[TARGET], np.arange(len(TARGET)) % 3
    folds[(TARGET == 0) & (number == 2)] = change(folds[0].copy())
    guide = [f"{'NT' if target < 0 else GENES[target]}_{n + 1}" for target, n in zip(TARGET, number, strict=True)]
    return rt.differential_expression(cells(folds, guide=guide))


def off_target(folds):
    folds[20:], folds[150:170] = 1, 3
    return folds


@pytest.mark.parametrize(
    ("change", "flag", "left"),
    [(np.ones_like, "weaker than its siblings", 1), (off_target, "unlike its siblings", 0.3)],
)
def test_the_guide_that_disagrees_is_named(change, flag, left):
    result = guided(change)
    guides = result.guides.set_index("guide")
    assert guides["flag"][guides["flag"] != ""].to_dict() == {"G0_3": flag}
    assert list(guides["cells"]) == [200] * 3 + [40] * 3 * TARGETS
    assert guides["left"]["G0_3"] == pytest.approx(left, rel=0.35)
    assert guides["left"].drop("G0_3").median() == pytest.approx(0.3, rel=0.15)
    assert abs(guides["agreement"]["G0_3"]) < 0.4 < 0.8 < guides["agreement"].drop("G0_3").min()
    assert guides["strength"]["G0_3"] < 1 / 3 < 0.6 < guides["strength"].drop("G0_3").min()
    assert result.perturbations["verdict"][0].endswith(f"guide G0_3 is {flag}")


@pytest.mark.parametrize("share", [0, 0.3, 0.5])
def test_the_share_of_escaped_cells(share):
    escaped = np.random.default_rng(3).random(len(TARGET)) < share
    result = rt.differential_expression(cells(fold_changes()[np.where(escaped, -1, TARGET)]))
    assert result.perturbations["escaped"].mean() == pytest.approx(share, abs=0.07)
    assert result.guides.empty


def test_no_escapes_are_estimated_without_a_response():
    assert rt.differential_expression(cells(np.ones((len(TARGET), 1)))).perturbations["escaped"].isna().all()


def test_many_guides_in_a_cell():
    has = np.random.default_rng(0).random((1500, TARGETS + 22)) < 0.15  # G170 and on move nothing
    has = has[has.any(1)]
    targets = np.append(GENES[:TARGETS], GENES[170:192])
    folds = np.exp(has[:, :TARGETS] @ np.log(fold_changes()[:TARGETS]))
    adata = cells(folds, np.zeros(len(has), int))
    adata.obs["gene"] = ["|".join(f"{gene}_g{1 + row % 2}" for gene in targets[own]) for row, own in enumerate(has)]
    result = rt.differential_expression(adata)
    effects = result.effects.query("perturbation != gene")
    true = np.array([pair in TRUE for pair in zip(effects["perturbation"], effects["gene"], strict=True)])
    assert (effects["qvalue"][true] <= 0.1).all() and (effects["pvalue"][~true] < 0.01).mean() < 0.015
    assert set(effects["reference"]) == {"cells without it"}
    raised = result.effects.query("perturbation == 'G0'").set_index("gene")["log2fc"][GENES[responders(0)[::2]]]
    assert raised.mean() == pytest.approx(np.log2(2.5), abs=0.1)
    assert result.guides.set_index("guide")["cells"]["G0_g1"] == has[::2, 0].sum()


def test_a_screen_has_one_mode_and_a_bare_name_repeats_it():
    folds = fold_changes()
    folds[1, 1], folds[2, 2], folds[3] = 0.02, 1, np.append(np.ones(3), [4, *np.ones(196)])
    adata = cells(folds[TARGET])[:, np.arange(len(GENES)) != 4]
    result = rt.fit(adata, steps=20, threads=1)
    assert list(result.perturbations["mode"]) == ["knockdown"] * 3 + ["overexpression"] + ["knockdown"] * 4
    assert "cannot tell a knockdown from a frameshift" in result.info["input"]["summary"]
    predicted = result.predict(["control", "G0", "G4", "G0=0x"])
    ratios = predicted / predicted.iloc[0]
    assert (
        ratios.loc["G0", "G0"] == pytest.approx(result.perturbations["left"][0], rel=0.02)
        and ratios.loc["G0=0x", "G0"] == 0
    )
    for target in (0, 4):  # measured or not
        assert ratios.loc[GENES[target], GENES[responders(target)[::2]]].mean() == pytest.approx(2.5, rel=0.15)


def test_a_feature_reference_beside_a_matrix_names_the_targets(tmp_path):
    adata, guides = cells(fold_changes()[TARGET]), np.array([f"oligo-{n}" for n in range(TARGETS + 1)])
    (folder := tmp_path / "filtered_feature_bc_matrix").mkdir()
    (tmp_path / "crispr_analysis").mkdir()
    io.mmwrite(folder / "matrix.mtx", adata.X.T)
    (folder / "features.tsv").write_text("".join(f"{gene}\t{gene}\tGene Expression\n" for gene in GENES))
    (folder / "barcodes.tsv").write_text("\n".join(adata.obs_names))
    reference = pd.DataFrame({"id": guides, "name": guides, "target_gene_name": [*GENES[:TARGETS], "Non-Targeting"]})
    reference.to_csv(tmp_path / "crispr_analysis" / "feature_reference.csv", index=False)
    calls = pd.DataFrame({"cell_barcode": adata.obs_names, "num_features": 1, "feature_call": guides[TARGET]})
    data = rt.read(folder, design=calls)
    assert data.perturbed == tuple(GENES[:TARGETS]) and set(data.guide_table["guide"]) == set(guides)


def test_a_guide_that_cell_ranger_is_told_to_ignore_counts_as_absent():
    adata = cells(fold_changes()[TARGET])
    guides = np.array([f"oligo-{n}" for n in range(TARGETS + 1)], dtype=object)
    calls = guides[TARGET] + np.resize(["", "|spare"], len(TARGET))
    calls[:10] = "spare"
    var = pd.DataFrame(index=[*GENES, *guides, "spare"])
    var["feature_types"] = ["Gene Expression"] * len(GENES) + ["CRISPR Guide Capture"] * (TARGETS + 2)
    var["target_gene_name"] = [""] * len(GENES) + [*GENES[:TARGETS], "Non-Targeting", "Ignore"]
    counts = sparse.hstack([sparse.csr_array(adata.X), sparse.csr_array((len(TARGET), TARGETS + 2))], format="csr")
    data = rt.read(type(adata)(counts, obs=pd.DataFrame({"feature_call": calls}, adata.obs_names), var=var))
    assert data.perturbed == tuple(GENES[:TARGETS]) and data.cells.sum() == len(TARGET) - 10
