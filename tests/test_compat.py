"""What release 2 called the judge keeps working under its old names."""

import json
import pickle
import subprocess
import sys
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file

import rids_torch as rt
from rids_torch import compat
from rids_torch.classifier.inference import fingerprint

# As in the file that release 2 shipped. They are written out, so that a slip in compat.py cannot hide itself.
GENE = "measured,level,linear level,abundance,noise,liveliness,responsiveness,skew,response,correlation,partial"
NAMES = {
    "signed": "response,response_specific,response_confirmed,response_size,fold_change,correlation,whitened,partial,"
    "partial_tight,partial_at_rest,like_responders,like_targets,lagged,lagged_calm,lagged_within,concurrent,leads,"
    "weight",
    "unsigned": "regression,responds,prior",
    "targets": f"{GENE},whitened,lagged,degree",
    "sources": f"{GENE},whitened,lagged,breadth,responders,specificity,background,lean,perturbed,alone,samples,rate",
    "study": "number of samples,number of regulators,share of regulators perturbed,share of samples perturbed,"
    "log scale,counts,replication,noise,size of the responses,share of the variance in one pattern,"
    "number of patterns,share of samples under a stimulus,share of samples in time courses,number of time steps,"
    "length of a time step,prior trust",
}
INPUTS = {kind: names.split(",") for kind, names in NAMES.items()}


@pytest.fixture
def judge():
    return rt.Judge.load(Path(__file__).parent / "fixtures" / "judge-release-2.safetensors")


@pytest.fixture
def old_state(judge):
    def old(key):
        return key.replace("training_range", "familiar").replace(".messages.", ".show.").replace(".edge.", ".own.")

    return {old(key): tensor for key, tensor in judge.state_dict().items()}


@pytest.fixture(scope="module")
def evidence(fit_small):
    """The features that a fit hands to ``judge=``."""
    captured, judge = [], rt.Judge.load()
    judge.register_forward_pre_hook(lambda module, args: captured.append(args[0]))
    fit_small(judge=judge, steps=1)
    return captured[0]


def test_importing_the_package_does_not_import_torch():
    code = "import sys, rids_torch.compat; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0


def test_a_config_file_may_name_a_judge(judge, fit_small, tmp_path):
    judge.heads[-1].bias.data -= 1
    judge.save(tmp_path / "mine.safetensors")
    (tmp_path / "fit.toml").write_text('judge = "mine.safetensors"')
    assert fit_small(config=tmp_path / "fit.toml", steps=1).info["input"]["judge"] == fingerprint(judge)


def test_a_file_of_release_2_loads(judge, old_state, evidence, tmp_path):
    form = {"inputs": INPUTS, "width": 32, "hidden": 48, "rounds": 3}
    save_file(old_state, tmp_path / "judge.safetensors", {"judge": json.dumps(form)})
    loaded = rt.Judge.load(tmp_path / "judge.safetensors")
    assert type(loaded) is rt.EdgeClassifier and loaded.config == judge.config
    assert torch.equal(loaded(evidence), judge(evidence))


def test_an_old_state_dict_loads_alone_and_inside_a_users_module(judge, old_state, evidence):
    alone, outer = rt.Judge(inputs=INPUTS), torch.nn.Sequential(rt.Judge(INPUTS))
    alone.load_state_dict(old_state)
    outer.load_state_dict({f"0.{key}": tensor for key, tensor in old_state.items()})
    assert torch.equal(alone(evidence), judge(evidence)) and torch.equal(outer(evidence), judge(evidence))
    assert {"familiar", "rounds.0.show.bias", "rounds.2.own.weight"} <= set(old_state)


def test_the_fingerprint_is_that_of_release_2():
    """The digest is the one that release 2 gave for these weights. It depends on the order of the tensors."""
    judge = rt.Judge(INPUTS)
    for number, tensor in enumerate(judge.state_dict().values()):
        tensor.fill_(number)
    assert fingerprint(judge) == "b7112d73f1a48158a7673d15aea5b8405c1aa553bd338a96a495c1a24b04e701"


def test_the_old_attributes_and_methods(judge, evidence):
    assert judge.familiar is judge.training_range and judge.form is judge.config
    assert judge.rounds[0].show is judge.rounds[0].messages and judge.rounds[0].own is judge.rounds[0].edge
    assert torch.equal(judge.opinions(evidence=evidence)[-1], judge(evidence=evidence))
    assert len(judge.features(evidence, evidence.sign)) == 3
    assert rt.Judge.reading(evidence, rounds=1).inputs == rt.Judge.load().inputs
    assert judge.inputs["study"].index("number of regulators") == 1 and "lean" in judge.inputs["sources"]
    judge.familiar = torch.ones(2, 16)
    assert judge.state_dict()["training_range"].eq(1).all()


def test_a_subclass_may_override_a_method_under_its_old_name(judge, evidence):
    """It takes the state of release 2's classifier, and of the shipped ensemble, though it has a single member."""

    class Sterner(rt.Judge):
        def opinions(self, evidence):
            return [opinion - 1 for opinion in super().opinions(evidence)]

    shipped = rt.Judge.load()
    for inputs, trained in ((INPUTS, judge), (shipped.inputs, shipped)):
        sterner = Sterner(inputs)
        sterner.load_state_dict(trained.state_dict())
        assert torch.equal(sterner(evidence), trained(evidence) - 1)


@pytest.mark.parametrize(
    "copy",
    [lambda x: x, lambda x: x.shortened(3).to(torch.float64), deepcopy, lambda x: pickle.loads(pickle.dumps(x))],
    ids=["as given", "shortened and cast", "copied", "pickled"],
)
def test_every_old_key_reads_its_feature(evidence, copy):
    evidence = copy(evidence)
    for kind, names in INPUTS.items():
        features = getattr(evidence, kind)
        for name, values in zip(names, list(features.values())[: len(names)], strict=True):  # new ones come last
            assert name in features and features[name] is values and features.get(name) is values
    assert "binding" not in evidence.signed and evidence.signed.get("binding") is None


def test_an_old_key_replaces_its_feature(evidence):
    changed = replace(evidence, study=evidence.study | {"number of samples": 9.0})
    changed.study["prior trust"] = 2.0
    assert changed.study == evidence.study | {"n_samples": 9.0, "prior_trust": 2.0}


def test_spread_gives_a_column_for_every_regulator(evidence):
    short = evidence.shortened(3)
    dense = short.spread(short.signed["partial"], slice(2, 6), torch.inf)
    assert dense.shape == (4, 12) and dense.isfinite().sum() == 4 * 3
    assert torch.equal(dense.gather(1, short.candidates[2:6]), short.signed["partial"][2:6])


def test_the_time_unit_is_a_field_and_is_found_in_the_summary_of_a_run_without_it():
    said = "Times were converted to minutes."
    assert compat.time_unit({"summary": said}) == compat.time_unit({"time_unit": "minutes", "summary": ""}) == "minutes"
    assert compat.time_unit({"summary": ""}) is compat.time_unit({"time_unit": None, "summary": said}) is None


@pytest.mark.parametrize("release", [1, 2, 3])
def test_what_a_release_wrote_with_torch_save_loads_and_computes_the_same(release, evidence):
    """Each has new, fitted and loaded networks, a loss, a stepped optimiser and, from release 2, a classifier."""
    saved = torch.load(Path(__file__).parent / "fixtures" / f"modules-release-{release}.pt", weights_only=False)
    x = saved["x"]
    for network, production in zip(saved["networks"], saved["productions"], strict=True):
        torch.testing.assert_close(network(x.to(network.A)), production)
        assert rt.steady_state(deepcopy(network), x).settled.all()
    network, before = saved["networks"][0], saved["networks"][0].A.clone()
    saved["loss"](network(x), x, network.weight).residual.sum().backward()
    saved["optimizer"].step()
    assert not torch.equal(network.A, before) and type(saved["state"]) is rt.SteadyState
    if release > 1:
        rebuilt = rt.EdgeClassifier(INPUTS, width=4, hidden=4, rounds=1)
        rebuilt.load_state_dict(saved["classifier_state"])
        assert torch.equal(saved["classifier"](evidence), rebuilt(evidence))
        assert saved["classifier"].config == rebuilt.config


def test_a_public_class_is_pickled_under_its_public_name():
    classes = [value for name in rt.__all__ if isinstance(value := getattr(rt, name), type)]
    assert [cls for cls in classes if f"rids_torch\n{cls.__name__}\n".encode() not in pickle.dumps(cls, 0)] == []
