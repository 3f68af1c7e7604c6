"""TensorBoard events."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from rids_torch.output.run import Run

EVENTS = "events.out.tfevents.*"


class LiveBoard:
    """Curves to watch while the chunks train, one after another."""

    def __init__(self, folder: Path) -> None:
        self.writer = SummaryWriter(folder, flush_secs=5)

    def log(self, step: int, values: dict[str, float]) -> None:
        for name, value in values.items():
            self.writer.add_scalar(f"live/{name}", value, step)

    def close(self) -> None:
        self.writer.close()


def write_board(run: Run, folder: Path) -> None:
    """The whole run's events, with the loss summed over all genes."""
    history, states, last = run.tables["history"], run.tables["steady_states"], run.info["convergence"]["steps"]
    final = {
        "convergence/converged_share": run.tables["genes"]["converged"].mean(),
        "steady_state/settled_share": states["settled"].mean(),
        "steady_state/residual": states["residual"].median(),
        "steady_state/distance": states["distance"].astype(float).dropna().median(),
    }
    final |= {f"accuracy/{name}": run.info["accuracy"][name] for name in ("auroc", "aupr") if run.info["accuracy"]}
    final |= {f"holdout/{name}": run.info["holdout"][name] for name in ("error", "no_change") if run.info["holdout"]}
    with SummaryWriter(folder) as writer:
        for row in history.itertuples():
            terms = {"total": row.residual + row.l1 + row.l2, "residual": row.residual, "l1": row.l1, "l2": row.l2}
            values = {f"loss/{name}": value for name, value in terms.items()}
            for tag, value in (values | {"network/edges": row.edges, "convergence/gap": row.gap}).items():
                writer.add_scalar(tag, value, int(row.step))
        for tag, value in final.items():
            writer.add_scalar(tag, value, last)
        network = run.model.network
        weights, b = network.A.detach().cpu().numpy(), network.b.detach().cpu().numpy()
        spreads = {"weights": weights[weights != 0]} | {f"b{axis + 1}": column for axis, column in enumerate(b.T)}
        for name, sample in spreads.items():
            if len(sample):
                writer.add_histogram(f"network/{name}", sample, last)
        if run.info["accuracy"]:
            _add_pr_curve(writer, run, last)
        # add_hparams would put these in a subfolder, where TensorBoard shows them as a second run.
        settings = {key: v if isinstance(v, int | float) else str(v) for key, v in run.info["settings"].items()}
        for summary in hparams(settings, dict.fromkeys(["loss/total", *final], 0)):
            writer._get_file_writer().add_summary(summary)


def _add_pr_curve(writer: SummaryWriter, run: Run, step: int) -> None:
    curve, totals = run.tables["accuracy"], run.info["accuracy"]
    curve = curve.iloc[np.linspace(len(curve) - 1, 0, 127).astype(int)]  # the most thresholds that TensorBoard takes
    positives, negatives = totals["positives"], totals["pairs"] - totals["positives"]
    precision, recall = curve["precision"].to_numpy(), curve["recall"].to_numpy()
    true, false = recall * positives, curve["false_positive_rate"].to_numpy() * negatives
    writer.add_pr_curve_raw(
        "accuracy/pr_curve", true, false, negatives - false, positives - true, precision, recall, step
    )
