"""Train a network with AND gates through its steady state, and compare it with the additive one on double knockouts."""

from __future__ import annotations

from itertools import combinations

import torch
from torch import Tensor, nn

import rids_torch as rt

GENES, NOISE = 8, 0.01
GATES = torch.tensor([[0, 1, 4], [2, 3, 5], [1, 2, 6]])  # two regulators, and the target that needs both


class Gated(rt.Network):
    """A network in which each gate adds the product of its two regulators' responses to its target's production."""

    def __init__(self) -> None:
        super().__init__(GENES, rt.Hill(), b="fixed", initial_b=[2.0])
        self.gates = nn.Parameter(torch.zeros(len(GATES)))

    def forward(self, x: Tensor) -> Tensor:
        first, second = (self.response(x[:, genes], self.b[:1, None]) for genes in GATES.T[:2])
        return super().forward(x).index_add(1, GATES[:, 2], self.gates * first * second)


def knockouts(size: int) -> Tensor:
    """Return the clamps, [combinations, genes], that knock out every set of so many genes."""
    sets = combinations(range(GENES), size)
    return torch.tensor([[0.0 if gene in chosen else torch.nan for gene in range(GENES)] for chosen in sets])


def settle(network: nn.Module, clamp: Tensor) -> Tensor:
    return rt.steady_state(network, torch.ones(GENES), clamp, tolerance=1e-3, step=0.5).x


def train(network: rt.Network, clamp: Tensor, measured: Tensor, steps: int) -> rt.Network:
    optimizer = rt.ProximalAdam(network.parameter_groups(rho=0.01, gamma=0.0), lr=0.15)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        (settle(network, clamp) - measured).square().sum().backward()
        optimizer.step()
        schedule.step()
    return network


def main(steps: int = 120) -> dict[str, float]:
    torch.manual_seed(0)
    truth = Gated().requires_grad_(False)
    truth.gates += 4
    truth.basal_rate += torch.tensor([1.5, 1.5, 1.5, 1.5, 0.2, 0.2, 0.2, 0.2])
    truth.A[7, 4] = 1.5

    singles, doubles = torch.cat([knockouts(0), knockouts(1)]), knockouts(2)
    measured = settle(truth, singles) + NOISE * torch.randn(len(singles), GENES)
    networks = {"additive": rt.Network(GENES, rt.Hill(), b="fixed", initial_b=[2.0]), "gated": Gated()}
    errors = {}
    for name, network in networks.items():
        nn.init.ones_(network.basal_rate)
        predicted = settle(train(network, singles, measured, steps), doubles).detach()
        errors[name] = float((predicted - settle(truth, doubles)).square().mean())
        print(f"{name}: mean squared error {errors[name]:.4f} on {len(doubles)} double knockouts that it never saw")
    return errors


if __name__ == "__main__":
    main()
