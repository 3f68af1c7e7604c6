"""A run whose network was trained further by its user."""

from __future__ import annotations

import zlib
from copy import deepcopy
from typing import Any

import torch
from torch import nn

from rids_torch.analysis.edges import rank_edges
from rids_torch.analysis.findings import findings, study_warnings
from rids_torch.analysis.model import fitted_model
from rids_torch.analysis.steady_state_check import check_steady_states
from rids_torch.errors import InputError
from rids_torch.nn.custom_response import CustomResponse, Tabulated, check_response
from rids_torch.nn.network import Network
from rids_torch.nn.response import RESPONSES, Normalised
from rids_torch.output.run import Run, with_gene_names
from rids_torch.training.adam import INTERPOLATION_ERROR
from rids_torch.training.scaled_data import ScaledData

_OF_THE_OLD_NETWORK = ("accuracy", "holdout", "evidence", "gains", "courses")


def unwrap_response(response: nn.Module) -> nn.Module:
    inner = response.response if isinstance(response, Normalised) else response
    return inner.module if isinstance(inner, CustomResponse) else inner


def fingerprint(network: Network) -> int:
    """Changes with the network's values, but not with its device or a wider precision."""
    checksum = 0
    for tensor in network.state_dict().values():
        narrow = tensor.float() if tensor.is_floating_point() else tensor
        checksum = zlib.crc32(narrow.cpu().contiguous().numpy().data, checksum)
    return checksum


def with_new_network(run: Run, network: Network, study: ScaledData) -> Run:
    """``run`` with a copy of ``network``. What was measured of the old one is measured again, or dropped."""
    genes = len(run.model.genes)
    if not isinstance(network, Network) or not torch.equal(network.targets.cpu(), torch.arange(genes)):
        raise InputError(f"give an rt.Network with a row for each of the result's {genes:,} genes, in their order")
    if not all(parameter.isfinite().all() for parameter in network.parameters()):
        raise InputError("the network holds values that are not finite; its training has diverged")
    network = deepcopy(network).eval()
    settings = run.info["settings"] | _adopt(network, run.info["settings"]["response"])
    model = fitted_model(network, study, anchored=run.model.anchored)
    network.interpolate(model.tensor(study.levels), INTERPOLATION_ERROR)
    weight = network.weight * network.gain
    edges = with_gene_names(rank_edges(model, weight, weight.abs(), settings["top"]), model.genes)
    tables = {name: table for name, table in run.tables.items() if name not in _OF_THE_OLD_NETWORK}
    tables["steady_states"] = check_steady_states(model, study)
    summary = f"{run.info['input']['summary']}\n- The network was trained further after the fit."
    given = run.info["input"] | {"digest": "trained further", "gold": None, "summary": summary}  # no fit resumes it
    changes = {"settings": settings, "input": given, "accuracy": None}
    info = run.info | changes | findings(model, edges, tables)
    info["warnings"] = [*study_warnings(info), *info["warnings"]]
    return Run(model, edges, info, tables)


def _adopt(network: Network, response_name: str) -> dict[str, Any]:
    """Wrap a response that the user put in as one of their own. Gives the settings that rebuild the network."""
    holder = network.response if isinstance(network.response, Normalised) else network
    inner = holder.response
    if not isinstance(inner, Tabulated) and not _is_built_in(inner, response_name):
        holder.response = inner if isinstance(inner, CustomResponse) else check_response(inner)
        response_name = f"custom:{type(unwrap_response(inner)).__name__}"
    one_b = "shared" if network.log_b.requires_grad else "fixed"
    b = "gene" if len(network.log_b) > 1 else one_b
    return {"response": response_name, "b": b, "nonnegative": network.nonnegative, "fdr": None}


def _is_built_in(response: nn.Module, name: str) -> bool:
    """Whether ``name`` builds a module that takes this one's state."""

    def form(module: nn.Module) -> tuple:
        return type(module), getattr(module, "initial_b", ()), [p.shape for p in module.parameters()]

    return name in RESPONSES and form(RESPONSES[name]()) == form(response)
