"""What a fit was given and what it found, as they stand in ``run.json``."""

from __future__ import annotations

import hashlib
import math
import platform
from copy import deepcopy
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import pandas as pd
import torch
from torch import nn

from rids_torch.fitting.inputs import Inputs
from rids_torch.fitting.training import Trained
from rids_torch.model.custom import Custom
from rids_torch.model.network import starting_b
from rids_torch.output.run import FORMAT
from rids_torch.settings import Settings
from rids_torch.version import __version__


def provenance(inputs: Inputs, settings: Settings, response: nn.Module) -> dict[str, Any]:
    libraries = {name: version(name) for name in ("torch", "numpy", "scipy", "pandas", "torchdiffeq")}
    recorded, module = asdict(settings), None
    if isinstance(response, Custom):
        recorded["response"] = f"custom:{type(response.module).__name__}"
        module = _fingerprint(response, settings)
    return {
        "format": FORMAT,
        "versions": {"rids-torch": __version__, "python": platform.python_version()} | libraries,
        "settings": recorded,
        "input": {"digest": inputs.digest(), "gold": inputs.gold_digest(), "module": module, "summary": inputs.summary},
    }


def plan(info: dict[str, Any]) -> dict[str, Any]:
    """The part of the provenance that must be the same for a run to resume. The device and the gold may be left out."""
    return {
        "versions": {"rids-torch": info["versions"]["rids-torch"]},
        "settings": {name: value for name, value in info["settings"].items() if name != "device"},
        "input": {name: value for name, value in info["input"].items() if name != "summary" and value is not None},
    }


@torch.no_grad()
def _fingerprint(response: Custom, settings: Settings) -> str:
    """Of a module's state, of what in it trains, and of the curves it gives, which stand for its code."""
    x = torch.linspace(0, 2, 17, dtype=getattr(torch, str(settings.dtype)))
    module = deepcopy(response).to(x)
    curves = module(x, x.new_tensor(starting_b(module, None)) * x.new_tensor([0.7, 1, 1.3])[:, None, None])
    state = [tensor.tolist() for tensor in (*module.parameters(), *module.buffers())]
    trains = [parameter.requires_grad for parameter in module.parameters()]
    return hashlib.sha256(repr([state, trains, [f"{h:.4g}" for h in curves.flatten().tolist()]]).encode()).hexdigest()


def findings(trained: Trained, tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    genes, states, held_out = trained.genes, tables["steady_states"], tables.get("holdout")
    convergence = {
        "converged": bool(genes["converged"].all()),
        "genes_converged": int(genes["converged"].sum()),
        "genes": len(genes),
        "steps": int(trained.history["step"].max()),
        "objective": _number(genes["objective"].sum()),
        "gap": _number(genes["gap"].max()),
        "nonzero_weights": int(trained.model.network.A.count_nonzero()),
        "infeasible": [trained.model.genes[gene] for gene in genes.index[genes["infeasible"]]],
    }
    steady = {
        "conditions": len(states),
        "settled": int(states["settled"].sum()),
        "diverged": int(states["diverged"].sum()),
        "residual": _number(states["residual"].median()),
        "distance": _number(states["distance"].dropna().median()),
    }
    holdout = None
    if held_out is not None:
        errors = {name: _number(held_out[name].mean()) for name in ("error", "no_change")}
        holdout = {"conditions": len(held_out), "settled": int(held_out["settled"].sum())} | errors
    return {
        "estimates": trained.estimates,
        "convergence": convergence,
        "steady_state": steady,
        "holdout": holdout,
        "warnings": _warnings(convergence, steady, holdout, len(trained.edges)),
    }


def _number(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None


def _warnings(convergence: dict, steady: dict, holdout: dict | None, edges: int) -> list[str]:
    found = []
    if infeasible := convergence["infeasible"]:
        found.append(
            f"no weights fit the data of {len(infeasible):,} genes ({', '.join(infeasible[:10])}); basis pursuit "
            "needs data without noise and, under --hard-mask, a zero set without errors"
        )
    if (short := convergence["genes"] - convergence["genes_converged"]) > len(infeasible):
        found.append(
            f"training did not converge for {short:,} of {convergence['genes']:,} genes in {convergence['steps']:,} "
            f"steps (largest duality gap {convergence['gap'] or math.nan:.1e}); raise --steps, or try --solver exact"
        )
    if restless := steady["conditions"] - steady["settled"]:
        found.append(
            f"the learned system did not settle under {restless:,} of {steady['conditions']:,} training conditions "
            f"({steady['diverged']:,} diverged); the ranking does not depend on that, but predictions do"
        )
    if holdout and (holdout["error"] or 0) >= (holdout["no_change"] or 0):
        found.append("held-out perturbations were predicted no better than by 'no change'; do not trust predictions")
    if not edges:
        found.append("no edge is listed: none passed --fdr, or no gene varies")
    return found
