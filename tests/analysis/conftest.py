import pytest

import rids_torch as rt


@pytest.fixture(scope="package")
def study():
    """40 genes, 25 of them knocked out, with next to no noise."""
    return rt.simulate(40, 25, degree=3, noise=0.001, signed=True)


@pytest.fixture(scope="package")
def result(study):
    return rt.fit(study.expression, device="cpu")
