"""The table of perturbations, and its flags."""

import numpy as np
import pytest

from rids_torch.de.estimate import estimate_effects
from rids_torch.de.tables import effect_tables

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def table_of(study):
    data = study.read()
    return effect_tables(data, estimate_effects(data))["perturbations"]


@pytest.mark.parametrize("kind", ["counts", "tpm", "array", "logfc"])
def test_perturbations_that_worked(studies, kind):
    study = studies.bulk(kind, controls=0 if kind == "logfc" else 3)
    table = table_of(study)
    assert list(table["samples"]) == [3] * 3
    assert not table["flag"].any()
    np.testing.assert_allclose(table["left"], 0.25, rtol=0.45)
    np.testing.assert_allclose(table["up"], (study.truth > 0).sum(1), atol=7)
    np.testing.assert_allclose(table["down"], (study.truth < 0).sum(1) - 1, atol=7)


def test_perturbations_that_did_nothing(studies):
    study = studies.bulk("counts", replicates=6, perturbations=4, share=0)
    study.table["G00001"] = np.resize([0, 1, 0], len(study.table))  # too rare to tell whether it fell
    study.table.loc[study.table["perturbation"] == "G00002", "G00002"] //= 10  # it fell, and nothing followed
    table = table_of(study._replace(table=study.table.drop(columns="G00003")))
    assert list(table["flag"]) == ["did not work", "no response", "", "no response"]
    assert np.isnan(table["left"][3])


def test_a_perturbation_alone_in_its_batch(studies):
    study = studies.bulk("counts")
    study.table["batch"] = np.where(study.table["perturbation"] == "G00002", "late", "early")
    assert list(table_of(study)["flag"]) == ["", "", "no control in its batch"]


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("batches", [1, 3])
def test_only_a_dead_guide_makes_guides_disagree(studies, log, batches):
    study = studies.cells(log=log, batches=batches, guides=3, perturbations=10, genes=150)
    study.table.loc[:39, ["perturbation", "guide"]] = "G00000", "sg1-dead"  # these were controls
    table = table_of(study)
    assert list(table["flag"]) == ["guides disagree"] + [""] * 9
    assert list(table["cells"]) == [160] + [120] * 9
