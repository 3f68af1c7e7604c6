"""What the page and the terminal say of effects."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.cli.outcome import format_paths, outcome
from rids_torch.de import analysis
from rids_torch.output.effect_text import perturbation_names
from rids_torch.output.report import volcano
from rids_torch.output.report.columns import rounded
from rids_torch.output.report.effect_checks import control_check
from rids_torch.output.report.effects import placed_effects, ranked_perturbations, sample_groups
from rids_torch.output.report.headline import headline
from rids_torch.output.report.heatmap import heat_maps
from rids_torch.output.run import read_run
from rids_torch.output.tensorboard_log import write_events

from ..studies import bulk

FAILED = {"comparisons": 2, "tests": 1000, "calls": 40, "share_below_0.05": 0.2, "passed": False}
TWO_MODES = [
    ("G1", "knockout", "G1", -5.0, 0.001),
    ("G1", "knockout", "G3", 2.0, 0.01),
    ("G1", "knockout", "G4", 0.1, 0.1004),
    ("G1", "overexpression", "G3", -2.0, 0.01),
    ("G1", "overexpression", "G4", 1.0, 0.02),
    ("G1+G2", "knockout", "G2", -4.0, 0.001),
]


@pytest.fixture
def study(unbroken_run):
    """A function that builds a run with the given effects: perturbation, mode, gene, log2fc, qvalue."""
    run = read_run(unbroken_run)

    def with_effects(rows, responding, flags=""):
        effects = pd.DataFrame(rows, columns=["perturbation", "mode", "gene", "log2fc", "qvalue"])
        table = effects[["perturbation", "mode"]].drop_duplicates(ignore_index=True)
        table = table.assign(samples=3, left=np.nan, up=responding, down=0, responding=responding, flag=flags)
        tables = {"effects": effects.assign(pvalue=effects["qvalue"] / 10), "perturbations": table}
        found = run.info["effects"] | {"responding": sum(responding), "noise_from": "replicates"}
        return replace(run, tables=run.tables | tables, info=run.info | {"effects": found})

    return with_effects


def test_the_headline_counts_a_gene_once_and_no_target(study):
    run = study(TWO_MODES, [1, 2, 0])
    assert headline(run)[0] == "2 genes respond to 2 of the 3 perturbations: 3 effects at q ≤ 0.1."
    assert "replicates" in headline(run)[1]
    assert headline(study(TWO_MODES, [1, 7, 0]))[0].startswith("At least 7 genes")
    assert headline(study(TWO_MODES[:3], [1]))[0] == "1 gene responds to the perturbation at q ≤ 0.1."
    assert headline(study(TWO_MODES[:1], [0]))[0] == "No gene responds to the perturbation at q ≤ 0.1."


def test_a_gene_in_two_modes_has_two_volcanoes(study):
    run = study(TWO_MODES, [1, 2, 0])
    assert perturbation_names(ranked_perturbations(run.tables)) == ["G1 (overexpression)", "G1 (knockout)", "G1+G2"]
    more, less, double = volcano.volcanoes(placed_effects(run.tables, run.model.genes), 3)
    assert (more["log2fc"], more["targets"], double["targets"]) == ([-2, 1], [], [0])
    assert (less["gene"], less["targets"], less["responds"]) == ([0, 2, 3], [0], [0, 1, 0])


def test_subsampling_keeps_the_responders_the_target_and_the_whole_range():
    row, gene = np.divmod(np.arange(200 * 2000), 2000)
    effects = pd.DataFrame({"row": row, "gene": gene, "log2fc": 1.0, "pvalue": (gene + 1) / 2000, "qvalue": 0.5})
    found = volcano.volcanoes(effects.assign(is_target=gene == 1500, responds=gene < np.where(row, 20, 1000)), 200)
    assert sum(len(each["gene"]) for each in found) <= 80_000 + 200
    assert [sum(each["responds"]) for each in found] == [1000] + [20] * 199
    for each in found:
        assert each["gene"][each["targets"][0]] == 1500
        assert np.diff(each["gene"]).min() > 0 and each["gene"][-1] == 1999 and each["listed"] == 2000


def test_the_heat_map_clusters_rows_and_columns_and_keeps_each_value_in_its_cell(study):
    rows = [(f"G{p + 1}", "knockout", f"G{g + 1}", p + g / 10, 0.01) for p in range(4) for g in range(4 + p % 2, 10, 2)]
    run = study(rows, [3] * 4)
    (heat,) = heat_maps(placed_effects(run.tables, run.model.genes), 0.1)
    for order in (heat["rows"], heat["genes"]):
        assert np.count_nonzero(np.diff(np.array(order) % 2)) == 1
    for p, values in zip(heat["rows"], heat["log2fc"], strict=True):
        assert values == [round(p + g / 10, 2) if p % 2 == g % 2 else None for g in heat["genes"]]


@pytest.mark.parametrize("emptied", [["effects"], ["effects", "perturbations"]])
def test_empty_tables_still_give_a_page_and_an_outcome(study, tmp_path, emptied):
    run = study(TWO_MODES, [0, 0, 0])
    run = replace(run, tables=run.tables | {name: run.tables[name].head(0) for name in emptied})
    rt.Result(run).report(tmp_path / "report.html")
    assert 'id="heat"' not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert outcome(run).startswith("No gene responds")


def test_a_failed_control_check_is_in_the_headline(study):
    run = study(TWO_MODES, [1, 2, 0])
    run = replace(run, info=run.info | {"control_check": FAILED})
    assert any("Controls differ" in sentence for sentence in headline(run))
    assert "FAILED against each other, with 40 false calls in 1,000 tests" in outcome(run)
    states = [control_check(found).state for found in (FAILED, FAILED | {"passed": True}, None)]
    assert states == ["caution", "good", "untested"]


def test_the_terminal_lists_the_strongest_first_and_names_the_flagged(study):
    rows = [(f"P{number}", "knockout", "G1", 1.0, 0.01) for number in range(40)]
    text = outcome(study(rows, range(40, 0, -1), [""] * 20 + ["no response"] * 19 + ["guides disagree"]))
    shown = [line.split()[0] for line in text.splitlines() if " knockout " in line]
    assert shown == [f"P{number}" for number in range(10)]
    assert "and 30 more, 20 of them flagged" in text and "- guides disagree (1; P39): a guide" in text
    assert "- no response (19; P20, P21" in text


def test_a_run_of_format_1_says_that_it_has_no_effects(tmp_path):
    run = read_run(Path(__file__).parents[1] / "fixtures" / "format-1")
    rt.Result(run).report(tmp_path / "report.html")
    write_events(run, tmp_path / "events")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "This run has no effects" in page and 'id="effects"' not in page
    assert outcome(run).startswith("This run has no effects")
    assert "effects.tsv" not in format_paths(tmp_path)


def test_every_responding_perturbation_is_in_a_heat_map_whose_names_can_be_read():
    row, gene = np.divmod(np.arange(150 * 200), 200)
    effects = pd.DataFrame({"row": row, "gene": gene, "log2fc": 1.0, "pvalue": 0.5, "qvalue": 0.5})
    maps = heat_maps(effects.assign(responds=(row == gene) & (row != 7)), 0.1)
    assert [len(each["rows"]) for each in maps] == [60, 60, 29]
    assert sorted(row for each in maps for row in each["rows"]) == [row for row in range(150) if row != 7]
    assert all(set(each["genes"]) == set(each["rows"]) for each in maps)


def test_time_points_follow_the_steady_states_in_order_of_time():
    rows = [("stimulus", 550, 9), ("G1", np.nan, 2), ("stimulus", 350, 1), ("G2", np.nan, 5), ("stimulus", 400, 4)]
    table = pd.DataFrame(rows, columns=["perturbation", "time", "responding"]).assign(mode="")
    names = perturbation_names(ranked_perturbations({"perturbations": table}))
    assert names == ["G2", "G1", "stimulus at 350", "stimulus at 400", "stimulus at 550"]


def test_a_sample_after_a_stimulus_is_no_control():
    rows = [
        ("control", "", np.nan),
        ("control", "a", 0),
        ("control", "a", 20),
        ("stimulus", "a", 10),
        ("control", "b", 20),
    ]
    samples = pd.DataFrame(rows, columns=["perturbation", "series", "time"]).assign(mode="")
    assert list(sample_groups(samples)) == [
        "control",
        "control at 0",
        "stimulus at 20",
        "stimulus at 10",
        "control at 20",
    ]


@pytest.mark.parametrize("digits", [3, 6, 10])
def test_numbers_are_rounded_as_python_prints_them(digits):
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(size=2000) * 10.0 ** rng.integers(-40, 20, 2000), 0, 1000, 0.001, 1e-310]
    assert rounded(values, digits) == [float(f"{value:.{digits}g}") for value in values]
    assert rounded(np.array([np.nan, np.inf, -np.inf]), digits) == [None] * 3


def test_a_screen_with_a_short_table_and_an_unmeasured_target_gets_its_report(fit_small, monkeypatch, tmp_path):
    monkeypatch.setattr(analysis, "effect_tables", partial(analysis.effect_tables, max_rows=100))
    result = fit_small(bulk().reset_index(), steps=1, chunk=50)
    assert "all_effects" in result._tables and "JAK2" in result.genes[40:]
    result.report(tmp_path / "report.html")
    assert 'id="alike-table"' in (tmp_path / "report.html").read_text(encoding="utf-8")
