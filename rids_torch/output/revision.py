"""Rebuild a run around a network that its user has fine-tuned."""

from __future__ import annotations

import zlib
from copy import deepcopy
from typing import Any

import torch
from torch import nn

from rids_torch.analysis.edges import rank_edges
from rids_torch.analysis.findings import findings, study_warnings
from rids_torch.analysis.model import fitted_model
from rids_torch.analysis.prediction import with_indirect_effects
from rids_torch.analysis.steady_state_check import check_steady_states
from rids_torch.data.dataset import Dataset
from rids_torch.errors import InputError
from rids_torch.nn.custom_response import CustomResponse, Tabulated, check_response, split_state
from rids_torch.nn.network import Network
from rids_torch.nn.response import RESPONSES, Normalised, uncompiled
from rids_torch.notes import NOTE_PREFIX
from rids_torch.output.run import Run, with_gene_names
from rids_torch.training.adam import INTERPOLATION_ERROR
from rids_torch.training.scaled_data import ScaledData

_STALE_TABLES = (
    "accuracy",
    "holdout",
    "evidence",
    "gains",
    "binding",
    "courses",
    "through",
    "response_training",
    "weight_accuracy",
)


def unwrap_response(response: nn.Module) -> nn.Module:
    """Return the response function itself, without its ``Normalised`` and ``CustomResponse`` wrappers."""
    inner = response.response if isinstance(response, Normalised) else response
    return inner.module if isinstance(inner, CustomResponse) else inner


def fingerprint(network: Network) -> int:
    """Return a CRC-32 of the network's state. It does not depend on the device, or on precision beyond float32."""
    checksum = 0
    for tensor in split_state(network)[0].values():
        single_precision = tensor.float() if tensor.is_floating_point() else tensor
        checksum = zlib.crc32(single_precision.cpu().contiguous().numpy().data, checksum)
    return checksum


def with_new_network(run: Run, network: nn.Module, study: ScaledData, data: Dataset) -> Run:
    """Return ``run`` with a copy of ``network``, and with its edges and steady-state check computed again.

    Results that describe only the old network, such as its accuracy and held-out errors, are dropped.
    """
    genes, network = len(run.model.genes), uncompiled(network)
    if not isinstance(network, Network) or not torch.equal(network.targets.cpu(), torch.arange(genes)):
        raise InputError(f"give an rt.Network with a row for each of the result's {genes:,} genes, in their order")
    if not all(parameter.isfinite().all() for parameter in network.parameters()):
        raise InputError("the network holds values that are not finite; its training has diverged")
    network = deepcopy(network).eval()
    settings = run.info["settings"] | _register_response(network, run.info["settings"]["response"])
    model = fitted_model(network, study, anchored=run.model.anchored)
    network.interpolate(model.tensor(study.levels), INTERPOLATION_ERROR)
    if run.model.doses is not None:
        model = with_indirect_effects(model, study, data)
    weight = network.weight * network.gain
    edges = with_gene_names(rank_edges(model, weight, weight.abs(), settings["top"]), model.genes)
    tables = {name: table for name, table in run.tables.items() if name not in _STALE_TABLES}
    tables["steady_states"] = check_steady_states(model, study, data)
    summary = f"{run.info['input']['summary']}\n{NOTE_PREFIX}The network was trained further after the fit."
    # No input has this digest, so no fit can resume the new run.
    inputs = run.info["input"] | {"digest": "trained further", "gold": None, "summary": summary}
    changes = {
        "settings": settings,
        "input": inputs,
        "accuracy": None,
        "binding": None,
        "confident_in_gold": None,
        "trained_further": True,
    }
    info = run.info | changes | findings(model, edges, tables)
    info["warnings"] = [*study_warnings(info), *info["warnings"]]
    return Run(model, edges, info, tables)


def _register_response(network: Network, response_name: str) -> dict[str, Any]:
    """Wrap a user's response as a ``CustomResponse``, in place, and return the settings that rebuild the network."""
    parent = network.response if isinstance(network.response, Normalised) else network
    inner = parent.response
    if not isinstance(inner, Tabulated) and not _is_built_in(inner, response_name):
        parent.response = inner if isinstance(inner, CustomResponse) else check_response(inner)
        response_name = f"custom:{type(unwrap_response(inner)).__name__}"
    common_b = "shared" if network.log_b.requires_grad else "fixed"
    b = "gene" if len(network.log_b) > 1 else common_b
    return {"response": response_name, "b": b, "nonnegative": network.nonnegative, "fdr": None}


def _is_built_in(response: nn.Module, name: str) -> bool:
    """Return whether ``response`` has the type and parameter shapes of the built-in response ``name``."""

    def structure(module: nn.Module) -> tuple:
        return type(module), getattr(module, "initial_b", ()), [p.shape for p in module.parameters()]

    return name in RESPONSES and structure(RESPONSES[name]()) == structure(response)
