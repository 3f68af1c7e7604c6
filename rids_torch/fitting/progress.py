"""Progress, as bars on standard error and as live curves in TensorBoard."""

from __future__ import annotations

import sys
from collections.abc import Callable

from tqdm import tqdm


class Progress:
    """Args:
    show: whether to draw bars. They appear once a stage has taken two seconds, or a minute outside a terminal.
    log: told a running step and each value's mean over the genes in training.
    """

    def __init__(self, show: bool = False, log: Callable[[int, dict[str, float]], None] | None = None) -> None:
        self.show, self.log = show, log
        self.bar: tqdm | None = None
        self.steps, self.last = 0, 0

    def stage(self, name: str, total: int, unit: str = "rounds") -> tqdm:
        pause = 1 if sys.stderr.isatty() else 30  # a log file keeps every redrawing
        options = {"delay": 2 * pause, "mininterval": pause, "miniters": 0, "leave": False}
        self.bar = tqdm(desc=name, total=total, unit=f" {unit}", disable=not self.show, **options)
        return self.bar

    def look(self, step: int, sums: dict[str, float], genes: int) -> None:
        """A solver's report on a chunk of ``genes``. Its steps start anew with each chunk."""
        self.steps, self.last = self.steps + (step - self.last if step > self.last else step), step
        if self.bar is not None:
            self.bar.set_postfix_str(f"step {step}, gap {sums['gap'] / genes:.1e}", refresh=False)
            self.bar.update(0)
        if self.log:
            loss = sums["residual"] + sums["l1"] + sums["l2"]
            self.log(self.steps, {name: total / genes for name, total in (sums | {"loss": loss}).items()})
