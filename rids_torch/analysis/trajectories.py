"""Predict time courses, and check the fitted model against the measured ones."""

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

from rids_torch.analysis.labels import clamp_for
from rids_torch.analysis.model import FittedModel
from rids_torch.analysis.prediction import basal_offsets
from rids_torch.analysis.single_residuals import response_residuals
from rids_torch.errors import InputError
from rids_torch.features.time_courses import TimeSteps
from rids_torch.io.formats.times import parse_time
from rids_torch.nn.network import Network
from rids_torch.nn.sparse_network import SparseNetwork
from rids_torch.nn.trajectory import trajectory

_MAX_TIME_CONSTANTS = 20  # time constants of the slowest gene, by which it is steady; no step is integrated longer
_CHECK_ERROR = 1e-3  # of a gene's range; its noise is far larger
_MAX_TARGETS = 300  # more add little to the mean error, and have no room in the table of curves
_MAX_CURVE_VALUES = 50_000  # points × genes in the table of curves, about 1 MB of the report
_MAX_CURVE_POINTS = 1000  # so that 50 genes or more have their curves


def read_times(given: str | float | Iterable[str | float], *, in_minutes: bool) -> np.ndarray:
    """Parse times from numbers, or from text such as ``0,30min,2h``. A time with a unit becomes minutes, as in a study.

    ``in_minutes`` says whether the study's times are known to be minutes. If not, a time with a unit raises a warning.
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
def predict_time_courses(
    model: FittedModel, labels: Sequence[str], times: np.ndarray, *, network_only: bool = False
) -> pd.DataFrame:
    """Predict a time course for each label: a row per label and time, in the input's units.

    Each starts from the control at time 0, and ends at the steady state that ``predict`` gives. ``attrs["diverged"]``
    flags the rows that are NaN since the system grew without bound.
    """
    network, control = model.network, model.tensor(model.control)
    if network.log_tau is None:
        raise InputError(
            "this run was fitted without time courses, so it has no time scale; leave out the times for the steady "
            "state, or fit again with courses (columns series and time, or --time)"
        )
    clamp = np.array([clamp_for(model, label) for label in labels])
    sorted_times, inverse = np.unique(times, return_inverse=True)
    held, offset = model.tensor(clamp), model.control_offset()[None]
    if network_only:
        path = trajectory(network, control, model.tensor(sorted_times), held, offset=offset)
    else:
        module, offset = model.module, basal_offsets(model, clamp)
        path = trajectory(
            network, control, model.tensor(sorted_times), module._held(held, model.context), offset=offset
        )
        # What the network misses has no dynamics, so it is phased in at each gene's time constant.
        phased_in = -torch.expm1(-model.tensor(sorted_times)[:, None, None] / network.tau)
        completed = module.complete(path + phased_in * response_residuals(model, clamp), held, model.context, phased_in)
        path = torch.where(path.isnan(), path, completed)
    levels = path.cpu().double().numpy()[inverse].transpose(1, 0, 2).reshape(-1, len(model.genes))
    rows = pd.MultiIndex.from_product([labels, times], names=["perturbation", "time"])
    table = pd.DataFrame(model.units.to_value(levels)[:, : model.measured], rows, list(model.genes[: model.measured]))
    table.attrs["diverged"] = np.isnan(levels).any(1).tolist()
    return table


def check_time_courses(model: FittedModel, courses: TimeSteps, offsets: Tensor) -> tuple[dict[str, Any], pd.DataFrame]:
    """Integrate each measured course from its first point. Return the summary for ``run.json``, and a table of curves.

    ``offsets`` [steps, genes] is added to the basal rates. ``error`` is the mean squared error on the network's scale,
    and ``no_change`` that of staying at the first point. Both leave out the courses that diverged, and in a large study
    all genes but the regulators and the most variable targets.
    """
    model, courses, offsets = _select_genes(model, courses, offsets)
    course = pd.factorize(courses.series)[0]  # [steps]
    first = np.unique(course, return_index=True)[1]  # [courses], each one's first step
    integrated = _integrate(model, courses, offsets, course, first)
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
    return summary, _curve_table(model, courses, integrated, course, first)


@torch.no_grad()
def _select_genes(model: FittedModel, courses: TimeSteps, offsets: Tensor) -> tuple[FittedModel, TimeSteps, Tensor]:
    """Restrict all three to the regulators and the most variable targets, which changes no kept gene's course."""
    full = model.network
    variability = np.square(courses.later - courses.earlier).sum(0, where=courses.known) / model.noise**2
    regulators = full.regulators.cpu().numpy()
    genes = np.union1d(regulators, np.argsort(-variability, kind="stable")[:_MAX_TARGETS])
    rows = torch.tensor(genes, device=offsets.device)
    units = replace(model.units, low=model.units.low[genes], span=model.units.span[genes])
    names, measured = tuple(model.genes[gene] for gene in genes), int((genes < model.measured).sum())
    model = replace(model, network=_subnetwork(full, rows), genes=names, measured=measured, units=units)
    model = replace(model, control=model.control[genes], noise=model.noise[genes])
    by_gene = {name: getattr(courses, name)[:, genes] for name in ("earlier", "later", "known", "perturbed")}
    return model, replace(courses, **by_gene), offsets[:, rows]


def _subnetwork(full: Network, genes: Tensor) -> Network:
    """Return the subnetwork of ``genes``, which are in ascending order and include every regulator."""
    kind: Callable[..., Network] = Network
    if isinstance(full, SparseNetwork):
        kind = partial(SparseNetwork, columns=full.columns[genes], mask=full.mask[genes])
    network = kind(
        len(genes),
        full.response,
        regulators=torch.searchsorted(genes, full.regulators),
        b="shared" if len(full.log_b) == 1 else "gene",
        tau=full.tau[genes],
    ).to(full.A)
    network.A.copy_(full.weight[genes])
    network.log_b.copy_(full.log_b if len(full.log_b) == 1 else full.log_b[genes])
    network.basal_rate.copy_(full.basal_rate[genes])
    network.gain.copy_(full.gain)
    network.order = full.order
    return network


@torch.no_grad()
def _integrate(
    model: FittedModel, courses: TimeSteps, offsets: Tensor, course: np.ndarray, first: np.ndarray
) -> np.ndarray:
    """Return the level at the end of each step, [steps, genes]. The courses are integrated as a batch, step by step."""
    step_number = np.arange(len(course)) - first[course]
    clamp = model.tensor(np.where(courses.perturbed, courses.later, np.nan))
    elapsed = model.tensor(courses.elapsed).clamp(max=_MAX_TIME_CONSTANTS * model.network.tau.max())
    state, ends = model.tensor(courses.earlier[first]), np.full(courses.later.shape, np.nan)
    for number in range(step_number.max() + 1):
        finite = state.isfinite().all(1).cpu().numpy()
        steps = np.flatnonzero((step_number == number) & finite[course])
        if not len(steps):
            break
        rows, offset = course[steps], offsets[steps].to(state)
        try:
            (state[rows],) = trajectory(
                model.network, state[rows], elapsed[None, steps], clamp[steps], offset=offset, tolerance=_CHECK_ERROR
            )
        except InputError:  # too stiff to integrate: reported as divergence, and no reason to lose the fit
            break
        ends[steps] = state[rows].cpu().numpy()
    return ends


def _curve_table(
    model: FittedModel, courses: TimeSteps, integrated: np.ndarray, course: np.ndarray, first: np.ndarray
) -> pd.DataFrame:
    """Tabulate gene, series, time, stimulus, measured and fitted, in the input's units, the most variable genes first.

    Every gene has the same points. ``measured`` is NaN where the gene was missing or clamped.
    """

    def with_starts(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return np.insert(ends, first, starts[first], axis=0)

    number = with_starts(course, course)
    kept = number <= number[:_MAX_CURVE_POINTS][-1]  # whole courses
    seen = with_starts(courses.known, courses.known)
    measured = np.where(seen, with_starts(courses.earlier, courses.later), np.nan)[kept]
    fitted = with_starts(courses.earlier, integrated)[kept]

    change = (courses.later - courses.earlier[first[course]]) * courses.known / model.noise
    most_variable = np.argsort(-np.square(change[:, : model.measured]).sum(0), kind="stable")
    genes = most_variable[: max(1, _MAX_CURVE_VALUES // kept.sum())]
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
