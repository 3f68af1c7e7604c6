"""Studies whose true fold changes are known, of every kind that the tests of effects take."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.io.read import read


class Study(NamedTuple):
    """A simulated study. ``truth`` is [perturbations, genes] in log2, and perturbation k knocks down gene k."""

    table: pd.DataFrame
    truth: np.ndarray
    options: dict

    def read(self) -> Dataset:
        return read(self.table, mode="knockdown", genes_in="columns", **self.options)


def _truth(rng, perturbations, genes, share):
    sizes = rng.choice([-1, 1], (perturbations, genes)) * rng.uniform(1, 2.5, (perturbations, genes))
    truth = sizes * (rng.random(sizes.shape) < share)
    np.fill_diagonal(truth, -2 if share else 0)
    return np.vstack([np.zeros(genes), truth])


def _table(values, labels, **columns):
    genes = np.array([f"G{number:05}" for number in range(values.shape[1])], dtype=object)
    about = pd.DataFrame({"perturbation": np.append("control", genes)[labels], **columns})
    return pd.concat([about, pd.DataFrame(values, columns=genes)], axis=1)


def bulk(kind, seed=0, *, perturbations=3, replicates=3, controls=None, genes=1000, share=0.05, level=5.0, batches=0):
    """Simulate samples of counts, tpm, log_tpm, array or logfc. With ``batches`` above zero, they are dealt in turn."""
    rng = np.random.default_rng(seed)
    truth = _truth(rng, perturbations, genes, share)
    labels = np.repeat(
        np.arange(len(truth)), [replicates if controls is None else controls, *[replicates] * perturbations]
    )
    batch = np.arange(len(labels)) % max(batches, 1)
    shift = truth[labels] + (rng.normal(0, 0.5, (batches, genes))[batch] if batches else 0)
    if kind in ("array", "logfc"):
        deviation = 0.2 * np.sqrt(8 / rng.chisquare(8, genes))
        values = shift + deviation * rng.normal(size=shift.shape)
        if kind == "array":
            values += rng.uniform(5, 13, genes)
        elif controls == 1:
            values[0] = 0
    else:
        means = np.exp(rng.normal(level, 1.5, genes))
        means[:perturbations] = np.exp(level + 1)
        dispersion = 0.03 * np.exp(rng.normal(0, 0.6, genes))
        depth = rng.uniform(0.4, 1.6, (len(labels), 1))
        values = rng.poisson(means * 2**shift * depth * rng.gamma(1 / dispersion, dispersion, shift.shape))
        if kind != "counts":
            values = values / depth / rng.uniform(5, 20, genes)  # over each gene's length
        if kind == "log_tpm":
            values = np.log2(1 + values)
    columns = {"batch": [f"day{day}" for day in batch]} if batches else {}
    scale = {"tpm": "linear", "log_tpm": "log", "array": "log"}.get(kind, kind)
    return Study(_table(values, labels, **columns), truth[1:], {"scale": scale, "assay": "bulk"})


def cells(seed=0, *, log=False, batches=1, guides=0, perturbations=6, size=120, genes=300, share=0.05, jitter=0.0):
    """Simulate ``size`` cells a perturbation and thrice as many controls. ``jitter`` is the log2 sd between pools."""
    rng = np.random.default_rng(seed)
    truth = _truth(rng, perturbations, genes, share)
    labels = np.repeat(np.arange(len(truth)), [3 * size, *[size] * perturbations])
    batch = rng.integers(batches, size=len(labels))
    means = np.exp(rng.normal(0, 1.3, genes))
    means[:perturbations] = 3
    shift = truth[labels] + rng.normal(0, 0.3, (batches, genes))[batch]
    shift += rng.normal(0, jitter, (len(truth), batches, genes))[labels, batch]
    dispersion = 0.3 * np.exp(rng.normal(0, 0.6, genes))
    depth = rng.lognormal(0, 0.4, (len(labels), 1))
    values = rng.poisson(means * 2**shift * depth * rng.gamma(1 / dispersion, dispersion, shift.shape))
    columns = {"batch": [f"lane{lane}" for lane in batch]}
    if guides:
        columns["guide"] = [f"sg{label}-{rng.integers(guides if label else 4 * guides)}" for label in labels]
    options = {"scale": "log" if log else "counts", "assay": "single-cell"}
    return Study(_table(np.log1p(values / depth) if log else values, labels, **columns), truth[1:], options)
