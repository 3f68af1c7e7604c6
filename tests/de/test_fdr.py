"""The q-values."""

import numpy as np
import pytest
from scipy import stats

from rids_torch.de.analysis import analyse_effects
from rids_torch.de.estimate import estimate_effects
from rids_torch.de.fdr import FDR, q_values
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
    assert (q_values(pvalue, np.arange(1000.0) / 100) <= FDR).sum() == 20


def test_papalexi_has_hundreds_of_effects_and_none_among_its_controls(real_data):
    cells = pytest.importorskip("anndata").read_h5ad(real_data / "perturbseq/papalexi.h5ad")
    data = read(cells)
    info, _ = analyse_effects(data, estimate_effects(data))
    assert info["effects"]["responding"] >= 300
    assert info["control_check"]["passed"]
    controls = cells.to_df().assign(batch=cells.obs["replicate"])[cells.obs["gene_target"] == "non-targeting"]
    labels = np.random.default_rng(0).choice(["control"] * 2 + [f"DECOY{n}" for n in range(6)], len(controls))
    mock = estimate_effects(read(controls.assign(perturbation=labels)))
    assert (q_values(mock.pvalue, mock.base_mean) <= FDR).sum() <= 5
