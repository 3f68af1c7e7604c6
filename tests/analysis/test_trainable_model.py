"""A fit's model as a module: what it predicts, what it is scored on, and the result that it goes back into."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import RidgeCV

import rids_torch as rt

pytestmark = pytest.mark.filterwarnings("ignore:the study never")
NAN = torch.nan


@pytest.fixture(scope="module")
def study():
    return rt.simulate(12, 9, degree=2, noise=0.02, signed=True).expression


@pytest.fixture(scope="module")
def fitted(study):
    return rt.fit(study)


def knockouts(fitted, *labels):
    return torch.tensor([[0 if gene in label.split("+") else NAN for gene in fitted.genes] for label in labels])


def test_the_module_predicts_what_the_result_does_also_for_genes_that_were_never_perturbed(fitted):
    labels = [*fitted.genes, "G1+G2"]
    model = fitted.to_model()
    assert model.doubt.any()
    np.testing.assert_allclose(fitted.to_table(model(knockouts(fitted, *labels)).x), fitted.predict(labels), atol=1e-3)


def test_a_network_that_comes_back_unchanged_keeps_its_predictions_intervals_and_suggestions(fitted, study, tmp_path):
    fitted.with_network(fitted.to_model().network, study).save(tmp_path)
    again, labels = rt.load(tmp_path), [*fitted.genes, "G1+G2"]
    pd.testing.assert_frame_equal(again.predict_intervals(labels), fitted.predict_intervals(labels), atol=2e-3)
    assert len(fitted.suggest()) and again.suggest().equals(fitted.suggest())
    again.report(tmp_path / "report.html")


def test_every_part_is_trained_and_kept(fitted, study, tmp_path):
    model, examples = fitted.to_model(), fitted.examples(study)
    model.network.b_bounds = (0.1, 10)
    before = {name: parameter.clone() for name, parameter in model.named_parameters()}
    optimizer = rt.ProximalAdam(model.parameter_groups(rho=0.01), lr=0.05)
    clamps = torch.cat([examples.clamps, knockouts(fitted, *fitted.genes)])
    for _ in range(3):
        optimizer.zero_grad()
        (model(clamps).x - 0.5).square().sum().backward()
        optimizer.step()
    unchanged = [name for name, parameter in model.named_parameters() if torch.equal(parameter, before[name])]
    assert unchanged == ["network.basal_rate", "indirect.duals"]  # the controls decide one; pairs give the other

    fitted.with_network(model, study).save(tmp_path)
    expected = fitted.to_table(model(knockouts(fitted, "G1+G2", "control")).x)
    np.testing.assert_allclose(rt.load(tmp_path).predict(["G1+G2", "control"]), expected, atol=1e-3)
    assert np.abs(fitted.predict("G1+G2").to_numpy() - expected.iloc[0].to_numpy()).max() > 0.01


def test_an_unstable_network_is_not_taken_without_a_warning(fitted, study):
    model = fitted.to_model()
    model.network.A.data *= 2 / rt.stabilise(model.network, model.controls[0], torch.inf)
    with pytest.warns(UserWarning, match="rt.stabilise"):
        fitted.with_network(model, study)
    assert rt.stabilise(model.network, model.controls[0]) == pytest.approx(2, rel=0.01)
    assert fitted.with_network(model, study).steady_states["settled"].all()


def test_a_new_batch_is_shifted_onto_the_fits_control_and_scored_as_scikit_learn_does():
    rng, genes = np.random.default_rng(0), [f"G{n}" for n in range(12)]
    labels = ["control", "X1", "X2", "X3"] * 4
    effects = np.vstack([np.zeros(12), rng.normal(0, 1, (3, 12))])
    values = 8 + np.tile(effects, (4, 1)) + rng.normal(0, 0.5, (16, 12))
    values[12:] += 3
    table = pd.DataFrame(values, columns=genes).assign(perturbation=labels)
    train, test = (rt.read(part, scale="log", mode="knockout") for part in (table[:12], table[12:]))
    result = rt.fit(train, steps=20)

    seen, new = values[:12] - values[:12:4].mean(0), values[13:] - values[12]
    design = np.c_[np.ones(3), np.eye(3)]
    ridge = RidgeCV(np.logspace(-2, 2, 13), fit_intercept=False).fit(
        np.tile(design, (3, 1)), np.delete(seen, [0, 4, 8], 0)
    )
    predictions = {"ridge": ridge.predict(design), "mean": np.delete(seen, [0, 4, 8], 0).mean(0), "no_change": 0}
    expected = {name: np.square(new - predicted).mean() for name, predicted in predictions.items()}
    assert result.examples(test).baselines(result.examples(train)) == pytest.approx(expected, rel=1e-4)


def test_ridge_regression_is_not_weakened_by_a_study_without_replicates(fitted, study):
    examples = fitted.examples(study)
    errors = examples.baselines(examples)
    assert errors["ridge"] < 0.01 * errors["mean"]
