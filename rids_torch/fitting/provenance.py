"""Record what a fit was given, for ``run.json`` and for resuming."""

from __future__ import annotations

import hashlib
from copy import deepcopy
from dataclasses import asdict
from typing import Any

import torch
from torch import nn

from rids_torch.classifier.inference import fingerprint
from rids_torch.fitting.inputs import Inputs
from rids_torch.nn.custom_response import CustomResponse
from rids_torch.nn.network import starting_b
from rids_torch.output.record import input_record, versions
from rids_torch.output.run import FORMAT
from rids_torch.settings import Settings

_DESCRIPTIVE = (
    "time_unit",
    "summary",
    "decisions",
    "own_classifier",
)  # keys of ``input`` that change no number of the fit


def provenance(inputs: Inputs, settings: Settings, response: nn.Module, classifier: nn.Module | None) -> dict[str, Any]:
    """Return the sections of ``run.json`` that are known before the fit: format, versions, settings and input."""
    recorded, module = asdict(settings), None
    if isinstance(response, CustomResponse):
        recorded["response"] = f"custom:{type(response.module).__name__}"
        module = _response_fingerprint(response, settings)
    return {
        "format": FORMAT,
        "versions": versions("torch", "numpy", "scipy", "pandas", "torchdiffeq"),
        "settings": recorded,
        "input": {
            "digest": inputs.digest(),
            "gold": inputs.gold_digest(),
            "module": module,
            "judge": None if classifier is None else fingerprint(classifier),  # the released key; see compat.py
            **input_record(inputs.data, inputs.summary),
        },
    }


def plan(info: dict[str, Any]) -> dict[str, Any]:
    """Return the part of the provenance that must match for a run to resume.

    The device and the threads may differ, and the gold standard may be left out.
    """
    given = {name: value for name, value in info["input"].items() if name not in _DESCRIPTIVE}
    return {
        "versions": {"rids-torch": info["versions"]["rids-torch"]},
        "settings": {name: value for name, value in info["settings"].items() if name not in ("device", "threads")},
        "input": {name: value for name, value in given.items() if value is not None},
    }


@torch.no_grad()
def _response_fingerprint(response: CustomResponse, settings: Settings) -> str:
    """Hash a module's state, which of its parameters train, and the curves that it gives, which stand for its code."""
    x = torch.linspace(0, 2, 17, dtype=getattr(torch, str(settings.dtype)))
    module = deepcopy(response).to(x)
    curves = module(x, x.new_tensor(starting_b(module, None)) * x.new_tensor([0.7, 1, 1.3])[:, None, None])
    state = [tensor.tolist() for tensor in (*module.parameters(), *module.buffers())]
    trains = [parameter.requires_grad for parameter in module.parameters()]
    return hashlib.sha256(repr([state, trains, [f"{h:.4g}" for h in curves.flatten().tolist()]]).encode()).hexdigest()
