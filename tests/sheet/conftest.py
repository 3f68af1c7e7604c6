import numpy as np
import pandas as pd
import pytest

GENES = ["TP53", "MYC", "EGF", *(f"ZNF{number}" for number in range(80))]


@pytest.fixture
def study():
    """A function from a sheet's columns, a cell for each group, to counts in triplicate and that sheet.

    ``left`` is what each group leaves of TP53. Twenty other genes follow it.
    """

    def study(left=None, **columns):
        groups = len(next(iter(columns.values())))
        rng, names = np.random.default_rng(0), [f"S{number}" for number in range(3 * groups)]
        means = rng.lognormal(6, 0.7, (len(GENES), 1)) * rng.lognormal(0, 0.05, (len(GENES), len(names)))
        means[[0, *range(10, 30)]] *= np.repeat(left or [1] * groups, 3)
        counts = pd.DataFrame(rng.poisson(means), pd.Index(GENES, name="gene"), names)
        return counts, pd.DataFrame({"sample": names} | {name: np.repeat(cells, 3) for name, cells in columns.items()})

    return study
