import numpy as np
import pytest

from rids_torch.data.dataset import Dataset
from rids_torch.errors import InputError
from rids_torch.paper.preprocessing import pool, preprocess, zero_set
from rids_torch.sheet.conditions import Perturbation


def study(*samples, scale="linear"):
    """Each sample is a label and its levels of the genes a, b, c, …. A capital is overexpressed."""
    labels, values = zip(*samples, strict=True)
    conditions = tuple(
        tuple(Perturbation(g.lower(), "overexpression" if g.isupper() else "knockout") for g in label)
        for label in labels
    )
    batches = tuple(map(str, range(len(labels))))
    return Dataset(tuple("abcde"[: len(values[0])]), np.array(values, dtype=float), conditions, batches, scale)


def test_pooling_averages_replicates_and_keeps_modes_apart():
    pooled = pool(study(("a", [0, 2]), ("", [1, 1]), ("A", [5, 9]), ("a", [0, np.nan]), ("", [3, 2])))
    assert [[p.mode for p in c] for c in pooled.conditions] == [[], ["knockout"], ["overexpression"]]
    np.testing.assert_array_equal(pooled.values, [[2, 1.5], [0, 2], [5, 9]])


def test_preprocessing_matches_the_equations_with_the_full_svd():
    rng = np.random.default_rng(0)
    values = rng.uniform(4, 9, 5) + 0.3 * rng.standard_normal((7, 5))
    result, low, span = preprocess(study(*zip(["", "", "", "a", "a", "bc", "d"], values, strict=True)))
    U, sizes, _ = np.linalg.svd(values[:3].T)
    control = sizes[0] * U[:, 0] * np.sign(U[0, 0]) / np.sqrt(3)
    mutants = [control + U[:, 1:] @ U[:, 1:].T @ mean for mean in (values[3:5].mean(0), values[5], values[6])]
    assert low == 0 and result.values.max() == 2
    np.testing.assert_allclose(span * result.values, [control, *mutants])


def test_a_brighter_chip_is_no_response_and_levels_stay_at_or_above_zero():
    result, _, span = preprocess(study(("", [1, 2, 4]), ("", [1, 2, 4]), ("a", [2, 4, 8]), ("b", [0, 0, 40])))
    np.testing.assert_allclose(span * result.values[:2], [[1, 2, 4]] * 2)
    assert result.values[2].tolist() == [0, 0, 2]


def test_log_ratios_are_shifted_and_missing_values_stay_missing():
    data = study(("", [0, 0, 0]), ("a", [-2, 1, 1]), ("b", [1, -1, np.nan]), scale="logfc")
    result, low, span = preprocess(data)
    assert low == -2
    np.testing.assert_allclose(low + span * result.values, data.values, atol=1e-12)


@pytest.mark.parametrize(("first", "message"), [(("a", [0, 1]), "control"), (("", [0, 0]), "zero in the controls")])
def test_preprocessing_needs_a_control(first, message):
    with pytest.raises(InputError, match=message):
        preprocess(study(first, ("b", [1, 0])))


@pytest.mark.parametrize(("signed", "repressed"), [(False, False), (True, True)])
def test_only_the_signed_test_rules_out_repression(signed, repressed):
    data = study(("", [2, 1, 1, 1, 1]), ("a", [0, 0.9, 1.1, 0.97, np.nan]))
    zeros = zero_set(data, [1, 0], 0.02, signed=signed)
    assert zeros[:, 1].tolist() == [False, False, repressed, True, False] and not zeros[:, 0].any()


def test_doubles_unmoved_and_unmeasured_genes_say_nothing():
    data = study(("", [2, 1, 1]), ("ab", [0, 0, 1]), ("b", [2, 1, 1]), ("z", [2, 1, 1]))
    assert not zero_set(data, range(3), 0.02, signed=False).any()


def test_one_response_among_a_regulators_conditions_keeps_the_edge():
    data = study(("", [2, 1, 1]), ("a", [0, 1, 1]), ("A", [6, 2, 1]))
    assert zero_set(data, [0], 0.02, signed=False)[:, 0].tolist() == [False, False, True]
