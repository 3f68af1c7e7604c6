"""Run whole fits on a simulated accelerator, and print as JSON how they differ from the CPU's and what went wrong.

The device computes on the CPU, but keeps an accelerator's rules: no operation mixes its tensors with the CPU's, and
NumPy cannot read them. Registering it cannot be undone, so this runs in a process of its own.
"""

import importlib
import json
import sys
import traceback
from copy import deepcopy
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import rids_torch as rt

_setup_privateuseone_for_python_backend("simulated")
CPU, DEVICE = torch.device("cpu"), torch.device("simulated:0")
TAKE_CPU_INDICES = ("aten.index.", "aten.index_put", "aten._index_put_impl")
faults, operations = set(), set()


def record_fault(what):
    frames = [frame for frame in traceback.extract_stack() if "rids_torch" in frame.filename]
    faults.add(f"{what}, in {frames[-1].name if frames else 'the script'}")


class DeviceTensor(torch.Tensor):
    """A tensor that claims to be on the device, and keeps its values in ``host``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {} if host.is_sparse else {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, dtype=host.dtype, device=DEVICE, **layout)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})

    def __deepcopy__(self, memo):
        copy = DeviceTensor(self.host.clone())
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(copy, self.requires_grad) if is_parameter else copy.requires_grad_(self.requires_grad)

    def __repr__(self):
        return f"DeviceTensor({self.host})"

    @property
    def is_sparse(self):
        return self.host.is_sparse

    def tolist(self):
        return self.host.tolist()

    def numpy(self, *, force=False):
        if not force:
            record_fault("numpy()")
        return self.host.detach().numpy()


def breaks_the_rules(operation, args, tensors):
    if operation is torch.ops.aten.copy_.default:
        return False
    if operation._schema.is_mutable and not isinstance(tensors[0], DeviceTensor):
        return True
    if str(operation).startswith(TAKE_CPU_INDICES):
        tensors = [args[0], *(value for value in args[2:3] if isinstance(value, torch.Tensor))]
    return any(tensor.ndim and not isinstance(tensor, DeviceTensor) for tensor in tensors)


def dispatch(operation, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    reads = any(isinstance(tensor, DeviceTensor) for tensor in tensors)
    writes = torch.device(kwargs["device"]).type == DEVICE.type if kwargs.get("device") else reads
    if not reads and not writes:
        return operation(*args, **kwargs)
    operations.add(str(operation))
    if reads and breaks_the_rules(operation, args, tensors):
        record_fault(f"{operation} mixes devices")
    host_args, host_kwargs = tree_map_only(DeviceTensor, lambda tensor: tensor.host, (args, kwargs))
    result = operation(*host_args, **host_kwargs | ({"device": CPU} if "device" in kwargs else {}))
    if operation._schema.is_mutable and "out" not in kwargs and isinstance(args[0], torch.Tensor):
        if isinstance(args[0], DeviceTensor) and args[0].shape != args[0].host.shape:
            return return_and_correct_aliasing(operation, args, kwargs, DeviceTensor(result))
        return args[0]
    return tree_map_only(torch.Tensor, DeviceTensor, result) if writes else result


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


class Constructors(TorchFunctionMode):
    """Builds on the CPU what PyTorch would build from Python's values without dispatching."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        on_device = bool(args) and isinstance(args[0], DeviceTensor)
        if function in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")).startswith(DEVICE.type):
            return args[0].to(**kwargs) if on_device else function(*args, **kwargs | {"device": CPU}).to(DEVICE)
        if function is torch.Tensor.new_tensor and on_device:
            return args[0].host.new_tensor(*args[1:], **kwargs).to(DEVICE)
        if function is torch.Tensor.__setitem__ and on_device and isinstance(args[2], int | float):
            args = (*args[:2], args[0].host.new_tensor(args[2]).to(DEVICE))
        if function is torch.sparse_coo_tensor and isinstance(args[1], DeviceTensor):
            return DeviceTensor(function(args[0].host, args[1].host, *args[2:], **kwargs))
        if (
            on_device
            and args[0].host.is_sparse
            and getattr(function, "__name__", "") in ("coalesce", "indices", "values")
        ):
            return DeviceTensor(function(args[0].host))
        return function(*args, **kwargs)


def use(data, options):
    """Fit and use a study. Return the edges' scores and a prediction, with the network's device."""
    result = rt.fit(data, **deepcopy(options))
    prediction = result.predict("G1+G2")
    result.suggest(2)
    result.steer(prediction.iloc[0], 1)
    result.tensors(data)
    scores = result.edges.sort_values(["source", "target"])["score"].to_numpy()
    return scores, prediction.to_numpy(), result.network.A.device.type


def main():
    fitting, autocast = importlib.import_module("rids_torch.fitting.fit"), torch.autocast
    isolated = fitting.isolated
    torch.autograd.set_multithreading_enabled(False)  # the modes hold in this thread alone
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    study = rt.simulate(10, 10, degree=2, noise=0.02, signed=True)
    cases = {
        "default": (study.expression, {"steps": 40}),
        "a learned response and a prior": (
            study.expression,
            {"response": "spline", "prior": study.gold[:8], "steps": 30},
        ),
        "time courses": (rt.simulate(8, 8, family="kinetic", courses=2).expression, {"steps": 10}),
        "the paper's method": (study.expression, {"preset": "paper", "steps": 30}),
    }
    report = {}
    for name in sys.argv[1:] or cases:
        *expected, _ = use(*cases[name])
        with (
            mock.patch("rids_torch.runtime.distributed.choose_device", lambda _: DEVICE),
            mock.patch.object(fitting, "isolated", lambda _, seed: isolated(CPU, seed)),
            mock.patch.object(torch, "autocast", lambda _, **options: autocast("cpu", **options)),
            Constructors(),
            Operations(),
        ):
            *found, device = use(*cases[name])
        difference = max(float(np.abs(a - b).max()) for a, b in zip(expected, found, strict=True))
        report[name] = {"device": device, "difference": difference}
    with Operations():
        torch.ones(2).to(DEVICE) + torch.ones(2)  # a fault on purpose, which shows that faults are seen
    print(json.dumps({"fits": report, "faults": sorted(faults), "operations": sorted(operations)}))


if __name__ == "__main__":
    main()
