"""The paper's presets and figures, through ``rt.fit``."""

import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.settings import resolve

SCRIPTS = Path(__file__).parents[2] / "scripts"

pytestmark = pytest.mark.filterwarnings("ignore:the learned system did not settle")


def regular(seed):
    return rt.simulate(100, 32, graph="regular", degree=10, seed=seed)


def exact_rows(study, result):
    return np.abs(result.network.weight.detach().numpy() - study.system.A.toarray()).max(1) <= 1e-5


@pytest.mark.parametrize(
    ("preset", "constants"),
    [
        ("paper", ("hill", 0.02, 1e-5, 0.5, None)),
        ("paper-ecoli", ("saturating", 0.005, 3, 5, (0.047, 0.5893))),
        ("paper-yeast", ("saturating", 0.005, 0.3, 0.5, (0.5571, 0.3749))),
    ],
)
def test_the_presets_hold_the_papers_constants(preset, constants):
    exact, learned = (resolve({"preset": preset, "solver": solver}) for solver in ("exact", "alternating"))
    assert (exact.response, exact.delta, exact.rho, exact.gamma, exact.initial_b) == constants
    assert learned.initial_b is None and (rt.Hill.initial_b, rt.Saturating.initial_b) == ((0.5,), (0.5, 0.5))


@pytest.mark.parametrize("solver", ["adam", "exact", "alternating", "basis-pursuit"])
@pytest.mark.parametrize("preset", ["paper", "paper-ecoli", "paper-yeast"])
def test_every_solver_is_certified_under_every_preset(preset, solver):
    result = rt.fit(rt.simulate(30, 12, degree=5).expression, preset=preset, solver=solver, rho=0.1)
    convergence, b = result.info["convergence"], result.network.b.detach()
    assert convergence["converged"] and convergence["gap"] <= 1e-6 and len(result.edges) > 0
    assert not result.network.basal_rate.any()
    assert (b != b[0]).any() == (preset != "paper" and solver in ("adam", "alternating"))


def test_regular_graphs_are_recovered_from_32_knockouts():
    options = {"preset": "paper", "solver": "basis-pursuit", "nonnegative": True}
    exact = [exact_rows(study, rt.fit(study.expression, **options)) for study in map(regular, range(3))]
    assert np.mean(exact) >= 0.99


def test_the_hard_mask_names_the_genes_that_it_costs():
    study = regular(0)
    with pytest.warns(UserWarning, match="no weights fit"):
        hard = rt.fit(study.expression, preset="paper", solver="basis-pursuit", nonnegative=True, hard_mask=True)
    named = np.isin(study.genes, hard.info["convergence"]["infeasible"])
    wrongly_masked = ((study.system.A.toarray() != 0) & ~hard.network.mask.numpy()).any(1)
    assert named.any() and wrongly_masked[named].all()
    signed = rt.fit(study.expression, preset="paper", solver="basis-pursuit")
    assert exact_rows(study, signed)[wrongly_masked].mean() > 0.5


@pytest.mark.filterwarnings("ignore:DREAM5's p-values")
def test_the_published_e_coli_figures(real_data):
    stem = f"{real_data}/dream5/net3"
    files = {"design": f"{stem}_chip_features.tsv", "regulators": f"{stem}_transcription_factors.tsv"}
    result = rt.fit(f"{stem}_expression_data.tsv.gz", preset="paper-ecoli", solver="exact", **files)
    short, long = (rt.evaluate(result.edges, f"{stem}_gold_standard.tsv.gz", top=top) for top in (100_000, 500_000))
    assert result.info["convergence"]["gap"] <= 1e-6
    assert short["auroc"] == pytest.approx(0.682, abs=0.01) and short["aupr"] == pytest.approx(0.051, abs=0.004)
    assert long["auroc"] == pytest.approx(0.757, abs=0.01)


def test_the_reproduction_command_writes_its_table(tmp_path):
    script = SCRIPTS / "reproduce_paper.py"
    subprocess.run([sys.executable, script, "recovery", "--trials", "1", "--out", tmp_path], check=True)
    table = pd.read_csv(tmp_path / "recovery.md", sep="|", skiprows=[1]).rename(columns=str.strip)
    assert len(table) == 8 and table["rows exact (%)"].iloc[-1] >= 99


def test_each_cell_of_the_synthetic_table_holds_the_right_trials(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    from paper.synthetic import summary

    groups = [("ℓ1", "robust"), ("GENIE3", "TIGRESS")]  # each comes from a sweep of its own
    cells = [cell for methods in groups for cell in product(("er", "regular"), (0.0, 0.1), (8, 14, 32), methods)]
    trials = pd.DataFrame(cells, columns=["graph", "noise", "K", "method"]).assign(AUROC=np.arange(len(cells)) / 100)
    table = summary(trials).set_index(["graph", "noise", "method"])
    for graph, noise, count, method, auroc in trials.itertuples(index=False):
        assert table.loc[(graph, noise, method), f"K = {count}"] == f"{auroc:.2f}"
