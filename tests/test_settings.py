from dataclasses import asdict

import numpy as np
import pytest

from rids_torch import InputError
from rids_torch.settings import PRESETS, resolve


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_fills_in_what_is_not_given(preset):
    settings = resolve({"preset": preset, "rho": 0, "gamma": None})
    assert (settings.rho, settings.gamma) == (0, PRESETS[preset]["gamma"])
    assert resolve(asdict(settings)) == settings


@pytest.mark.parametrize("given", ["0.5,2", [0.5, 2], np.array([0.5, 2])])
def test_several_values_come_as_text_or_as_numbers(given):
    assert resolve({"initial_b": given}).initial_b == (0.5, 2.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"colour": 1}, "unknown setting 'colour'"),
        ({"solver": "magic"}, "--solver is one of adam"),
        ({"steps": 1.5}, "--steps takes a whole number"),
        ({"steps": True}, "--steps takes a whole number"),
        ({"rho": -1}, "--rho takes a number of 0 or more"),
        ({"rho": float("nan")}, "--rho takes"),
        ({"holdout": "no"}, "true or false"),
        ({"initial_b": "a,b"}, "--initial-b takes"),
        ({"fdr": 5}, "--fdr takes a fraction"),
        ({"fdr": 0.1, "preset": "paper"}, "default preset"),
        ({"delta": 0.1}, "--preset paper"),
        ({"preset": "paper", "solver": "exact", "b": "gene"}, "cannot learn b"),
    ],
)
def test_a_bad_setting_is_refused_by_its_flag(options, message):
    with pytest.raises(InputError, match=message):
        resolve(options)
