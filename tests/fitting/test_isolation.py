"""A fit neither depends on nor changes its caller's PyTorch state, and treats a module as a training script would."""

import numpy as np
import pandas as pd
import pytest
import torch

import rids_torch as rt
from rids_torch.data.scaling import Units

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def table():
    return rt.simulate(10, 10, degree=2, noise=0.005, signed=True).expression


@pytest.fixture(scope="module")
def reference_edges(table):
    return rt.fit(table, steps=40, device="cpu").edges


class TiedWithDropout(torch.nn.Module):
    """Two layers with tied weights, and dropout between them."""

    def __init__(self):
        super().__init__()
        self.first, self.dropout = torch.nn.PReLU(), torch.nn.Dropout(0.02)
        self.second = self.first
        self.register_buffer("calls_in_training", torch.zeros(()))

    def forward(self, x):
        self.calls_in_training += self.training
        return self.second(self.dropout(self.first(x - 0.5)))


@pytest.mark.parametrize(
    "context", [torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu"), lambda: torch.device("meta")]
)
def test_the_callers_mode_changes_nothing(table, reference_edges, context):
    with context():
        inside = rt.fit(table, steps=40, device="cpu")
    pd.testing.assert_frame_equal(inside.edges, reference_edges)


def test_a_module_trains_in_train_mode_from_the_fits_own_seed(table, tmp_path):
    before = torch.get_rng_state()
    first, again, other = (rt.fit(table, response=TiedWithDropout(), steps=40, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(before, torch.get_rng_state())
    assert first.response.calls_in_training >= 40 and not first.response.training
    assert first.edges.equals(again.edges) and not first.edges.equals(other.edges)
    first.save(tmp_path)
    loaded = rt.load(tmp_path, response=TiedWithDropout())
    assert loaded.response.first is loaded.response.second
    np.testing.assert_allclose(loaded.predict("G1"), first.predict("G1"), atol=1e-5)


@pytest.mark.parametrize("base", [2.0, np.e, 10.0])
def test_a_dose_on_log1p_values_multiplies_the_abundance(base):
    units, abundance = Units(1.0, np.zeros(3), np.full(3, 4.0), True, base), np.array([0.0, 0.5, 40.0])
    halved = units.to_value(units.multiply(units.to_level(np.log1p(abundance) / np.log(base)), 0.5))
    np.testing.assert_allclose(base**halved - 1, abundance / 2, atol=1e-12)
