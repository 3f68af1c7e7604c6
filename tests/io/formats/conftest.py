"""A format is tested by reading a study that was saved in it."""

import numpy as np
import pandas as pd
import pytest

GENES = [f"{letter}GN{number}" for letter in "ABCD" for number in range(1, 6)]


@pytest.fixture
def counts():
    """Bulk counts with a sample a row, indexed by names such as AGN1_rep2, beside the labels that those stand for."""
    labels = np.repeat(["WT", *GENES[:3]], 3)
    values = np.random.default_rng(0).poisson(np.geomspace(3000, 60, len(GENES)), (len(labels), len(GENES)))
    values[labels[:, None] == GENES] = 0
    names = [f"{label}_rep{row % 3 + 1}" for row, label in enumerate(labels)]
    table = pd.DataFrame(values, columns=GENES, index=pd.Index(names, name="sample"))
    table.insert(0, "perturbation", labels)
    return table


@pytest.fixture
def by_gene(counts):
    """The same counts with a gene a row."""
    return counts[GENES].T.rename_axis(index="gene", columns=None)


@pytest.fixture(scope="session")
def assert_alike():
    """The same study, in any order of its samples."""

    def assert_alike(first, second):
        assert (first.genes, first.scale) == (second.genes, second.scale)
        orders = [np.lexsort(data.values.round(3).T) for data in (first, second)]
        assert [first.conditions[row] for row in orders[0]] == [second.conditions[row] for row in orders[1]]
        np.testing.assert_allclose(first.values[orders[0]], second.values[orders[1]], rtol=1e-9)

    return assert_alike
