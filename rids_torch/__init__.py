"""Infer a signed, directed gene regulatory network from perturbation experiments and time courses.

The names in ``__all__`` are public and stay; the modules behind them may move. Each is imported on first use, so that
``rids --help`` does not wait for PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from rids_torch.version import __version__ as __version__

if TYPE_CHECKING:  # what editors and type checkers see; _HOMES says the same to the running program
    from rids_torch import theory
    from rids_torch.errors import InputError
    from rids_torch.evaluation import evaluate
    from rids_torch.fitting.fit import fit
    from rids_torch.judge.judge import Judge
    from rids_torch.model.dynamics import steady_state
    from rids_torch.model.loss import RobustLoss
    from rids_torch.model.network import Network
    from rids_torch.model.response import Hill, Linear, MonotoneSpline, PowerLaw, Saturating
    from rids_torch.model.trajectory import trajectory
    from rids_torch.result import Result, load
    from rids_torch.simulation.simulate import simulate
    from rids_torch.solvers.optimizer import ProximalAdam
    from rids_torch.study.read import read

__all__ = [
    "Hill",
    "InputError",
    "Judge",
    "Linear",
    "MonotoneSpline",
    "Network",
    "PowerLaw",
    "ProximalAdam",
    "Result",
    "RobustLoss",
    "Saturating",
    "evaluate",
    "fit",
    "load",
    "read",
    "simulate",
    "steady_state",
    "theory",
    "trajectory",
]
_HOMES = {
    "read": "study.read",
    "fit": "fitting.fit",
    "load": "result",
    "Result": "result",
    "evaluate": "evaluation",
    "simulate": "simulation.simulate",
    "InputError": "errors",
    "Judge": "judge.judge",
    "Network": "model.network",
    "RobustLoss": "model.loss",
    "ProximalAdam": "solvers.optimizer",
    "steady_state": "model.dynamics",
    "trajectory": "model.trajectory",
    "PowerLaw": "model.response",
    "Hill": "model.response",
    "Saturating": "model.response",
    "Linear": "model.response",
    "MonotoneSpline": "model.response",
    "theory": "theory",
}

if not TYPE_CHECKING:  # or a checker would take any misspelt name for a public one

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'rids_torch' has no attribute {name!r}")
        module = import_module(f"rids_torch.{_HOMES[name]}")
        return module if name == "theory" else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
