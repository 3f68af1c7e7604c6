"""Every setting of a fit, defined once for the library, the command line and ``run.json``."""

# ruff: noqa: RUF009 - ``_setting`` returns a ``dataclasses.field``

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, Literal, get_args, get_origin, get_type_hints

from rids_torch.errors import InputError

Preset = Literal["default", "paper", "paper-ecoli", "paper-yeast"]
Solver = Literal["adam", "exact", "alternating", "basis-pursuit"]
ResponseName = Literal["power", "hill", "saturating", "linear", "spline"]
BMode = Literal["gene", "shared", "fixed"]
DType = Literal["float32", "float64"]


def _setting(default: Any, text: str, minimum: float | None = None) -> Any:
    return field(default=default, metadata={"help": text, "minimum": minimum})


@dataclass(frozen=True)
class Settings:
    """The settings of a fit, each with the help text of its flag. None leaves a setting to the preset."""

    preset: Preset = _setting(
        "default", "The default method, or the paper's method with the constants of one of its studies."
    )
    solver: Solver = _setting("adam", "How the weights of each gene's regulators are solved for.")
    response: ResponseName | None = _setting(
        None, "The curve by which a gene responds to its regulators. 'spline' learns its form."
    )
    b: BMode | None = _setting(
        None, "Whether that curve's shape b is learned for each gene, learned once for all, or fixed."
    )
    initial_b: tuple[float, ...] | None = _setting(
        None, "The starting value of b. Separate several values with commas."
    )
    nonnegative: bool = _setting(False, "Forbid repression.")
    rho: float | None = _setting(
        None, "The strength of the ℓ1 penalty. A higher one leaves fewer edges with a weight.", 0
    )
    gamma: float | None = _setting(None, "The strength of the ℓ2 penalty, which keeps the weights small.", 0)
    delta: float | None = _setting(
        None, "For the paper's presets: an edge is ruled out if its target responds by less than this ratio.", 0
    )
    hard_mask: bool = _setting(
        False, "For --solver basis-pursuit: never use an edge that --delta ruled out, even if no weights then fit."
    )
    steps: int = _setting(2000, "The most steps in each stage of the training.", 1)
    top: int = _setting(500_000, "List at most this many edges.", 1)
    fdr: float | None = _setting(None, "List only the edges whose q-value is at most this.", 0)
    holdout: bool = _setting(False, "Also fit without a fifth of the perturbations, and report how they are predicted.")
    device: str = _setting("auto", "Where to compute: auto, cpu, cuda, cuda:N or mps.")
    dtype: DType | None = _setting(None, "The floating-point precision of the training.")
    chunk: int | None = _setting(None, "How many target genes are trained, and checkpointed, at a time.", 1)
    seed: int = _setting(0, "The random seed, which chooses the held-out perturbations.", 0)
    threads: int | None = _setting(None, "How many cores to use. Default: all that this process is allowed.", 1)


_SATURATING = {"response": "saturating", "b": "gene", "delta": 0.005, "dtype": "float64"}
PRESETS: dict[str, dict[str, Any]] = {
    "default": {"response": "power", "b": "gene", "rho": 0.3, "gamma": 0.2, "dtype": "float32"},
    "paper": {"response": "hill", "b": "fixed", "rho": 1e-5, "gamma": 0.5, "delta": 0.02, "dtype": "float64"},
    "paper-ecoli": _SATURATING | {"rho": 3.0, "gamma": 5.0},
    "paper-yeast": _SATURATING | {"rho": 0.3, "gamma": 0.5},
}
_MEDIAN_B = {"paper-ecoli": (0.047, 0.5893), "paper-yeast": (0.5571, 0.3749)}  # as the paper learned them


def resolve(options: dict[str, Any]) -> Settings:
    """Check ``options`` and fill in the preset. An option that is None counts as not given."""
    hints, minimums = (
        get_type_hints(Settings),
        {setting.name: setting.metadata["minimum"] for setting in fields(Settings)},
    )
    if unknown := sorted(set(options) - set(hints)):
        raise InputError(f"unknown setting {unknown[0]!r}; the settings are {', '.join(hints)}")
    given = {
        key: _validated(key, value, hints[key], minimums[key]) for key, value in options.items() if value is not None
    }
    settings = Settings(**PRESETS[given.get("preset", "default")] | given)
    paper = settings.preset != "default"
    if settings.fdr is not None and (paper or settings.fdr > 1):
        raise InputError("--fdr takes a fraction from 0 to 1, and needs the default preset, which alone gives q-values")
    if not paper and (settings.delta is not None or settings.hard_mask):
        raise InputError("--delta and --hard-mask set the paper's zero set; add --preset paper, or leave them out")
    if settings.solver == "alternating" and settings.b == "shared":
        raise InputError("--solver alternating learns b gene by gene; use --b gene, or --solver adam")
    if paper and settings.solver in ("exact", "basis-pursuit"):
        if given.get("b", "fixed") != "fixed":
            raise InputError(f"--solver {settings.solver} cannot learn b; use --b fixed, or --solver adam")
        median = _MEDIAN_B.get(settings.preset) if settings.response == "saturating" else None
        settings = replace(settings, b="fixed", initial_b=settings.initial_b or median)
    return settings


def plain_type(hint: Any) -> Any:
    """Return a type hint without its ``| None``."""
    return get_args(hint)[0] if type(None) in get_args(hint) else hint


def _validated(name: str, value: Any, hint: Any, minimum: float | None) -> Any:
    """Return ``value`` as the setting's type, or raise an ``InputError`` that names its flag."""
    flag, kind = "--" + name.replace("_", "-"), plain_type(hint)
    if get_origin(kind) is Literal:
        if value not in get_args(kind):
            raise InputError(f"{flag} is one of {', '.join(get_args(kind))}, not {value!r}")
        return value
    if get_origin(kind) is tuple:
        try:
            parts = value.split(",") if isinstance(value, str) else [value] if isinstance(value, Real) else value
            return tuple(_validated(name, float(part), float, 0) for part in parts)
        except (TypeError, ValueError):
            raise InputError(f"{flag} takes positive numbers, such as 0.5,0.5; not {value!r}") from None
    if kind is bool and not isinstance(value, bool):
        raise InputError(f"{flag} is true or false, not {value!r}")
    if minimum is not None:
        numeric = isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
        if not numeric or not minimum <= value < math.inf:
            raise InputError(f"{flag} takes a {'whole ' * (kind is int)}number of {minimum} or more, not {value!r}")
    return kind(value)
