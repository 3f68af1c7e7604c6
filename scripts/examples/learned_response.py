"""Learn a response curve that no built-in family can take, and measure what that gains.

Each regulator binds at two sites of different affinity, so its targets respond in two steps. A knockout shows only the
ends of that curve, so each sample holds a few regulators at random doses instead. Every response is fitted to the same
data with the same settings, and every network that is drawn counts.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import rids_torch as rt

GENES, REGULATORS, CONTROLS, SAMPLES, UNSEEN, AT_ONCE, NOISE = 40, 10, 10, 60, 30, 3, 0.02
HIGHEST = 2.0  # the highest dose; a regulator's control level is 1
RESPONSES = ("linear", "power", "hill", "saturating", "spline")
SCORES = ["AUPR", "prediction error", "curve error"]
DOSES = torch.linspace(0, HIGHEST, 101)


class TwoSites(nn.Module):
    """The true response: one half switches on around x = 0.3, the other around x = 1.6."""

    def forward(self, x: Tensor, b: Tensor | None = None) -> Tensor:
        return (x**4 / (x**4 + 0.3**4) + x**16 / (x**16 + 1.6**16)) / 2


TRUE_CURVE = (TwoSites()(DOSES) / TwoSites()(DOSES[-1])).numpy()


class Study(NamedTuple):
    expression: pd.DataFrame
    regulators: tuple[str, ...]
    gold: pd.DataFrame
    unseen: pd.DataFrame  # the true levels under further doses, by their labels for ``predict``; NaN where held


@torch.no_grad()
def simulate(seed: int) -> Study:
    rng = np.random.default_rng(seed)
    random_study = rt.simulate(GENES, 1, degree=3, signed=True, regulators=REGULATORS, seed=seed)  # for its graph alone
    control = torch.tensor([*np.ones(REGULATORS), *rng.uniform(1, 5, GENES - REGULATORS)])
    truth = rt.Network(GENES, TwoSites()).double()
    truth.A.copy_(torch.tensor(random_study.system.A.toarray()) / 2)
    truth.basal_rate.copy_(control - truth(control))

    doses: list[dict[str, float]] = [{}] * CONTROLS
    for _ in range(SAMPLES + UNSEEN):
        doses.append(
            {gene: rng.uniform(0, HIGHEST) for gene in rng.choice(random_study.regulators, AT_ONCE, replace=False)}
        )
    clamp = pd.DataFrame(doses, columns=random_study.genes, dtype=float)
    rest = rt.steady_state(truth, control, torch.tensor(clamp.to_numpy()))
    levels = pd.DataFrame(rest.x.numpy(), columns=random_study.genes)

    measured = (levels + rng.normal(0, NOISE, levels.shape)).clip(lower=0)
    labels = ("+".join(f"{gene}_{'KD' if dose < 1 else 'OE'}" for gene, dose in held.items()) for held in doses)
    measured["perturbation"] = [label or "control" for label in labels]
    unseen = levels.where(clamp.isna())
    unseen.index = pd.Index("+".join(f"{gene}={dose}" for gene, dose in held.items()) for held in doses)
    return Study(measured[:-UNSEEN], random_study.regulators, random_study.gold, unseen[-UNSEEN:])


@torch.no_grad()
def curve(result: rt.Result) -> np.ndarray:
    """Return the median gene's h at ``DOSES``. The network sees a level as a fraction of its highest, to a power."""
    network, levels = result.network, (DOSES / HIGHEST) ** result.info["estimates"]["power"]
    return network.response(levels[None], network.b[:, None]).median(0).values.numpy()


def compare(networks: int) -> pd.DataFrame:
    """Fit each response to each network, and return a row for each fit: its scores, and the curve that it learned."""
    rows = []
    for seed in range(networks):
        table, regulators, gold, unseen = simulate(seed)
        for name in RESPONSES:
            result = rt.fit(table, regulators=regulators, gold=gold, response=name, scale="linear", device="cpu")
            learned, errors = curve(result), (result.predict(unseen.index) - unseen).to_numpy()
            scores = result.info["accuracy"]["aupr"], rms(errors), rms(learned - TRUE_CURVE)
            rows.append((name, seed, learned, *scores))
    return pd.DataFrame(rows, columns=["response", "network", "curve", *SCORES])


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(errors**2)))


def draw(fits: pd.DataFrame, path: Path) -> None:
    """Plot a panel for each response, with a line for each network."""
    figure = Figure(figsize=(11, 2.7), layout="constrained")
    for axis, name in zip(figure.subplots(1, len(RESPONSES), sharey=True), RESPONSES, strict=True):
        of_response = fits[fits["response"] == name]
        lines = axis.plot(DOSES, np.stack(list(of_response["curve"])).T, color="#0072b2", alpha=0.5, linewidth=1)
        (true,) = axis.plot(DOSES, TRUE_CURVE, "k--")
        axis.set(title=f"{name}: error {of_response['curve error'].mean():.3f}", xlabel="regulator's level")
        axis.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("response h")
    figure.axes[0].legend([true, lines[0]], ["true", "fitted"], frameon=False)
    figure.savefig(path, dpi=100)


def main(networks: int, figure: Path) -> pd.DataFrame:
    fits = compare(networks)
    print(f"Means over {networks} networks; errors are root mean squares")
    print(fits.groupby("response", sort=False)[SCORES].mean().to_string(float_format="{:.3f}".format))
    for score in SCORES:
        by_network = fits.pivot(index="network", columns="response", values=score)
        best = by_network.idxmax(axis=1) if score == "AUPR" else by_network.idxmin(axis=1)
        print(f"The spline has the best {score} on {(best == 'spline').sum()} of {networks} networks")
    figure.parent.mkdir(parents=True, exist_ok=True)
    draw(fits, figure)
    print(f"Figure: {figure}")
    return fits


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=10, help="how many to draw, with seeds 0, 1, …")
    parser.add_argument("--figure", type=Path, default=Path("runs/learned-response.png"), help="where to save it")
    main(**vars(parser.parse_args()))
