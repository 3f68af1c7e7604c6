"""Random problems, and the same problems written out for cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from rids_torch.nn.network import Network
from rids_torch.nn.response import Saturating
from rids_torch.training.problem import Problem


@pytest.fixture
def random_problem():
    """Sparse weights behind uneven sample weights, some zero. The targets are a few of the genes, out of order."""

    def build(seed=0, *, samples=9, regulators=14, targets=3, rho=0.05, gamma=0.1, noise=0.1, spread=0.7, **options):
        rng = np.random.default_rng(seed)
        shape = (targets, regulators)
        duplicate, uneven = options.pop("duplicate", False), options.pop("uneven", False)
        options = {"b": "fixed", "basal_rate": False, "mask": torch.tensor(rng.random(shape) < 0.85)} | options
        genes = regulators + targets
        rows = rng.permutation(genes)[:targets]
        network = Network(genes, Saturating(), regulators=range(regulators), targets=rows, **options).double()
        levels = rng.uniform(0.5, 2, regulators) * np.exp(spread * rng.standard_normal((samples, regulators)))
        if duplicate:
            levels[:, 1::2] = levels[:, : regulators - 1 : 2]
        inputs = torch.tensor(levels)
        with torch.no_grad():
            network.log_b += torch.tensor(0.3 * rng.standard_normal(network.log_b.shape))
            network.gain *= torch.tensor(rng.uniform(0.5, 2, regulators))
            truth = torch.tensor(rng.uniform(-0.4, 1, shape) * (rng.random(shape) < 0.4)) * network.mask
            observed = network.regulation(inputs, truth) + noise * torch.tensor(rng.standard_normal((targets, samples)))
        weights = torch.tensor(rng.uniform(0.3, 2, observed.shape) * (rng.random(observed.shape) < 0.9))
        if uneven:
            rho = torch.tensor(rho * rng.uniform(0, 2, shape) * (rng.random(shape) < 0.9))
            gamma = torch.tensor(gamma * rng.uniform(0, 2, (targets, 1)))
        return Problem(network, inputs, observed + options["basal_rate"], weights, rho, gamma)

    return build


@pytest.fixture
def written_out():
    """A row as cvxpy expressions: its weights, set to the network's, its weighted residual, and its constraints."""

    def write(problem, row):
        network = problem.network
        b1, b2 = network.b[row].tolist()
        activity = problem.inputs.numpy() ** b2
        H = 0.75 * activity / (1 + b1 * activity) * network.gain.numpy()
        a, basal_rate = cp.Variable(H.shape[1], nonneg=network.nonnegative), cp.Variable()
        a.value, basal_rate.value = network.A[row].detach().numpy(), network.basal_rate[row].item()
        residual = cp.multiply(problem.weights[row].numpy(), problem.observed[row].numpy() - basal_rate - H @ a)
        constraints = [a[j] == 0 for j in np.flatnonzero(~network.mask[row].numpy())]
        return a, residual, constraints + ([] if network.basal_rate.requires_grad else [basal_rate == 0])

    return write
