"""Pairs of perturbations against the sums of their singles."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import rids_torch as rt
from rids_torch.cli import main
from rids_torch.de.covariates import CovariateFit
from rids_torch.de.design import Design
from rids_torch.de.estimate import estimate_effects
from rids_torch.de.tables import effect_tables
from rids_torch.sheet.conditions import Perturbation

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LABELS = ("control", "A", "B", "A+B")


def study(effects, kind="counts", seed=0, controls=3):
    """Simulate triplicates from the log2 ``effects`` [3, genes] of A, B and A+B."""
    rng = np.random.default_rng(seed)
    condition = np.repeat(np.arange(4), [controls, 3, 3, 3])
    logs = np.vstack([0 * effects[0], effects])[condition] + rng.normal(8, 1.5, effects.shape[1])
    logs += rng.normal(0, 0.2, logs.shape)
    values = {"counts": rng.poisson(2**logs), "log": logs, "linear": 2**logs}[kind]
    table = pd.DataFrame(values).add_prefix("G")
    return table.assign(perturbation=np.array(LABELS)[condition])


def singles(genes=600):
    """Return the effects of A and of B, each on 30 genes of its own."""
    first, second = np.zeros((2, genes))
    first[:30], second[30:60] = np.tile([2.0, -2.0], 15), np.tile([2.0, -2.0], 15)
    return first, second


def masked(**options):
    """A study in which the pair has the effects of B alone."""
    first, second = singles()
    return study(np.array([first, second, second]), **options)


@pytest.mark.parametrize("kind", ["counts", "log", "linear"])
@pytest.mark.parametrize("design", ["plain", "few controls", "batches", "covariate"])
def test_additive_effects_give_calibrated_pvalues(kind, design):
    rng = np.random.default_rng(1)
    first, second = rng.normal(0, 1, (2, 2000)) * (rng.random((2, 2000)) < 0.2)
    table = study(np.array([first, second, first + second]), kind, controls=2 if design == "few controls" else 3)
    options = {}
    if design == "batches":
        table["batch"] = list("xyz" * 4)
    if design == "covariate":
        table["age"], options = rng.normal(size=len(table)) + (table["perturbation"] == "A"), {"covariate": "age"}
    result = rt.differential_expression(table, scale=kind, **options)
    assert 0.03 < (result.epistasis["pvalue"] < 0.05).mean() < 0.07
    assert result.pairs["verdict"].item() == "no clear departure from the sum"


@pytest.mark.parametrize("batches", ["xxxxxxxx", "xyxyxyxy", "xyxxxxyy", "xyxxyyyy"])
def test_the_variance_is_that_of_least_squares(batches):
    a, b = Perturbation("A", "knockout"), Perturbation("B", "knockout")
    design = Design.of([(), (), (a,), (a,), (b,), (b,), (a, b), (a, b)], list(batches))
    weights = np.repeat([0.5, 1.0, 2.0, 3.0], 2)[:, None]
    has_a, has_b = np.repeat([[0, 1, 0, 1], [0, 0, 1, 1]], 2, axis=1)
    matrix = np.column_stack([pd.get_dummies(list(batches)), has_a, has_b, has_a * has_b]).astype(float)
    expected = np.linalg.inv(matrix.T @ (weights * matrix))[-1, -1]
    assert design.epistasis_variance(weights).item() == pytest.approx(expected)
    assert CovariateFit(design, weights).epistasis_variance().item() == pytest.approx(expected)


def test_a_single_must_have_the_context_mode_and_dose_of_the_pair():
    a, b = Perturbation("A", "knockout"), Perturbation("B", "knockout")
    others = [(a, b.at_dose("2")), (a, Perturbation("B", "knockdown")), (a, b, Perturbation("C", "knockout"))]
    conditions = [(a,), (b,), (a, b), *others, (a,), (a, b)]
    design = Design.of(conditions, list("xxxxxxyy"), list("xxxxxxyy"))
    assert design.pairs.T.tolist() == [design.condition[[2, 0, 1]].tolist()]


ONE, OTHER = singles()
VERDICTS = {
    "like A": (ONE, OTHER, ONE),
    "like B": (ONE, 0 * ONE, 0 * ONE),
    "like both singles": (ONE, ONE, ONE),
    "stronger than the sum": (ONE, OTHER, 2 * (ONE + OTHER)),
    "weaker than the sum": (ONE, ONE, 0 * ONE),
    "stronger on some genes, weaker on others": (ONE, OTHER, 2 * ONE),
}


@pytest.mark.parametrize("verdict", VERDICTS)
def test_a_pair_gets_the_verdict_that_was_simulated(verdict):
    assert rt.differential_expression(study(np.array(VERDICTS[verdict]))).pairs["verdict"].item() == verdict


def test_each_context_is_tested_apart():
    additive = study(np.array([ONE, OTHER, ONE + OTHER]))
    table = pd.concat([additive.assign(context="mock"), masked(seed=1).assign(context="drug")], ignore_index=True)
    result = rt.differential_expression(table)
    verdicts = dict(result.pairs[["context", "verdict"]].to_numpy())
    assert verdicts == {"mock": "no clear departure from the sum", "drug": "like B"}
    effects = result.effects.pivot(index=["context", "gene"], columns="perturbation", values="log2fc")
    departure = result.epistasis.set_index(["context", "gene"])["log2fc"].sort_index()
    np.testing.assert_allclose(departure, effects["A+B"] - effects["A"] - effects["B"], atol=1e-9)


def test_each_time_is_tested_apart():
    early = study(np.array([ONE, OTHER, ONE + OTHER]))
    table = pd.concat([early.assign(time=0), masked(seed=1).assign(time=2)], ignore_index=True)
    pairs = rt.differential_expression(table.assign(series=np.tile(np.arange(12), 2))).pairs
    assert dict(pairs[["time", "verdict"]].to_numpy()) == {0: "no clear departure from the sum", 2: "like B"}


def test_finished_tables_are_tested_with_their_own_errors(tmp_path):
    for name, change in (("A", ONE), ("B", OTHER), ("A+B", OTHER)):
        z = (change + 0.01) / 0.2
        columns = {"baseMean": 100, "log2FoldChange": 0.2 * z, "lfcSE": 0.2, "stat": z, "pvalue": 2 * norm.sf(abs(z))}
        pd.DataFrame(columns).assign(padj=1).rename("G{}".format).to_csv(tmp_path / f"{name}.csv")
    result = rt.differential_expression([rt.read(file, label=file.stem) for file in tmp_path.glob("*.csv")])
    np.testing.assert_allclose(result.epistasis["se"], 0.2 * np.sqrt(3), rtol=1e-5)
    assert result.pairs[["departing", "verdict"]].to_numpy().tolist() == [[30, "like B"]]


def test_a_gene_that_a_single_lacks_is_not_tested():
    table = masked(kind="log")
    table.loc[table["perturbation"] == "A", "G0"] = np.nan
    genes = set(rt.differential_expression(table, scale="log").epistasis["gene"])
    assert len(genes) == 599 and "G0" not in genes


def test_a_long_table_keeps_the_most_significant_tests_and_the_whole_counts():
    data = rt.read(masked())
    whole, short = (effect_tables(data, estimate_effects(data), rows) for rows in (10_000, 20))
    pd.testing.assert_frame_equal(short["epistasis"], whole["epistasis"][:20])
    pd.testing.assert_frame_equal(short["pairs"], whole["pairs"])


def test_the_command_writes_and_prints_the_pairs(tmp_path, capsys):
    masked().to_csv(tmp_path / "counts.tsv", sep="\t", index=False)
    with pytest.raises(SystemExit, match="0"):
        main(["effects", str(tmp_path / "counts.tsv"), "--out", str(tmp_path / "out")])
    assert "like B" in capsys.readouterr().out
    assert len(pd.read_table(tmp_path / "out/epistasis.tsv")) == 600
    assert pd.read_table(tmp_path / "out/pairs.tsv")["verdict"].item() == "like B"
    assert "epistasis" in (tmp_path / "out/methods.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("left_out", [None, "A", "A+B"])
def test_a_run_keeps_its_tests_and_has_the_files_only_with_a_pair_and_its_singles(fit_small, tmp_path, left_out):
    table = masked().iloc[:, 560:]
    result = fit_small(table[table["perturbation"] != left_out], out=tmp_path)
    loaded = rt.load(tmp_path)
    for name in ("epistasis", "pairs"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name), check_dtype=False)
        assert getattr(loaded, name).empty == bool(left_out) != (tmp_path / f"{name}.tsv").exists()
    loaded.report(tmp_path / "report.html")


def test_an_earlier_run_says_that_it_has_no_such_tests():
    new = rt.differential_expression(masked())
    tables = {"effects": new.effects, "perturbations": new.perturbations}
    for old in (
        rt.DifferentialExpression(tables, [], new.info),
        rt.load(Path(__file__).parents[1] / "fixtures/format-1"),
    ):
        with pytest.raises(rt.InputError, match="earlier version"):
            _ = old.epistasis


def test_the_worms_pathway_is_ordered(real_data):
    """EGL-9 acts through HIF-1, and partly without VHL-1."""
    pairs = rt.differential_expression(real_data / "pairs/worm/expression.tsv.gz").pairs
    assert dict(pairs[["perturbation", "verdict"]].to_numpy()) == {
        "egl-9+hif-1": "like hif-1",
        "egl-9+vhl-1": "like egl-9",
    }
