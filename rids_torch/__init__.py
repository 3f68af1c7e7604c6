"""Infer a signed, directed gene regulatory network from steady-state perturbation experiments.

The names in ``__all__`` are public and stay; the modules behind them may move. Each is imported on first use, so that
``rids --help`` does not wait for PyTorch.
"""

from importlib import import_module
from typing import Any

from rids_torch.version import __version__ as __version__

_HOMES = {
    "read": "study.read",
    "fit": "fitting.fit",
    "load": "result",
    "Result": "result",
    "evaluate": "evaluation",
    "simulate": "simulation.knockouts",
    "InputError": "errors",
    "Network": "model.network",
    "RobustLoss": "model.loss",
    "ProximalAdam": "solvers.optimizer",
    "steady_state": "model.dynamics",
    "PowerLaw": "model.response",
    "Hill": "model.response",
    "Saturating": "model.response",
    "Linear": "model.response",
    "MonotoneSpline": "model.response",
    "theory": "theory",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rids_torch' has no attribute {name!r}")
    module = import_module(f"rids_torch.{_HOMES[name]}")
    return module if name == "theory" else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
