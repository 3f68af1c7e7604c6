import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt


@pytest.fixture(scope="session")
def studies():
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("studies.py"))))


class Lab:
    """Counts of a wild type and of a knockout of G0X, which doubles or halves, or more, the genes in ``RESPONDERS``."""

    GENES = np.array([f"G{number}X" for number in range(800)], dtype=object)
    RESPONDERS = frozenset(GENES[10:90])

    def __init__(self, seed=0):
        self.rng = np.random.default_rng(seed)
        self.wild = np.append(2000, 10 ** self.rng.uniform(1.5, 3.5, 799))
        self.log2fc = np.zeros(800)
        self.log2fc[0], self.log2fc[10:90] = -5, self.rng.uniform(1, 2, 80) * self.rng.choice([-1, 1], 80)
        self.mutant = self.wild * 2**self.log2fc

    def drift(self, log2_sd):
        return 2 ** np.append(0, self.rng.normal(0, log2_sd, 799))

    def study(self, rows, noise=0.15, **columns):
        """Return the counts, genes by samples, and the sheet, from pairs of a label and mean counts."""
        names = [f"S{number + 1:02}" for number in range(len(rows))]
        counts = np.array([self.rng.poisson(mean * self.drift(noise)) for _, mean in rows]).T
        sheet = pd.DataFrame({"sample": names, "perturbation": [label for label, _ in rows], **columns})
        return pd.DataFrame(counts, pd.Index(self.GENES, name="gene"), names), sheet

    def pair(self, factor=1.0, n=1):
        return [("control", self.wild * factor)] * n + [("G0X", self.mutant * factor)] * n

    @staticmethod
    def analyse(counts, sheet, **options):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return rt.differential_expression(counts, design=sheet, **options)

    def is_right(self, table):
        """Whether a table calls most responders, and few other genes."""
        called = set(table["gene"][table["qvalue"] <= 0.1]) - {"G0X"}
        return len(called & self.RESPONDERS) >= 70 and len(called - self.RESPONDERS) <= 0.2 * len(called)


@pytest.fixture
def lab():
    return Lab()
