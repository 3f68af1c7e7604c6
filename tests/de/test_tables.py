"""The table of effects: its shrunken fold changes, its outliers, and its short form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rids_torch as rt
from rids_torch.de import analysis
from rids_torch.de.estimate import estimate_effects
from rids_torch.de.shrinkage import shrink
from rids_torch.de.tables import effect_tables, every_effect

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_shrinkage_gives_the_posterior_mean_under_the_true_prior():
    rng = np.random.default_rng(0)
    se, real = rng.uniform(0.2, 1, 20_000), rng.random(20_000) < 0.2
    seen = real * rng.normal(0, 2, 20_000) + se * rng.normal(size=20_000)
    slab, spike = 0.2 * stats.norm.pdf(seen, 0, np.hypot(2, se)), 0.8 * stats.norm.pdf(seen, 0, se)
    exact = seen * 4 / (4 + se**2) * slab / (slab + spike)
    shrunk = shrink(seen[None], se[None], 2 * stats.norm.sf(np.abs(seen / se))[None])[0]
    assert np.abs(shrunk - exact).mean() < 0.02 and (np.abs(shrunk) <= np.abs(seen)).all()


def test_an_outlier_is_named_beside_its_effect(lab):
    counts, sheet = lab.study(lab.pair(n=4))
    counts.loc["G500X", "S06"] *= 60
    counts.loc["G501X", "S01"] *= 60
    effects = lab.analyse(counts, sheet).effects.set_index("gene")
    assert effects["outliers"][["G500X", "G501X", "G502X"]].tolist() == ["S06", "S01", ""]
    assert effects["log2fc"][["G500X", "G501X"]].abs().max() < 0.5


def test_leaving_out_outliers_keeps_the_far_tail_honest():
    rng, small = np.random.default_rng(0), 0
    for _ in range(10):
        values = rng.normal(8, 2, 20_000) + 0.2 * np.sqrt(4 / rng.chisquare(4, 20_000)) * rng.normal(size=(6, 20_000))
        data = rt.Dataset(
            tuple(map(str, range(20_000))), values, ((),) * 3 + ((("X", "knockout"),),) * 3, ("",) * 6, "log"
        )
        small += (estimate_effects(data).pvalue < 1e-4).sum()
    assert 8 <= small <= 32  # 20 are expected


def test_swapping_the_labels_mirrors_the_result(lab):
    counts, sheet = lab.study(lab.pair(n=3))
    first, second = (
        lab.analyse(counts, sheet.assign(perturbation=labels)).effects.set_index("gene").sort_index()
        for labels in (["control"] * 3 + ["OTHER1"] * 3, ["OTHER1"] * 3 + ["control"] * 3)
    )
    np.testing.assert_allclose(first["log2fc"], -second["log2fc"], atol=1e-3)
    np.testing.assert_allclose(np.log(first["pvalue"]), np.log(second["pvalue"]), atol=0.02)


def test_a_short_table_keeps_the_targets_and_the_most_significant_and_loses_nothing(studies):
    data = studies.bulk("counts", genes=200).read()
    effects = estimate_effects(data)
    full, tables = effect_tables(data, effects)["effects"], effect_tables(data, effects, 20)
    short = tables["effects"]
    assert (len(full), len(short)) == (600, 20)
    assert full.groupby("perturbation")["pvalue"].is_monotonic_increasing.all()
    others = [table.query("perturbation != gene")["pvalue"] for table in (full, short)]
    assert sorted(others[1]) == sorted(others[0])[:17]
    pd.testing.assert_frame_equal(every_effect(tables, data.genes), full, rtol=1e-4, atol=0)


def test_top_cuts_edges_alone_and_a_short_file_loads_whole(fit_small, tmp_path, monkeypatch):
    assert len(fit_small(top=5).effects) == 9 * 12
    monkeypatch.setattr(analysis, "effect_tables", lambda data, effects: effect_tables(data, effects, 30))
    fit_small(out=tmp_path)
    assert len(pd.read_table(tmp_path / "effects.tsv")) == 30 and len(rt.load(tmp_path).effects) == 9 * 12
