"""Names from earlier releases that keep working, each with the name that it has now.

Release 2 called the edge classifier the judge. The key ``input.judge`` of ``run.json`` keeps that word too.
``import rids_torch`` imports this module, so it must not import torch.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from torch import Tensor

_Class = TypeVar("_Class", bound=type)

CLASSES = {"Judge": "EdgeClassifier"}
OPTIONS = {"judge": "classifier"}  # keywords of ``fit``, flags of ``rids fit`` and keys of a config file
METADATA = {"judge": "classifier"}  # keys in the file of a classifier
FINGERPRINT_NAME = "Judge"  # hashed as the name of ``EdgeClassifier``, so that saved runs still resume
# Of ``EdgeClassifier`` and of its layers. Those that hold tensors are also parts of the keys of a state dict.
CLASSIFIER_ATTRIBUTES = {
    "familiar": "training_range",
    "form": "config",
    "opinions": "layer_logits",
    "reading": "for_features",
    "features": "input_tensors",
}
LAYER_ATTRIBUTES = {"show": "messages", "own": "edge"}
# Keys of the dictionaries in ``EdgeFeatures``, and entries of ``EdgeClassifier.inputs``.
FEATURES = {
    "partial_tight": "partial_weak_ridge",
    "partial_at_rest": "partial_steady_state",
    "lagged_calm": "lagged_unstimulated",
    "leads": "lagged_pairwise",
    "linear level": "linear_level",
    "liveliness": "signal_to_noise",
    "breadth": "responder_share",
    "lean": "sign_balance",
    "alone": "perturbed_alone",
    "samples": "perturbed_samples",
    "rate": "target_share",
    "number of samples": "n_samples",
    "number of regulators": "n_regulators",
    "share of regulators perturbed": "perturbed_regulator_share",
    "share of samples perturbed": "perturbed_sample_share",
    "log scale": "log_scale",
    "size of the responses": "response_scale",
    "share of the variance in one pattern": "first_component_share",
    "number of patterns": "effective_components",
    "share of samples under a stimulus": "stimulus_share",
    "share of samples in time courses": "time_course_share",
    "number of time steps": "n_time_steps",
    "length of a time step": "time_step_length",
    "prior trust": "prior_trust",
}
# What ``torch.save`` wrote names each class by its module. These are the modules of releases 1 and 2, with their
# successors; those of release 3 are all still there. A module that moves must be added here.
MODULES = {
    "model": "nn",
    "model.custom": "nn.custom_response",
    "model.dynamics": "nn.dynamics",
    "model.loss": "nn.loss",
    "model.network": "nn.network",
    "model.response": "nn.response",
    "model.sparse": "nn.sparse_network",
    "solvers": "nn",
    "solvers.optimizer": "nn.optimizer",
    "judge": "classifier",
    "judge.judge": "classifier.model",
    "judge.layers": "classifier.layers",
}
_PICKLED_CLASSES = CLASSES | {"Custom": "CustomResponse", "Round": "MessagePassingLayer"}


def public(cls: _Class) -> _Class:
    """Give a class its public path, ``rids_torch.Name``, under which ``torch.save`` then records it."""
    cls.__module__ = "rids_torch"
    return cls


class EarlierModules:
    """An importer that answers for each of ``MODULES`` with the classes of its successor."""

    def install(self) -> None:
        sys.meta_path.append(self)

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package != "rids_torch" or name not in MODULES:
            return None
        return ModuleSpec(fullname, self, is_package="." not in name)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        successor = import_module(f"rids_torch.{MODULES[module.__name__.removeprefix('rids_torch.')]}")
        classes = {name: value for name, value in vars(successor).items() if isinstance(value, type)}
        vars(module).update(classes | {old: classes[new] for old, new in _PICKLED_CLASSES.items() if new in classes})


def feature_name(name: str) -> str:
    """Return the present name of a feature."""
    return FEATURES.get(name, name)


class FeatureDict(dict[str, Any]):
    """Features by name. It holds the present names, and takes the old ones too."""

    def __init__(self, features: Any = ()) -> None:
        super().__init__((feature_name(name), values) for name, values in dict(features).items())

    def __getitem__(self, name: str) -> Any:
        return super().__getitem__(feature_name(name))

    def __setitem__(self, name: str, values: Any) -> None:
        super().__setitem__(feature_name(name), values)

    def __contains__(self, name: Any) -> bool:
        return super().__contains__(feature_name(name))

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(feature_name(name), default)


class FeatureNames(list[str]):
    """Names of features. It holds the present names, and finds them by the old ones too."""

    def __init__(self, names: Any = ()) -> None:
        super().__init__(map(feature_name, names))

    def __contains__(self, name: Any) -> bool:
        return super().__contains__(feature_name(name))

    def index(self, name: str, *bounds: Any) -> int:
        return super().index(feature_name(name), *bounds)


def spread(features: Any, plane: Tensor, rows: slice, fill: float) -> Tensor:
    """Return ``rows`` of a [genes, list] tensor as [rows, regulators], with ``fill`` for regulators not listed.

    Release 2 had this as a method of the features.
    """
    dense = plane.new_full((len(plane[rows]), len(features.regulators)), fill)
    return dense.scatter_(1, features.candidates[rows], plane[rows])


def rename_metadata(metadata: Mapping[str, str] | None) -> dict[str, str]:
    """Return the metadata of a classifier's file under the present keys."""
    return {METADATA.get(key, key): value for key, value in (metadata or {}).items()}


def time_unit(record: Mapping[str, Any]) -> str | None:
    """Return the unit of a run's times, from ``input`` in its run.json. Release 2 kept it only in a sentence."""
    if "time_unit" in record:
        return record["time_unit"]
    return "minutes" if "converted to minutes" in record["summary"] else None


def old_attributes(names: Mapping[str, str]) -> Callable[[_Class], _Class]:
    """Return a decorator that lets a ``torch.nn.Module`` class answer to old ``names``.

    They can then be read and set, overridden in a subclass, and used in a state dict or a pickle that is loaded.
    """

    def decorate(cls: Any) -> Any:
        load, unpickle = cls._load_from_state_dict, cls.__setstate__

        def unpickle_renamed(module: Any, state: dict[str, Any]) -> None:
            def renamed(entries: dict[str, Any]) -> dict[str, Any]:
                return {names.get(name, name): value for name, value in entries.items()}

            unpickle(module, renamed(state) | {kind: renamed(state[kind]) for kind in ("_buffers", "_modules")})

        def load_renamed(module: Any, state: dict[str, Any], prefix: str, *rest: Any) -> None:
            for key in [key for key in state if key.startswith(prefix)]:
                name, dot, tail = key.removeprefix(prefix).partition(".")
                if name in names:
                    state[prefix + names[name] + dot + tail] = state.pop(key)
            load(module, state, prefix, *rest)

        def adopt_overrides(subclass: type) -> None:
            for old, new in names.items():
                if old in vars(subclass) and new not in vars(subclass):
                    setattr(subclass, new, vars(subclass)[old])

        for old, new in names.items():
            setattr(cls, old, vars(cls).get(new) or _alias(new))
        cls._load_from_state_dict, cls.__init_subclass__ = load_renamed, classmethod(adopt_overrides)
        cls.__setstate__ = unpickle_renamed
        return cls

    return decorate


def _alias(name: str) -> property:
    return property(lambda self: getattr(self, name), lambda self, value: setattr(self, name, value))
