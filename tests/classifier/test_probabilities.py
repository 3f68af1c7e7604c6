"""What holds of the edge probabilities whatever the weights of the shipped classifier."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import rids_torch as rt
from rids_torch.classifier.inference import edge_logits, outside_training_range
from rids_torch.training.penalties import penalised

PAIR = ["source", "target"]


def probabilities(result):
    return result.edges.set_index(PAIR)["probability"].to_dict()


@pytest.fixture(scope="module", params=["intensities", "counts", "arrays"])
def measured(request, fit):
    """A study with replicates and batches, and its edge probabilities."""
    study = rt.simulate(24, 12, family="log", assay=request.param, replicates=2, batches=True, seed=2)
    return study.expression, probabilities(fit(study.expression))


def test_gene_order_changes_nothing(fit, measured):
    table, expected = measured
    genes = np.random.default_rng(0).permutation(table.columns[3:])
    assert probabilities(fit(table[[*table.columns[:3], *genes]])) == pytest.approx(expected, abs=5e-3)


def test_sample_order_changes_nothing(fit, measured):
    table, expected = measured
    assert probabilities(fit(table.sample(frac=1, random_state=0, ignore_index=True))) == pytest.approx(
        expected, abs=5e-3
    )


@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_the_unit_of_intensities_changes_nothing(fit, study, result, unit):
    table = (unit * study.expression.set_index("perturbation")).reset_index()
    assert probabilities(fit(table, scale="linear")) == pytest.approx(probabilities(result), abs=5e-3)


def test_the_unit_behind_logarithms_changes_nothing(fit):
    table = rt.simulate(24, 12, family="log", assay="arrays", replicates=2).expression
    shifted = table.assign(**(table.iloc[:, 3:] + 3))
    assert probabilities(fit(shifted, scale="log")) == pytest.approx(probabilities(fit(table, scale="log")), abs=5e-3)


def test_the_size_of_chunks_changes_nothing(fit, result):
    assert probabilities(fit(chunk=5)) == pytest.approx(probabilities(result), abs=1e-3)


def test_the_q_value_is_the_mean_probability_of_being_false_from_the_top(result):
    edges = result.edges
    assert edges["probability"].is_monotonic_decreasing and edges["probability"].between(0, 1).all()
    np.testing.assert_allclose(edges["probability"], expit(edges["score"]))
    np.testing.assert_allclose(edges["qvalue"], (1 - edges["probability"]).expanding().mean(), atol=1e-12)


def test_only_edges_with_a_probability_of_three_in_a_hundred_are_trained(result):
    network, genes = result.network, np.array(result.genes)
    target, column = network.mask.nonzero().T
    free = set(zip(genes[network.regulators[column]], genes[target], strict=True))
    assert free == {pair for pair, probability in probabilities(result).items() if probability >= 0.03}
    assert 0 < len(free) < len(result.edges) and not network.weight[network.mask == 0].any()


def test_an_edge_costs_the_logarithm_of_its_probability_within_bounds(gathered):
    problem = gathered.equations.problem(slice(0, 24))
    logits = torch.linspace(-20, 20, 24).expand(24, -1)
    rho = penalised(problem, logits, torch.zeros(24, 24)).rho[0]
    assert (rho.diff() <= 0).all() and rho[0] == rho[1] and rho[-1] == rho[-2] > 0
    share = rho[6:13] / -logits[0, 6:13].sigmoid().log()
    assert share.tolist() == pytest.approx([share[0].item()] * 7, rel=1e-4)


def test_a_study_like_those_of_its_training_gives_no_warning(result):
    assert result.info["estimates"]["unusual"] == []
    assert not any("trained on" in warning for warning in result.info["warnings"])


def test_the_warning_names_what_lies_outside_its_training(study):
    classifier = rt.EdgeClassifier.load()
    index = classifier.inputs["study"].index
    classifier.training_range[:, index("n_samples")] = torch.tensor([100, 1000]).log()
    classifier.training_range[:, index("perturbed_sample_share")] = torch.tensor([0, 0.5])
    classifier.training_range[:, index("n_regulators")] = torch.tensor([2, 4]).log()  # more of them never warn
    with pytest.warns(UserWarning) as warned:
        result = rt.fit(study.expression, classifier=classifier, steps=20, device="cpu")
    named = ["the number of samples is lower", "the share of samples perturbed is higher"]
    assert result.info["estimates"]["unusual"] == named
    assert sum(" and ".join(named) in str(warning.message) for warning in warned) == 1


def test_the_shipped_classifier_knows_that_it_has_not_seen_ten_thousand_samples(gathered):
    classifier = rt.EdgeClassifier.load()
    study_features = gathered.evidence.study | {"n_samples": np.log(10_000)}
    assert outside_training_range(classifier, replace(gathered.evidence, study=study_features)) == [
        "the number of samples is higher"
    ]


class TestAKnownChain:
    """A activates B, which represses C, which activates D. C was not perturbed, and eight other genes stand apart."""

    @pytest.fixture(scope="class")
    @staticmethod
    def evidence(fit):
        rng, genes = np.random.default_rng(0), list("ABCDEFGHIJKL")
        labels = np.repeat(["control", *(gene for gene in genes if gene != "C")], 4)
        table = pd.DataFrame(np.exp(rng.normal(0, 0.1, (len(labels), 12))) * (labels[:, None] != genes), columns=genes)
        table["B"] *= 0.3 + 0.7 * table["A"]
        table["C"] *= 2 - table["B"]
        table["D"] *= table["C"]
        return fit(table.assign(perturbation=labels), scale="linear").evidence.set_index(PAIR)

    def test_the_shortcut_names_the_gene_in_between(self, evidence):
        first, last, shortcut = (evidence.loc[tuple(pair)] for pair in ("AB", "BC", "AC"))
        assert shortcut["between"] == "B"
        assert shortcut["between_probability"] == pytest.approx(first["probability"] * last["probability"], rel=1e-4)
        assert shortcut["probability"] < min(first["probability"], last["probability"])

    def test_the_evidence_has_the_signs_of_the_edges(self, evidence):
        assert (evidence.loc[("A", "B"), ["response", "regression"]] > 2).all()
        assert (evidence.loc[("B", "C"), ["response", "regression"]] < -2).all()

    def test_what_is_not_known_is_left_empty(self, evidence):
        assert evidence["response"].isna().tolist() == [source == "C" for source, _ in evidence.index]
        assert evidence["between_probability"].isna().equals(evidence["between"] == "")
        assert (evidence["between"] == "").mean() > 0.5


@pytest.mark.parametrize("options", [{"fdr": 0.1}, {"top": 7}])
def test_the_evidence_is_cut_with_the_edges_and_survives_a_folder(fit, result, tmp_path, options):
    cut = fit(out=tmp_path, **options)
    assert 0 < len(cut.edges) < len(result.edges)
    for each in (cut, rt.load(tmp_path)):
        pd.testing.assert_frame_equal(each.evidence, result.evidence.head(len(cut.edges)), check_dtype=False)


def test_without_the_classifier_there_is_no_probability_and_no_evidence(fit, study, result):
    for other in (fit(preset="paper"), result.with_network(result.network, study.expression)):
        assert other.edges["probability"].isna().all()
        with pytest.raises(rt.InputError, match="default preset"):
            _ = other.evidence


def test_in_a_screen_of_cells_an_edge_without_a_clear_response_has_half_its_probability(gathered):
    evidence, classifier = gathered.evidence, rt.EdgeClassifier.load()
    bulk, cells = (edge_logits(classifier, evidence, cells=flag).sigmoid() for flag in (False, True))
    perturbed = evidence.sources["perturbed"][evidence.candidates] > 0
    unclear = perturbed & (evidence.signed["response"].abs() < 2.5211)  # √(2 ln 24)
    assert unclear.any() and (perturbed & ~unclear).any() and not perturbed.all()
    torch.testing.assert_close(cells, torch.where(unclear, bulk / 2, bulk))
