"""Steady states that the fit never saw."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from common.command import each
from common.datasets import dream4, dream4_table, simulated
from common.ours import fit
from common.tables import show

from rids_torch.analysis.prediction import predict
from rids_torch.simulation.simulate import simulate


def double_errors(network: int) -> dict[str, float]:
    """The mean squared error over the unclamped genes of a DREAM4 network's 20 double knockouts."""
    pairs = dream4_table(network, "dualknockouts_indexes").to_numpy() - 1
    observed = dream4_table(network, "nonoise_dualknockouts", header=None).to_numpy()
    wild, singles = dream4_table(network, "wildtype").to_numpy(), dream4_table(network, "knockouts").to_numpy()
    median = np.median(singles, axis=0)
    strong = np.abs(singles - median) > 2.5 * 1.4826 * np.median(np.abs(singles - median), axis=0)
    predictions = {
        "no change": wild,
        "sum of the two responses": (wild + (singles - wild)[pairs].sum(1)).clip(min=0),
        "the same, denoised": (median + ((singles - median) * strong)[pairs].sum(1)).clip(min=0),
        "rids-torch": predict(fit(dream4(network)).model, [f"G{i + 1}+G{j + 1}" for i, j in pairs]).to_numpy(),
    }
    free = (pairs[:, :, None] != np.arange(100)).all(1)
    return {name: float(((values - observed)[free] ** 2).mean()) for name, values in predictions.items()}


def doubles(out: Path) -> None:
    errors = pd.DataFrame(each(double_errors, [(network,) for network in range(1, 6)])).mean().round(4)
    show(errors.rename_axis("prediction").reset_index(name="mean squared error"), out / "doubles.md")


def unseen_error(degree: int, signed: bool, noise: float, seed: int) -> float:
    """From 32 knockouts, the squared error on the other 68, as a share of that of predicting the fitted control."""
    network = {"degree": degree, "signed": signed, "seed": seed}
    others = simulate(100, 100, **network).expression.set_index("perturbation").iloc[33:]
    model = fit(simulated(simulate(100, 32, noise=noise, **network))).model
    free = others.index.to_numpy()[:, None] != others.columns.to_numpy()
    predictions = (predict(model, list(others.index)), model.units.to_value(model.control))
    ours, no_change = (((others - values).to_numpy()[free] ** 2).mean() for values in predictions)
    return float(ours / no_change)


def unseen(out: Path) -> None:
    networks = {"10 regulators a gene, all activating": (10, False), "3 regulators a gene, signed": (3, True)}
    rows = [
        {"network": name}
        | {
            f"noise {noise}": np.mean(each(unseen_error, [(*network, noise, seed) for seed in range(5)])).round(2)
            for noise in (0, 0.001, 0.003, 0.01)
        }
        for name, network in networks.items()
    ]
    show(pd.DataFrame(rows), out / "unseen.md")
