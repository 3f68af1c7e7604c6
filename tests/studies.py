"""Small studies with a known reading, for the tests of the reader's decisions."""

import anndata
import numpy as np
import pandas as pd

GENES = [f"{first}{second}X{number}" for first in "BDKMZ" for second in "AEOU" for number in (2, 7)]
TARGETS = [*GENES[3:33:5], "JAK2"]  # the last is not measured


def _means(rng, labels, low, high):
    """Each knockout takes its gene to 2 %, and moves a third of the others."""
    baseline = np.geomspace(low, high, len(GENES))[rng.permutation(len(GENES))]
    baseline[np.isin(GENES, TARGETS)] = high / 4
    effects = {"control": np.ones(len(GENES))}
    for target in TARGETS:
        moved = (rng.random(len(GENES)) < 1 / 3) * rng.normal(0, 0.8, len(GENES))
        effects[target] = np.where(np.array(GENES) == target, 0.02, np.exp(moved * ~np.isin(GENES, TARGETS)))
    return baseline * np.array([effects[label] for label in labels])


def bulk(seed=0, replicates=3):
    """Counts of unequal depth, indexed by their labels."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(["control", *TARGETS], replicates)
    means = _means(rng, labels, 2, 8000) * rng.lognormal(0, 0.3, (len(labels), 1))
    counts = rng.poisson(means * rng.lognormal(0, 0.1, means.shape))
    return pd.DataFrame(counts, pd.Index(labels, name="perturbation"), GENES)


def cells(seed=0):
    rng = np.random.default_rng(seed)
    labels = np.repeat(["control", *TARGETS], 24)
    barcodes = ["".join(bases) + "-1" for bases in rng.choice(list("ACGT"), (len(labels), 16))]
    obs = pd.DataFrame({"perturbation": labels}, index=barcodes)
    return anndata.AnnData(rng.poisson(_means(rng, labels, 0.3, 40)).astype(float), obs, pd.DataFrame(index=GENES))


def relabelled(labels, mutant, control):
    """The labels in other words. ``{g}`` is the gene, ``{n}`` counts its samples and ``{i}`` all samples."""
    numbers = pd.Series(labels).groupby(list(labels)).cumcount() % 3 + 1
    return [
        (control if gene == "control" else mutant).format(g=gene, n=n, i=i, letter="ABC"[n - 1])
        for i, (gene, n) in enumerate(zip(labels, numbers, strict=True), 1)
    ]


def doubtful_decisions(data):
    return [decision for decision in data.decisions if decision.doubtful]
