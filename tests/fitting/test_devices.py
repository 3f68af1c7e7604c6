"""Fits on other devices. Most tests use the meta device in place of a GPU.

A meta tensor has no values, so any attempt to read one on the host fails.
"""

import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import rids_torch as rt
from rids_torch.features.regression.message_passing import ROUNDS, Block
from rids_torch.nn.sparse_network import SparseNetwork
from rids_torch.runtime.distributed import choose_device, settings_for_device
from rids_torch.settings import resolve
from rids_torch.training.adam import AdamTrainer
from rids_torch.training.minibatches import MicroBatch

PRESENT = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
GPUS = [pytest.param(name, marks=pytest.mark.skipif(not here, reason=f"no {name}")) for name, here in PRESENT.items()]


class OnDevice(TorchDispatchMode):
    """Fails on a tensor that is not on the meta device, or is float64, which MPS lacks."""

    operations = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        for tensor in tree_leaves((args, kwargs, result)):
            if isinstance(tensor, torch.Tensor) and not operation.name().startswith("profiler"):
                assert tensor.is_meta and tensor.dtype != torch.float64, f"{operation}: {tensor.device}, {tensor.dtype}"
        self.operations += 1
        return result


def on_meta(value):
    """A deep copy whose tensors are on the meta device."""
    tensors = {}

    class Packer(pickle.Pickler):
        def persistent_id(self, item):
            if not isinstance(item, torch.Tensor):
                return None
            tensors.setdefault(id(item), item.detach().to("meta").requires_grad_(item.requires_grad))
            return id(item)

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, key):
            return tensors[key]

    Packer(packed := io.BytesIO()).dump(value)
    return Unpacker(io.BytesIO(packed.getvalue())).load()


@pytest.fixture
def calls_of(fit_small, monkeypatch):
    """The arguments that a method gets in a real fit, copied to the meta device."""

    def record(owner, name, wanted, **options):
        method, calls = getattr(owner, name), []

        def recorded(*arguments, **named):
            arguments = (*arguments, *named.values())
            if wanted(*arguments):
                calls.append(on_meta(arguments))
            return method(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(owner, name, recorded)
            fit_small(**{"chunk": 12} | options)
        assert calls
        return calls

    return record


def test_the_device_check_catches_a_round_trip_and_a_stray_tensor():
    x = torch.ones(3, device="meta")
    for mistake in (lambda: x.sum().item(), x.cpu, lambda: x[x > 0], lambda: torch.ones(3), x.double):
        with pytest.raises((AssertionError, RuntimeError)), OnDevice():
            mistake()


@pytest.mark.parametrize(
    "options",
    [{}, {"response": "spline"}, {"response": "saturating", "nonnegative": True}, {"response": "hill", "b": "shared"}],
)
def test_a_training_step_stays_on_the_device(calls_of, options, monkeypatch):
    def wanted(trainer):
        network = trainer.problem.network
        if isinstance(network, SparseNetwork):  # its edges are looked up once, before the steps
            network.looked_up = network.wiring()
        return trainer.steps in (0, trainer.response_steps)

    calls = calls_of(AdamTrainer, "step", wanted, steps=60, **options)
    monkeypatch.setattr(SparseNetwork, "wiring", lambda network, rows: network.looked_up)
    for (trainer,) in calls:
        with OnDevice() as check:
            trainer.step()
        assert check.operations > 20


def test_solving_the_states_and_their_gradients_stays_on_the_device(calls_of):
    study = rt.simulate(12, 6, family="kinetic", courses=2)
    calls = calls_of(MicroBatch, "squared_error", lambda *_: torch.is_grad_enabled(), data=study.expression, steps=3)
    micro_batch, model, offsets, solved = calls[-1]
    with OnDevice():
        micro_batch.squared_error(model, offsets, solved)[0].sum().backward()
    assert all(each.grad.is_meta for each in (model.a, model.network.log_b, model.network.log_tau, offsets))


def test_a_round_of_the_posterior_stays_on_the_device(calls_of):
    def wanted(block, design, prior, number, rounds):
        return number in (0, ROUNDS // 2, ROUNDS - 1)

    prior_edges = pd.DataFrame({"source": ["G1"], "target": ["G2"]})
    for block, design, prior, number, rounds in calls_of(Block, "update", wanted, prior=prior_edges):
        with torch.no_grad(), OnDevice():
            assert block.update(design, prior, number, rounds).is_meta


@pytest.mark.parametrize("name", ["tpu", "cuda:99", *(name for name, here in PRESENT.items() if not here)])
def test_an_absent_device_is_refused(name):
    with pytest.raises(rt.InputError, match=r"there is no device.*finds cpu.*--device auto"):
        choose_device(name)


def test_each_rank_takes_the_gpu_of_its_local_rank(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert choose_device("auto") == choose_device("cuda") == torch.device("cuda:1")


def test_mps_trains_in_float32_and_says_so():
    settings = resolve({"dtype": "float64"})
    with pytest.warns(UserWarning, match="MPS has no float64"):
        assert settings_for_device(settings, torch.device("mps")).dtype == "float32"
    assert settings_for_device(settings, torch.device("cuda")) == settings


@pytest.mark.parametrize("device", GPUS)
@pytest.mark.parametrize("options", [{}, {"solver": "exact"}, {"preset": "paper"}])
def test_a_gpu_gives_the_result_of_the_cpu(fit_small, tmp_path, device, options):
    options = options | {"steps": 200, "holdout": True}
    expected, result = fit_small(**options), fit_small(device=device, out=tmp_path, **options)
    assert result.network.A.device.type == device
    assert result.info["convergence"]["objective"] == pytest.approx(expected.info["convergence"]["objective"], rel=0.02)
    for each in (result, rt.load(tmp_path)):
        pd.testing.assert_frame_equal(each.predict("G1+G2"), expected.predict("G1+G2"), atol=0.05)


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this PyTorch cannot register a device from Python",
)
def test_whole_fits_run_on_a_simulated_accelerator():
    script = Path(__file__).with_name("simulated_device.py")
    found = json.loads(subprocess.run([sys.executable, script], capture_output=True, check=True).stdout)
    assert found["faults"] == ["aten.add.Tensor mixes devices, in the script"]
    assert [(fit["device"], fit["difference"] < 1e-4) for fit in found["fits"].values()] == [("simulated", True)] * 4
    # PyTorch 2.5.1 lists no MPS kernel for these. Those for embedding_bag and for factorising have a way round.
    assert not [name for name in found["operations"] if "index_copy" in name or "scatter_reduce" in name]
