"""The noise model, and the scale on which the network is fitted."""

import numpy as np
import pandas as pd
import pytest

from rids_torch.de.estimate import estimate_effects
from rids_torch.io.read import read
from rids_torch.stats import quantile
from rids_torch.training.scaled_data import standardise

GENES = [f"G{number}" for number in range(60)]
LEVELS = np.geomspace(20, 2000, 60)


def standardised(values, **options):
    table = pd.DataFrame(values, columns=GENES).assign(perturbation=["control"] * 4 + GENES[: len(values) - 4])
    data = read(table.assign(**options.pop("columns", {})), mode="knockout", **{"scale": "linear"} | options)
    return standardise(data, estimate_effects(data))


def noise(seed=0):
    return np.random.default_rng(seed).standard_normal((44, 60))


@pytest.mark.parametrize(("deviation", "power"), [(2.0, 1.0), (0.5 * LEVELS**0.5, 0.5)])
def test_the_power_stabilises_the_variance_and_the_noise_is_found(deviation, power):
    scaled = standardised(LEVELS + deviation * noise())
    assert scaled.units.power == power
    found = scaled.contrasts.noise * scaled.units.slope(scaled.contrasts.control) / deviation
    assert np.median(found) == pytest.approx(1, abs=0.15) and found.std() < 0.2


def test_levels_go_back_to_the_values_and_a_knockout_counts_as_zero():
    values = LEVELS + LEVELS**0.5 * noise() / 2
    scaled = standardised(values)
    assert scaled.units.to_value(scaled.levels)[scaled.known] == pytest.approx(values[scaled.known])
    assert scaled.perturbed.sum() == 40 and not scaled.levels[scaled.perturbed].any()


def test_a_sample_is_compared_with_the_controls_of_its_batch():
    batches = np.arange(44) % 2
    values = 8 + 0.1 * noise() + 3 * batches[:, None]
    values[10, 50] += 1
    scaled = standardised(values, scale="log", columns={"batch": batches})
    change = np.nan_to_num(scaled.contrasts.change * scaled.units.span)
    ((row, gene),) = np.argwhere(np.abs(change) > 0.6)
    assert (scaled.contrasts.conditions[row], gene) == ((("G6", "knockout"),), 50)


def test_the_quantile_skips_missing_values_as_numpy_does():
    values = np.where(noise(1) > 1, np.nan, noise())
    assert quantile(values, 0.3) == pytest.approx(np.nanquantile(values, 0.3, axis=0))
