"""Fine-tune a fit: train its network further in mini-batches, with a learned response, then save it and predict."""

from __future__ import annotations

import argparse
from copy import deepcopy
from pathlib import Path

import torch
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.tensorboard import SummaryWriter

import rids_torch as rt


def main(out: Path, epochs: int = 60) -> rt.Result:
    torch.manual_seed(0)
    data = rt.read(rt.simulate(genes=20, perturbations=20, degree=2, noise=0.005, signed=True).expression)
    first = rt.fit(data, response="spline", device="cpu")

    levels, _, weights = first.tensors(data)
    loader = DataLoader(TensorDataset(levels, weights), batch_size=8, shuffle=True)
    network = deepcopy(first.network).train()
    network.response.requires_grad_(True)  # a fit leaves it frozen
    network.mask |= network.targets[:, None] != network.regulators  # a fit allows only the likely edges
    optimizer = rt.ProximalAdam(network.parameter_groups(rho=0.005, gamma=0.0), lr=0.002)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)

    def misfit(x: torch.Tensor, w: torch.Tensor) -> torch.Tensor:
        """Return the robust loss without its penalties, which the optimiser applies itself."""
        return (w * (network(x) - x)).norm(dim=0).sum()

    with SummaryWriter(str(out / "fine-tuning")) as board:
        for epoch in range(epochs):
            board.add_scalar("misfit", misfit(levels, weights).item(), epoch)
            for batch in loader:
                optimizer.zero_grad()
                misfit(*batch).backward()
                optimizer.step()
            schedule.step()

    tuned = first.with_network(network, data)
    tuned.save(out, force=True)
    print(tuned.edges.head(), tuned.predict("G1+G2").round(3), sep="\n\n")
    return tuned


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/fine-tuned"), help="the run folder to write")
    main(**vars(parser.parse_args()))
