"""The fitted model over time: what it predicts, and whether it follows the measured courses."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.analysis.model import FittedModel
from rids_torch.analysis.prediction import clamp_for, leftovers, levelled, offsets
from rids_torch.errors import InputError
from rids_torch.features.time_courses import TimeSteps
from rids_torch.io.formats.times import parse_time
from rids_torch.nn.network import Network
from rids_torch.nn.sparse_network import SparseNetwork
from rids_torch.nn.trajectory import trajectory

_AT_REST = 20  # time constants of the slowest gene; the check follows no step for longer
_CHECK_ERROR = 1e-3  # of a gene's range; its noise is far larger
_WATCHED_TARGETS = 300  # more add little to the mean error, and have no room in the table of curves
_KEPT_VALUES = 50_000  # points × genes in the table of curves, about 1 MB of the report
_KEPT_POINTS = 1000  # so that 50 genes or more have their curves


def read_times(given: str | float | Iterable[str | float], *, in_minutes: bool) -> np.ndarray:
    """From numbers, or text such as ``0,30min,2h``. A time with a unit becomes minutes, as it does in a study.

    ``in_minutes`` says whether the study's own times are known to be.
    """
    if isinstance(given, str):
        given = given.split(",")
    times = []
    for item in given if isinstance(given, Iterable) else [given]:
        time = parse_time(str(item.item() if isinstance(item, Tensor) else item).strip())
        if time is None or not 0 <= time.value < np.inf:
            raise InputError(f"{item!r} is no time from 0 on; write times like 0,10,20 or 30min,2h")
        times.append(time)
    if not times:
        raise InputError("give one or more times, such as 0,10,20")
    if not in_minutes and any(time.has_unit for time in times):
        warnings.warn("the study's times had no unit, so they are taken to be minutes", stacklevel=3)
    return np.array([time.value for time in times])


@torch.no_grad()
def predict_time_courses(model: FittedModel, labels: Sequence[str], times: np.ndarray) -> pd.DataFrame:
    """A row per label and time, in the input's units. Each course leaves the control, which is at rest, at time 0.

    It ends at the steady state that ``predict`` gives. ``attrs["diverged"]`` flags the rows that are NaN since the
    system grew without bound.
    """
    network, control = model.network, model.tensor(model.control)
    if network.log_tau is None:
        raise InputError(
            "this run was fitted without time courses, so it has no time scale; leave out the times for the steady "
            "state, or fit again with courses (columns series and time, or --time)"
        )
    clamp = np.array([clamp_for(model, label) for label in labels])
    rising, place = np.unique(times, return_inverse=True)
    path = trajectory(network, control, model.tensor(rising), model.tensor(clamp), offset=offsets(model, clamp))
    # What the network misses of a measured response has no course of its own, so it comes at each gene's pace.
    arrived = -torch.expm1(-model.tensor(rising)[:, None, None] / network.tau)
    path = levelled(model, path + arrived * leftovers(model, clamp), clamp)
    levels = path.cpu().double().numpy()[place].transpose(1, 0, 2).reshape(-1, len(model.genes))
    rows = pd.MultiIndex.from_product([labels, times], names=["perturbation", "time"])
    table = pd.DataFrame(model.units.to_value(levels)[:, : model.measured], rows, list(model.genes[: model.measured]))
    table.attrs["diverged"] = np.isnan(levels).any(1).tolist()
    return table


def check_time_courses(model: FittedModel, courses: TimeSteps, pushes: Tensor) -> tuple[dict[str, Any], pd.DataFrame]:
    """Integrate each course from its first point alone. Gives the entry of ``run.json``, and the table of curves.

    ``error`` is the mean square on the network's scale, and ``no_change`` that of staying at the first point. Both
    leave out the courses that diverged, and in a large study all but the regulators and the liveliest targets.
    """
    model, courses, pushes = _watched(model, courses, pushes)
    course = pd.factorize(courses.series)[0]  # [steps]
    first = np.unique(course, return_index=True)[1]  # [courses], each one's first step
    integrated = _integrate(model, courses, pushes, course, first)
    diverged = np.unique(course[np.isnan(integrated).any(1)])
    counted = courses.known & ~np.isin(course, diverged)[:, None]

    def mean_square(levels: np.ndarray) -> float | None:
        return float(np.square(levels - courses.later)[counted].mean()) if counted.any() else None

    summary = {
        "courses": len(first),
        "points": len(course) + len(first),
        "diverged": len(diverged),
        "error": mean_square(integrated),
        "no_change": mean_square(courses.earlier[first[course]]),
        "tau": float(model.network.tau.detach()[: model.measured].median()),
    }
    return summary, _curves(model, courses, integrated, course, first)


@torch.no_grad()
def _watched(model: FittedModel, courses: TimeSteps, pushes: Tensor) -> tuple[FittedModel, TimeSteps, Tensor]:
    """All three without the quieter genes that regulate nothing, which changes no other gene's course."""
    whole = model.network
    liveliness = np.square(courses.later - courses.earlier).sum(0, where=courses.known) / model.noise**2
    regulators = whole.regulators.cpu().numpy()
    genes = np.union1d(regulators, np.argsort(-liveliness, kind="stable")[:_WATCHED_TARGETS])
    rows = torch.tensor(genes, device=pushes.device)
    units = replace(model.units, low=model.units.low[genes], span=model.units.span[genes])
    names, measured = tuple(model.genes[gene] for gene in genes), int((genes < model.measured).sum())
    model = replace(model, network=_among(whole, rows), genes=names, measured=measured, units=units)
    model = replace(model, control=model.control[genes], noise=model.noise[genes])
    by_gene = {name: getattr(courses, name)[:, genes] for name in ("earlier", "later", "known", "perturbed")}
    return model, replace(courses, **by_gene), pushes[:, rows]


def _among(whole: Network, genes: Tensor) -> Network:
    """The network of ``genes``, which are in order and include every regulator."""
    kind: Callable[..., Network] = Network
    if isinstance(whole, SparseNetwork):
        kind = partial(SparseNetwork, columns=whole.columns[genes], mask=whole.mask[genes])
    network = kind(
        len(genes),
        whole.response,
        regulators=torch.searchsorted(genes, whole.regulators),
        b="shared" if len(whole.log_b) == 1 else "gene",
        tau=whole.tau[genes],
    ).to(whole.A)
    network.A.copy_(whole.weight[genes])
    network.log_b.copy_(whole.log_b if len(whole.log_b) == 1 else whole.log_b[genes])
    network.basal_rate.copy_(whole.basal_rate[genes])
    network.gain.copy_(whole.gain)
    network.order = whole.order
    return network


@torch.no_grad()
def _integrate(
    model: FittedModel, courses: TimeSteps, pushes: Tensor, course: np.ndarray, first: np.ndarray
) -> np.ndarray:
    """[steps, genes], the level at the end of each step. All courses take their first step at once, and so on."""
    depth = np.arange(len(course)) - first[course]
    clamp = model.tensor(np.where(courses.perturbed, courses.later, np.nan))
    elapsed = model.tensor(courses.elapsed).clamp(max=_AT_REST * model.network.tau.max())
    state, ends = model.tensor(courses.earlier[first]), np.full(courses.later.shape, np.nan)
    for number in range(depth.max() + 1):
        alive = state.isfinite().all(1).cpu().numpy()
        steps = np.flatnonzero((depth == number) & alive[course])
        if not len(steps):
            break
        rows, offset = course[steps], pushes[steps].to(state)
        try:
            (state[rows],) = trajectory(
                model.network, state[rows], elapsed[None, steps], clamp[steps], offset=offset, tolerance=_CHECK_ERROR
            )
        except InputError:  # too violent to follow, which is a finding and no reason to lose the fit
            break
        ends[steps] = state[rows].cpu().numpy()
    return ends


def _curves(
    model: FittedModel, courses: TimeSteps, integrated: np.ndarray, course: np.ndarray, first: np.ndarray
) -> pd.DataFrame:
    """gene, series, time, stimulus, measured and fitted, in the input's units; the genes that move most come first.

    Every gene has the same points. ``measured`` is NaN where the gene was missing or held.
    """

    def with_starts(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return np.insert(ends, first, starts[first], axis=0)

    number = with_starts(course, course)
    kept = number <= number[:_KEPT_POINTS][-1]  # whole courses
    seen = with_starts(courses.known, courses.known)
    measured = np.where(seen, with_starts(courses.earlier, courses.later), np.nan)[kept]
    fitted = with_starts(courses.earlier, integrated)[kept]

    travelled = (courses.later - courses.earlier[first[course]]) * courses.known / model.noise
    liveliest = np.argsort(-np.square(travelled[:, : model.measured]).sum(0), kind="stable")
    genes = liveliest[: max(1, _KEPT_VALUES // kept.sum())]
    points = {
        "series": with_starts(courses.series, courses.series),
        "time": with_starts(courses.time - courses.elapsed, courses.time),
        "stimulus": with_starts(np.zeros_like(courses.stimulated), courses.stimulated),
    }
    columns = {"gene": np.array(model.genes, dtype=object)[genes].repeat(kept.sum())}
    columns |= {name: np.tile(values[kept], len(genes)) for name, values in points.items()}
    for name, levels in (("measured", measured), ("fitted", fitted)):
        columns[name] = model.units.to_value(levels)[:, genes].T.ravel().astype(np.float32)
    return pd.DataFrame(columns)
