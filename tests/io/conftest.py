import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def plain():
    """A small study in the plain layout, with the awkward gene names that real files have."""
    rng = np.random.default_rng(0)
    values = rng.uniform(0.9, 1.1, (6, 5)) * [1500, 20, 300, 4, 75]
    table = pd.DataFrame(values.round(4), columns=["STAT1", "NA", "HLA-A", "Café_1", "modE"])
    table.loc[2, "STAT1"] = table.loc[4, "NA"] = table.loc[4, "modE"] = 0
    table.loc[3, "HLA-A"] = 150.25
    table.insert(0, "perturbation", ["control", "control", "STAT1", "HLA-A", "NA+modE", "JAK2"])
    return table


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write
