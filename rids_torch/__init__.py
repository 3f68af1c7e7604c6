"""Infer a signed, directed gene regulatory network from perturbation experiments and time courses.

The names in ``__all__`` are public and stay; the modules behind them may move. Each is imported on first use, so that
``rids --help`` does not wait for PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from rids_torch import compat as _compat
from rids_torch.version import __version__ as __version__

_compat.EarlierModules().install()

if TYPE_CHECKING:  # what editors and type checkers see; _HOMES says the same to the running program
    from rids_torch import plot, theory
    from rids_torch.analysis.examples import Examples
    from rids_torch.classifier.model import EdgeClassifier
    from rids_torch.classifier.model import EdgeClassifier as Judge
    from rids_torch.data.dataset import Dataset
    from rids_torch.data.split import split
    from rids_torch.effects import DifferentialExpression, differential_expression
    from rids_torch.errors import InputError
    from rids_torch.evaluation import evaluate
    from rids_torch.features.edge_features import EdgeFeatures
    from rids_torch.fitting.fit import fit
    from rids_torch.io.read import read
    from rids_torch.nn.dynamics import SteadyState, steady_state
    from rids_torch.nn.indirect import IndirectEffects
    from rids_torch.nn.loss import RobustLoss
    from rids_torch.nn.model import Model
    from rids_torch.nn.network import Network
    from rids_torch.nn.optimizer import ProximalAdam
    from rids_torch.nn.response import Hill, Linear, MonotoneSpline, PowerLaw, Saturating
    from rids_torch.nn.stability import stabilise
    from rids_torch.nn.trajectory import trajectory
    from rids_torch.result import Result, load
    from rids_torch.simulation.simulate import Simulation, simulate

__all__ = [
    "Dataset",
    "DifferentialExpression",
    "EdgeClassifier",
    "EdgeFeatures",
    "Examples",
    "Hill",
    "IndirectEffects",
    "InputError",
    "Judge",
    "Linear",
    "Model",
    "MonotoneSpline",
    "Network",
    "PowerLaw",
    "ProximalAdam",
    "Result",
    "RobustLoss",
    "Saturating",
    "Simulation",
    "SteadyState",
    "differential_expression",
    "evaluate",
    "fit",
    "load",
    "plot",
    "read",
    "simulate",
    "split",
    "stabilise",
    "steady_state",
    "theory",
    "trajectory",
]
_HOMES = {
    "read": "io.read",
    "fit": "fitting.fit",
    "differential_expression": "effects",
    "DifferentialExpression": "effects",
    "load": "result",
    "Result": "result",
    "Dataset": "data.dataset",
    "EdgeFeatures": "features.edge_features",
    "Simulation": "simulation.simulate",
    "SteadyState": "nn.dynamics",
    "evaluate": "evaluation",
    "simulate": "simulation.simulate",
    "InputError": "errors",
    "EdgeClassifier": "classifier.model",
    "Judge": "classifier.model",
    "Network": "nn.network",
    "RobustLoss": "nn.loss",
    "ProximalAdam": "nn.optimizer",
    "steady_state": "nn.dynamics",
    "trajectory": "nn.trajectory",
    "PowerLaw": "nn.response",
    "Hill": "nn.response",
    "Saturating": "nn.response",
    "Linear": "nn.response",
    "MonotoneSpline": "nn.response",
    "Model": "nn.model",
    "IndirectEffects": "nn.indirect",
    "stabilise": "nn.stability",
    "Examples": "analysis.examples",
    "split": "data.split",
    "plot": "plot",
    "theory": "theory",
}

if not TYPE_CHECKING:  # or a checker would take any misspelt name for a public one

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'rids_torch' has no attribute {name!r}")
        module = import_module(f"rids_torch.{_HOMES[name]}")
        return module if name == _HOMES[name] else getattr(module, _compat.CLASSES.get(name, name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
