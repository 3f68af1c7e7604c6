"""Which perturbations act alike, and the verdict on each."""

import numpy as np
import pytest

import rids_torch as rt


@pytest.fixture
def result(lab):
    """G0X and G1X share a response, G2X has its opposite, G3X another, and G4X and G5X none."""
    own = np.eye(800)[:6] * [[-5], [-5], [-5], [-5], [-5], [0]]
    shared = np.append(0, lab.log2fc[1:])
    changes = own + np.array([shared, 0.6 * shared, -shared, np.roll(shared, 200), 0 * shared, 0 * shared])
    lab.wild[:6] = 2000
    rows = [("control", lab.wild)] + [(lab.GENES[n], lab.wild * 2**change) for n, change in enumerate(changes)]
    return lab.analyse(*lab.study(rows * 4), mode="knockout")


def test_like_responses_come_first_and_opposite_ones_last(result):
    similarity = result.similar("g0x").set_index("perturbation")["similarity"]
    assert list(similarity.index[[0, -1]]) == ["G1X", "G2X"] and similarity["G1X"] > 0.9 > -0.9 > similarity["G2X"]
    assert similarity[["G3X", "G4X", "G5X"]].abs().max() < 0.1
    assert list(result.perturbations["group"]) == ["1", "1", "", "", "", ""]
    with pytest.raises(rt.InputError, match="none of the study's perturbations, which are G0X"):
        result.similar("G9X")


def test_every_perturbation_gets_a_verdict(result):
    verdicts = list(result.perturbations["verdict"].str.replace("next to ", ""))
    assert verdicts == ["the target fell and genes responded"] * 4 + [
        "the target fell and nothing responded",
        "the target's mRNA did not fall, and nothing responded",
    ]


def test_papalexis_interferon_pathway_is_one_group(real_data):
    table = rt.differential_expression(real_data / "perturbseq/papalexi.h5ad").perturbations.set_index("perturbation")
    assert set(table.index[table["group"] == table["group"]["STAT1"]]) == {"IFNGR1", "IFNGR2", "JAK2", "STAT1"}
    assert not table["group"][table["responding"] == 0].any()
