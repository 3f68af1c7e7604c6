"""TensorBoard events."""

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

EVENTS = "events.out.tfevents.*.rids"


def new_events(folder: Path) -> Path:
    """TensorBoard reads a folder's files in the order of their names."""
    return folder / EVENTS.replace("*", f"{time.time():.6f}")


class Board:
    """One event file. Unlike ``SummaryWriter`` it has no thread, so a full disk is an error where it is met."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._append([Event(wall_time=time.time(), file_version="brain.Event:2")])

    def _append(self, events: list[Event]) -> None:
        with writing(self.path), self.path.open("ab") as file:
            for event in events:
                RecordWriter(file).write(event.SerializeToString())

    def add(self, step: int, *summaries: Any) -> None:
        self._append([Event(wall_time=time.time(), step=step, summary=each) for each in summaries])

    def log(self, step: int, values: dict[str, float]) -> None:
        self.add(step, *(summary.scalar(tag, value) for tag, value in values.items()))


def write_board(run: Run, path: Path) -> None:
    """The whole run's events, with the loss summed over all genes."""
    board, info, states, last = Board(path), run.info, run.tables["steady_states"], run.info["convergence"]["steps"]
    for row in run.tables["history"].itertuples():
        terms = {"total": row.residual + row.l1 + row.l2, "residual": row.residual, "l1": row.l1, "l2": row.l2}
        values = {f"loss/{name}": value for name, value in terms.items()}
        board.log(int(row.step), values | {"network/edges": row.edges, "convergence/gap": row.gap})
    for row in run.tables["through"].to_dict("records") if "through" in run.tables else ():
        step = int(row.pop("step"))
        total = row["residual"] + row["l1"] + row["l2"]
        board.log(step, {f"through/{name}": value for name, value in (row | {"total": total}).items()})
    final = {
        "convergence/converged_share": run.tables["genes"]["converged"].mean(),
        "steady_state/settled_share": states["settled"].mean(),
        "steady_state/residual": info["steady_state"]["residual"],
        "steady_state/distance": info["steady_state"]["distance"],
    }
    final |= _effects(run)
    final |= {f"accuracy/{name}": info["accuracy"][name] for name in ("auroc", "aupr") if info["accuracy"]}
    final |= {f"holdout/{name}": info["holdout"][name] for name in ("error", "no_change") if info["holdout"]}
    courses = info.get("courses")  # earlier versions have no such entry
    final |= {f"courses/{name}": courses[name] for name in ("error", "no_change", "diverged") if courses}
    board.log(last, {tag: value for tag, value in final.items() if value is not None})
    weights, b = (tensor.detach().cpu().numpy() for tensor in (run.model.network.A, run.model.network.b))
    spreads = {"weights": weights[weights != 0]} | {f"b{axis + 1}": column for axis, column in enumerate(b.T)}
    if run.model.network.log_tau is not None:
        spreads["tau"] = run.model.network.tau[: run.model.measured].detach().cpu().numpy()
    board.add(last, *(summary.histogram(f"network/{name}", x, 64) for name, x in spreads.items() if len(x)))
    if info["accuracy"]:
        board.add(last, _pr_curve(run))
    settings = {key: v if isinstance(v, int | float) else str(v) for key, v in info["settings"].items()}
    board.add(0, *summary.hparams(settings, dict.fromkeys(["loss/total", *final], 0)))


def _effects(run: Run) -> dict[str, float]:
    """A run of format 1 has none."""
    found, check, values = run.info.get("effects"), run.info.get("control_check"), {}
    if found:
        perturbations = run.tables["perturbations"]
        values["effects/responding"] = found["responding"]
        chosen = {"with_response": perturbations["responding"] > 0, "flagged": perturbations["flag"] != ""}
        for name, rows in chosen.items():  # a perturbation has a row for each of its times
            values[f"effects/perturbations_{name}"] = len(perturbations[rows].drop_duplicates(["perturbation", "mode"]))
    if check:
        values |= {f"control_check/{name}": check[name] for name in ("calls", "share_below_0.05")}
    return values


def _pr_curve(run: Run) -> Any:
    curve, totals = run.tables["accuracy"], run.info["accuracy"]
    curve = curve.iloc[np.linspace(len(curve) - 1, 0, 127).astype(int)]  # the most thresholds that TensorBoard takes
    positives, negatives = totals["positives"], totals["pairs"] - totals["positives"]
    precision, recall = curve["precision"].to_numpy(), curve["recall"].to_numpy()
    true, false = recall * positives, curve["false_positive_rate"].to_numpy() * negatives
    counts = (true, false, negatives - false, positives - true)
    return summary.pr_curve_raw("accuracy/pr_curve", *counts, precision, recall)
