"""The sparse network, against the dense one."""

import pytest
import torch

import rids_torch as rt
from rids_torch.nn.sparse_network import SparseNetwork
from rids_torch.training.steady_state_model import SteadyStateModel

GENES, REGULATORS = 15, [1, 2, 3, 5, 8, 9, 13]


def sparse_network(seed, b, interpolated):
    torch.manual_seed(seed)
    columns = torch.rand(GENES, len(REGULATORS)).argsort(1)[:, :4]
    mask = torch.rand(GENES, 4) < 0.6
    network = SparseNetwork(GENES, rt.PowerLaw(), columns=columns, regulators=REGULATORS, mask=mask, b=b).double()
    with torch.no_grad():
        network.A.uniform_(-0.2, 0.2)
        network.log_b.uniform_(-0.3, 0.3)
        network.basal_rate.fill_(1)
        network.gain.uniform_(0.5, 1.5)
    if interpolated:
        network.interpolate(torch.tensor([0.0, 2.0], dtype=torch.float64), 1e-3)
    return network


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("b", "interpolated"), [("gene", False), ("gene", True), ("shared", False)])
def test_values_and_gradients_are_those_of_the_dense_network(seed, b, interpolated):
    sparse = sparse_network(seed, b, interpolated)
    dense, x = sparse.dense(), (torch.rand(6, GENES, dtype=torch.float64) + 0.1).requires_grad_()
    torch.testing.assert_close(sparse(x), dense(x))
    found, expected = (torch.autograd.grad(each(x).sin().sum(), [each.A, each.log_b, x]) for each in (sparse, dense))
    torch.testing.assert_close([sparse.spread(found[0]), *found[1:]], list(expected))
    assert expected[0].count_nonzero() == sparse.mask.sum() > 20


@pytest.mark.parametrize("seed", range(3))
def test_fixed_point_iteration_finds_the_steady_state_of_torchdiffeq(seed):
    network, control = sparse_network(seed, "gene", False), torch.ones(GENES, dtype=torch.float64)
    model, clamp = SteadyStateModel(network, control), torch.full((GENES, 2), torch.nan, dtype=torch.float64)
    clamp[1, 0], clamp[[2, 5], 1] = 0, 0.5
    iterated = model.system().rest(control[model.core, None], clamp, torch.zeros_like(clamp), 60)
    model.write_back()
    network.order = None
    integrated = rt.steady_state(network.dense(), control, clamp.T)
    torch.testing.assert_close(iterated.T, integrated.x, atol=1e-5, rtol=0)
    assert (iterated - 1).abs()[clamp.isnan()].max() > 0.02


def test_a_step_in_time_follows_torchdiffeq():
    network, control = sparse_network(0, "shared", False), torch.ones(GENES, dtype=torch.float64)
    network.log_tau = torch.nn.Parameter(torch.linspace(-0.5, 0.5, GENES, dtype=torch.float64))
    model, clamp = SteadyStateModel(network, control), torch.full((GENES, 1), torch.nan, dtype=torch.float64)
    clamp[2], start = 0, torch.rand(GENES, 1, dtype=torch.float64) + 0.5
    stepped = model.system().advance(start, clamp, 0 * start, torch.tensor([0.3], dtype=torch.float64))
    model.write_back()
    torch.testing.assert_close(stepped.T, rt.trajectory(network.dense(), start.T, [0.3], clamp.T)[0], atol=5e-4, rtol=0)


@pytest.mark.filterwarnings("ignore:training did not converge")
def test_a_fit_stores_a_sparse_matrix_and_returns_a_dense_one(tmp_path):
    study = rt.simulate(300, 60, graph="scale-free", degree=2, noise=0.01, signed=True)
    result = rt.fit(study.expression, device="cpu", out=tmp_path, steps=30)
    before, stored = result.predict("G1+G2"), rt.load(tmp_path)._run.model.network.A
    assert stored.shape == (300, 100) and result.network.A.shape == result.network.weight.shape == (300, 300)
    assert result.network.weight.count_nonzero() == stored.count_nonzero() > 50
    assert (result.predict("G1+G2") - before).abs().max(axis=None) < 1e-3
    result.save(tmp_path / "again")
    assert torch.equal(rt.load(tmp_path / "again").network.A, result.network.A)
