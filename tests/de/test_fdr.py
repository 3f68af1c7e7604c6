"""The q-values and the table of effects."""

import numpy as np
import pytest
from scipy import stats

from rids_torch.de.estimate import estimate_effects
from rids_torch.de.fdr import FDR, q_values
from rids_torch.de.tables import effect_tables
from rids_torch.io.read import read

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_q_values_are_benjamini_and_hochbergs_within_each_perturbation():
    pvalue = np.random.default_rng(0).random((3, 50)) ** 3
    pvalue[0, :7] = pvalue[2] = np.nan
    qvalue = q_values(pvalue, None)
    np.testing.assert_array_equal(np.isnan(qvalue), np.isnan(pvalue))
    np.testing.assert_allclose(qvalue[0, 7:], stats.false_discovery_control(pvalue[0, 7:]))
    np.testing.assert_allclose(qvalue[1], stats.false_discovery_control(pvalue[1]))


def test_independent_filtering_gains_calls():
    pvalue = np.ones((1, 1000))
    pvalue[0, -20:] = 0.003
    assert not (q_values(pvalue, None) <= FDR).any()
    assert (q_values(pvalue, np.arange(1000.0)) <= FDR).sum() == 20


def test_a_short_table_keeps_the_targets_and_the_most_significant(studies):
    data = studies.bulk("counts", genes=200).read()
    effects = estimate_effects(data)
    full, short = (effect_tables(data, effects, top)[1]["effects"] for top in (600, 20))
    assert list(full) == ["perturbation", "mode", "gene", "log2fc", "se", "pvalue", "qvalue"]
    assert (len(full), len(short)) == (600, 20)
    assert full.groupby("perturbation")["pvalue"].is_monotonic_increasing.all()
    others = [table.query("perturbation != gene")["pvalue"] for table in (full, short)]
    assert sorted(others[1]) == sorted(others[0])[:17]


def test_papalexi_has_hundreds_of_effects_and_none_among_its_controls(real_data):
    cells = pytest.importorskip("anndata").read_h5ad(real_data / "perturbseq/papalexi.h5ad")
    data = read(cells)
    info, _ = effect_tables(data, estimate_effects(data), 1)
    assert info["effects"]["responding"] >= 300
    assert info["control_check"]["passed"]
    controls = cells.to_df().assign(batch=cells.obs["replicate"])[cells.obs["gene_target"] == "non-targeting"]
    labels = np.random.default_rng(0).choice(["control"] * 2 + [f"DECOY{n}" for n in range(6)], len(controls))
    mock = estimate_effects(read(controls.assign(perturbation=labels)))
    assert (q_values(mock.pvalue, mock.base_mean) <= FDR).sum() <= 5
