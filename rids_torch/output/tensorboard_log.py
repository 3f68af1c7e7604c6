"""Write a run's training curves and metrics as TensorBoard events."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from rids_torch.io.formats.writing import writing
from rids_torch.output.png import line_plot
from rids_torch.output.report.plot_data import response_curves
from rids_torch.output.run import Run
from rids_torch.runtime.progress import total_loss
from rids_torch.sheet.table import PERTURBATION_KEYS

EVENT_FILES = "events.out.tfevents.*.rids"
# Each stage of training with its table, and the prefix of the tags of its terms.
_STAGES = (
    ("response", "response_training", "response"),
    ("warm_start", "history", "loss"),
    ("joint", "through", "through"),
)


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
    loss = None if info.get("trained_further") else _write_curves(writer, run)
    final = {
        "loss/final": loss,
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
    writer.add(last_step, _response_picture(run))
    # A setting that is unset is left out, since TensorBoard cannot sort a column of numbers and words.
    settings = {
        key: v if isinstance(v, int | float) else str(v) for key, v in info["settings"].items() if v is not None
    }
    writer.add(0, *summary.hparams(settings, dict.fromkeys([*final, "loss/total"], 0)))


def _write_curves(writer: EventWriter, run: Run) -> float:
    """Write the loss of each stage, with its terms, and return the last value."""
    for number, (stage, table, prefix) in enumerate(_STAGES, 1):
        for row in run.tables[table].to_dict("records") if table in run.tables else ():
            total = total_loss(row)
            terms = {"total": total} | {name: row[name] for name in ("residual", "l1", "l2")}
            values = {f"stages/{number}_{stage}": total} | {f"{prefix}/{name}": value for name, value in terms.items()}
            if table == "history":
                values |= {"network/edges": row["edges"], "convergence/gap": row["gap"]}
            else:
                values[f"{prefix}/edges"] = row["edges"]
            writer.log(int(row["step"]), values)
    if "weight_accuracy" in run.tables:
        for step, aupr in zip(run.tables["through"]["step"], run.tables["weight_accuracy"]["aupr"], strict=True):
            writer.log(int(step), {"accuracy/weights_aupr": aupr})
    return total


def _response_picture(run: Run) -> Summary:
    """Draw the fitted h over the measured range."""
    curves = response_curves(run)
    png, (height, width) = line_plot(
        np.array(curves["levels"]), np.array([c["h"] for c in curves["curves"]], dtype=float)
    )
    image = Summary.Image(height=height, width=width, colorspace=3, encoded_image_string=png)
    return Summary(value=[Summary.Value(tag="response/curve", image=image)])


def _effect_scalars(run: Run) -> dict[str, float]:
    """Return the scalars of the differential expression and the control check. A run of format 1 has none."""
    effects, check, values = run.info.get("effects"), run.info.get("control_check"), {}
    if effects:
        perturbations = run.tables["perturbations"]
        values["effects/responding"] = effects["responding"]
        subsets = {"with_response": perturbations["responding"] > 0, "flagged": perturbations["flag"] != ""}
        for name, rows in subsets.items():  # a perturbation has a row for each of its times
            values[f"effects/perturbations_{name}"] = len(
                perturbations[rows].filter(PERTURBATION_KEYS).drop_duplicates()
            )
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
