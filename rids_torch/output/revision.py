"""Hand a fit's model to a training script, and rebuild the run around what comes back."""

from __future__ import annotations

import warnings
import zlib
from copy import deepcopy
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import nn

from rids_torch.analysis.edges import edge_strengths, rank_edges
from rids_torch.analysis.findings import findings, study_warnings
from rids_torch.analysis.intervals import revised_variances
from rids_torch.analysis.model import FittedModel, fitted_model
from rids_torch.analysis.prediction import with_indirect_effects
from rids_torch.analysis.steady_state_check import check_steady_states
from rids_torch.data.dataset import Dataset
from rids_torch.errors import InputError
from rids_torch.nn.custom_response import CustomResponse, Tabulated, check_response, split_state
from rids_torch.nn.indirect import IndirectEffects
from rids_torch.nn.integration import is_plain
from rids_torch.nn.model import Model
from rids_torch.nn.network import Network
from rids_torch.nn.response import RESPONSES, Normalised, uncompiled
from rids_torch.nn.sparse_network import with_regulators
from rids_torch.nn.stability import loop_gain
from rids_torch.notes import NOTE_PREFIX
from rids_torch.output.run import Run, with_gene_names
from rids_torch.training.adam import INTERPOLATION_ERROR
from rids_torch.training.scaled_data import ScaledData

_STALE_TABLES = (
    "accuracy",
    "calibration",
    "holdout",
    "evidence",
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


@torch.inference_mode(False)
def trainable_copy(model: FittedModel) -> Model:
    """Copy the model's module, with a dense A that has a column only for the regulators with an allowed edge."""
    network = model.network
    if is_plain(network):
        acting = network.columns.expand_as(network.mask)[network.mask].unique()
        network = with_regulators(network, acting if len(acting) else network.regulators.new_zeros(1))
    module = deepcopy(replace(model, network=network).module)
    module.network.response.requires_grad_(True)
    module.network._keep_interpolation_exact(torch.tensor([0.0, 1.0]), INTERPOLATION_ERROR)
    return module.train()


def with_new_network(run: Run, trained: nn.Module, study: ScaledData, data: Dataset) -> Run:
    """Return ``run`` with a copy of a network or a ``Model``, and with its edges and checks computed again.

    Results that describe only the old network, such as its accuracy and held-out errors, are dropped.
    """
    trained = deepcopy(uncompiled(trained)).cpu().eval()
    network = _checked_network(trained, len(run.model.genes))
    settings = run.info["settings"] | _register_response(network, run.info["settings"]["response"])
    model = fitted_model(network, study, anchored=run.model.anchored)
    network.interpolate(model.tensor(study.levels), INTERPOLATION_ERROR)
    if run.model.edge_posterior is not None:
        model = replace(model, edge_posterior=revised_variances(run.model.edge_posterior, network))
    if run.model.doses is not None:
        model = with_indirect_effects(model, study, data)
    if isinstance(trained, Model):
        model = _with_trained_parts(model, trained)
    weight = network.weight * network.gain
    edges = with_gene_names(rank_edges(model, weight, edge_strengths(model, study), settings["top"]), model.genes)
    tables = {name: table for name, table in run.tables.items() if name not in _STALE_TABLES}
    tables["steady_states"] = check_steady_states(model, study, data)
    if "gains" in tables:  # what was expected of a gene's first perturbation does not hold for its second
        unchanged = model.perturbed == run.model.perturbed
        tables["gains"] = tables["gains"][unchanged[tables["gains"]["gene"]]]
    _warn_if_unstable(model, tables["steady_states"])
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


def _checked_network(trained: nn.Module, genes: int) -> Network:
    """Return the network of a module, with its b written back inside any bounds, which a run does not store."""
    network = uncompiled(trained.network) if isinstance(trained, Model) else trained
    if not isinstance(network, Network) or not torch.equal(network.targets.cpu(), torch.arange(genes)):
        raise InputError(f"give an rt.Network with a row for each of the result's {genes:,} genes, in their order")
    if not all(parameter.isfinite().all() for parameter in trained.parameters()):
        raise InputError("the network holds values that are not finite; its training has diverged")
    network.log_b.data.copy_(network._bounded_log_b())
    return network


def _with_trained_parts(model: FittedModel, trained: Model) -> FittedModel:
    """Return the model with the controls and the indirect effects of ``trained``."""
    if type(trained).forward is not Model.forward or type(trained.indirect) not in (IndirectEffects, type(None)):
        raise InputError(
            "a result holds no code, so it cannot hold a model with a forward of its own; give its network"
        )
    controls = trained.controls.detach().cpu().double().numpy()
    if len(controls) != len(model.contexts):
        raise InputError(f"the model has {len(controls)} controls, and the study {len(model.contexts)} contexts")
    indirect = model.indirect if trained.indirect is None else trained.indirect
    if indirect is not None:
        indirect.trust.data.copy_(indirect._bounded_trust())
    model = replace(model, control=controls[0] if len(controls) == 1 else model.control)
    model.network.basal_rate.data += model.control_offset()  # so that the network alone rests at the control too
    return replace(model, context_controls=controls, indirect=indirect)


def _warn_if_unstable(model: FittedModel, steady_states: pd.DataFrame) -> None:
    if unsettled := int((~steady_states["settled"]).sum()):
        fault = f"does not settle under {unsettled:,} of the {len(steady_states):,} conditions checked"
    elif is_plain(model.network) and (gain := loop_gain(model.network, model.tensor(model.control))) >= 1:
        fault = f"has a loop gain of {gain:.2f} at the control, and from 1 on it may be unstable"
    else:
        return
    warnings.warn(f"the trained network {fault}; rt.stabilise weakens its feedback", stacklevel=4)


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
