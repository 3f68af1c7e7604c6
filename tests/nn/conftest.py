import pytest
import torch

import rids_torch as rt

DEVICES = ["cpu", *["cuda"] * torch.cuda.is_available(), *["mps"] * torch.backends.mps.is_available()]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=DEVICES)
def device(request):
    return request.param


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def like(request, device):
    """Keywords for ``to`` and for the functions that make tensors."""
    if device == "mps" and request.param == torch.float64:
        pytest.skip("MPS has no float64")
    return {"dtype": request.param, "device": device}


@pytest.fixture
def random_network():
    """Builds a network with signed weights, weak enough for one stable steady state at positive levels."""

    def build(n_genes, response, **options):
        network = rt.Network(n_genes, response, **options)
        with torch.no_grad():
            network.A.uniform_(-0.8 / n_genes, 0.8 / n_genes)
            network.log_b.add_(0.3 * torch.randn_like(network.log_b))
            network.basal_rate.uniform_(0.8, 1.2)
        return network

    return build
