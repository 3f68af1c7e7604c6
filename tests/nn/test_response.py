import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import make_interp_spline
from torch.testing import assert_close

import rids_torch as rt
from rids_torch.nn.response import RESPONSES, Normalised

FORMULAS = {
    "linear": ((), lambda x: x),
    "power": ((1.7,), lambda x: x**1.7),
    "hill": ((0.6,), lambda x: x**0.6 / (1 + x**0.6)),
    "saturating": ((0.3, 1.4), lambda x: 0.75 * x**1.4 / (1 + 0.3 * x**1.4)),
    "spline": ((0.8,), lambda x: x**0.8),  # before it has learned
}


def spline(log_slopes, **options):
    module = rt.MonotoneSpline(len(log_slopes) - 1, **options)
    module.log_slopes.data = torch.tensor(log_slopes, dtype=torch.float64)
    return module


@pytest.mark.parametrize("name", RESPONSES)
def test_values_follow_the_formula(like, name):
    (b, formula), levels = FORMULAS[name], [0.0, 1e-3, 0.4, 1.0, 7.0]
    found = RESPONSES[name]().to(**like)(torch.tensor(levels, **like), torch.tensor(b, **like))
    assert_close(found, torch.tensor([formula(x) for x in levels], **like))


@pytest.mark.parametrize("name", RESPONSES)
@pytest.mark.parametrize("exponent", [0.05, 0.5, 1.0, 4.0])
def test_values_and_gradients_are_finite_at_and_around_zero(like, name, exponent):
    response = RESPONSES[name]().to(**like)
    x = torch.tensor([0, -1e-3, torch.finfo(like["dtype"]).tiny, 1e-30, 1e-12], **like, requires_grad=True)
    b = torch.full((len(FORMULAS[name][0]),), exponent, **like, requires_grad=True)
    h = response(x, b)
    gradients = torch.autograd.grad(h.sum(), [x, b, *response.parameters()], materialize_grads=True)
    assert h[0] == 0
    assert all(values.isfinite().all() for values in (h, *gradients))


@pytest.mark.parametrize("name", RESPONSES)
def test_gradients_match_finite_differences(name):
    response = spline([0.3, -1.0, 0.8, 0.1]) if name == "spline" else RESPONSES[name]()
    x = torch.linspace(0.05, 1.9, 9, dtype=torch.float64, requires_grad=True)
    b = torch.tensor(FORMULAS[name][0], dtype=torch.float64, requires_grad=True)
    # gradcheck nudges the module's own parameters in place
    assert torch.autograd.gradcheck(lambda x, b, *_: response(x, b), (x, b, *response.parameters()))


@pytest.mark.parametrize("name", RESPONSES)
def test_normalising_pins_the_ends_for_every_b(like, name):
    response = Normalised(RESPONSES[name]()).to(**like)
    b = 0.2 + 2 * torch.rand(6, 1, len(response.initial_b), **like)
    ends = torch.tensor([[0.0, 1.0]], **like)
    assert_close(response(ends, b), ends.expand(6, 2))


def test_the_spline_is_the_integral_of_its_slopes_and_goes_on_straight():
    log_slopes, x = [0.5, -1.0, 1.2, 0.0, -0.3], np.linspace(0, 2, 41)
    slopes = np.exp([*log_slopes, log_slopes[-1]])
    integral = make_interp_spline([0, 0.25, 0.5, 0.75, 1, 2], slopes, k=1).antiderivative()
    found = spline(log_slopes, conditioned=False)(torch.tensor(x), torch.empty(0))
    assert_close(found, torch.tensor(integral(x) / integral(1)))


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(-5, 5), min_size=2, max_size=15), st.floats(0.2, 3))
def test_any_spline_rises_from_zero_through_one(log_slopes, b):
    x = torch.linspace(0, 2, 201, dtype=torch.float64)
    h = spline(log_slopes)(x, x.new_tensor([b])).detach()
    assert (h.diff() > 0).all()
    assert h[[0, 100]].tolist() == pytest.approx([0, 1])


def test_a_spline_needs_a_piece():
    with pytest.raises(rt.InputError, match="pieces"):
        rt.MonotoneSpline(0)
