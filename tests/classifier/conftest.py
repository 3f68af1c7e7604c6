import pytest

import rids_torch as rt
from rids_torch.de.estimate import estimate_effects
from rids_torch.features.build import build_features
from rids_torch.runtime.job import Job
from rids_torch.settings import resolve


@pytest.fixture(scope="package")
def study():
    return rt.simulate(24, 16, degree=2, noise=0.03, signed=True, seed=1)


@pytest.fixture(scope="package")
def fit(study, fit_small):
    """A short fit, since the probabilities are settled before A is trained."""
    return lambda table=study.expression, **options: fit_small(table, **{"chunk": 100} | options)


@pytest.fixture(scope="package")
def result(fit):
    return fit()


@pytest.fixture(scope="package")
def gathered(study):
    data = rt.read(study.expression)
    return build_features(data, estimate_effects(data), None, None, rt.PowerLaw(), Job(resolve({})))
