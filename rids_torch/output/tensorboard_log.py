"""Write a run's training curves and metrics as TensorBoard events."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from rids_torch.io.formats.writing import writing
from rids_torch.output.run import Run

EVENT_FILES = "events.out.tfevents.*.rids"


def new_event_file(folder: Path) -> Path:
    """Return a path for a new event file, named by the time, since TensorBoard reads files in order of name."""
    return folder / EVENT_FILES.replace("*", f"{time.time():.6f}")


class EventWriter:
    """Append events to one TensorBoard event file.

    Unlike ``SummaryWriter`` it has no background thread, so a full disk raises an error in the caller.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._append([Event(wall_time=time.time(), file_version="brain.Event:2")])

    def _append(self, events: list[Event]) -> None:
        with writing(self.path), self.path.open("ab") as file:
            for event in events:
                RecordWriter(file).write(event.SerializeToString())

    def add(self, step: int, *summaries: Any) -> None:
        """Append ``Summary`` messages at a step."""
        self._append([Event(wall_time=time.time(), step=step, summary=each) for each in summaries])

    def log(self, step: int, values: dict[str, float]) -> None:
        """Append scalars at a step, by tag."""
        self.add(step, *(summary.scalar(tag, value) for tag, value in values.items()))


def write_events(run: Run, path: Path) -> None:
    """Write all the events of a finished run: losses summed over genes, metrics, histograms and hyperparameters."""
    writer, info, states = EventWriter(path), run.info, run.tables["steady_states"]
    last_step = info["convergence"]["steps"]
    for row in run.tables["history"].itertuples():
        terms = {"total": row.residual + row.l1 + row.l2, "residual": row.residual, "l1": row.l1, "l2": row.l2}
        values = {f"loss/{name}": value for name, value in terms.items()}
        writer.log(int(row.step), values | {"network/edges": row.edges, "convergence/gap": row.gap})
    for row in run.tables["through"].to_dict("records") if "through" in run.tables else ():
        step = int(row.pop("step"))
        total = row["residual"] + row["l1"] + row["l2"]
        writer.log(step, {f"through/{name}": value for name, value in (row | {"total": total}).items()})
    final = {
        "convergence/converged_share": run.tables["genes"]["converged"].mean(),
        "steady_state/settled_share": states["settled"].mean(),
        "steady_state/residual": info["steady_state"]["residual"],
        "steady_state/distance": info["steady_state"]["distance"],
    }
    final |= _effect_scalars(run)
    final |= {f"accuracy/{name}": info["accuracy"][name] for name in ("auroc", "aupr") if info["accuracy"]}
    final |= {f"holdout/{name}": info["holdout"][name] for name in ("error", "no_change") if info["holdout"]}
    courses = info.get("courses")  # earlier versions have no such entry
    final |= {f"courses/{name}": courses[name] for name in ("error", "no_change", "diverged") if courses}
    writer.log(last_step, {tag: value for tag, value in final.items() if value is not None})
    weights, b = (tensor.detach().cpu().numpy() for tensor in (run.model.network.A, run.model.network.b))
    histograms = {"weights": weights[weights != 0]} | {f"b{axis + 1}": column for axis, column in enumerate(b.T)}
    if run.model.network.log_tau is not None:
        histograms["tau"] = run.model.network.tau[: run.model.measured].detach().cpu().numpy()
    writer.add(last_step, *(summary.histogram(f"network/{name}", x, 64) for name, x in histograms.items() if len(x)))
    if info["accuracy"]:
        writer.add(last_step, _pr_curve(run))
    settings = {key: v if isinstance(v, int | float) else str(v) for key, v in info["settings"].items()}
    writer.add(0, *summary.hparams(settings, dict.fromkeys(["loss/total", *final], 0)))


def _effect_scalars(run: Run) -> dict[str, float]:
    """Return the scalars of the differential expression and the control check. A run of format 1 has none."""
    effects, check, values = run.info.get("effects"), run.info.get("control_check"), {}
    if effects:
        perturbations = run.tables["perturbations"]
        values["effects/responding"] = effects["responding"]
        subsets = {"with_response": perturbations["responding"] > 0, "flagged": perturbations["flag"] != ""}
        for name, rows in subsets.items():  # a perturbation has a row for each of its times
            values[f"effects/perturbations_{name}"] = len(perturbations[rows].drop_duplicates(["perturbation", "mode"]))
    if check:
        values |= {f"control_check/{name}": check[name] for name in ("calls", "share_below_0.05")}
    return values


def _pr_curve(run: Run) -> Any:
    """Return the precision-recall curve against the gold standard, as a ``Summary``."""
    curve, totals = run.tables["accuracy"], run.info["accuracy"]
    curve = curve.iloc[np.linspace(len(curve) - 1, 0, 127).astype(int)]  # the most thresholds that TensorBoard takes
    positives, negatives = totals["positives"], totals["pairs"] - totals["positives"]
    precision, recall = curve["precision"].to_numpy(), curve["recall"].to_numpy()
    true_positives, false_positives = recall * positives, curve["false_positive_rate"].to_numpy() * negatives
    counts = (true_positives, false_positives, negatives - false_positives, positives - true_positives)
    return summary.pr_curve_raw("accuracy/pr_curve", *counts, precision, recall)
