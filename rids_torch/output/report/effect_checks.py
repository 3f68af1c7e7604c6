"""Put the test of controls against controls into plain words, for the report."""

from __future__ import annotations

from typing import Literal, NamedTuple

from rids_torch.de.control_check import FEWEST_CONTROLS, describe_split
from rids_torch.wording import count


class Check(NamedTuple):
    """The outcome of one diagnostic, as the report shows it."""

    state: Literal["good", "caution", "untested"]
    title: str
    text: str


def control_check(stats: dict | None) -> Check:
    """Describe the test of controls against controls, from the ``control_check`` entry of ``run.json``."""
    if not stats:
        text = (
            f"With {FEWEST_CONTROLS} or more control samples, some of them in the same batch, a few are given mock "
            "labels and tested like a perturbation. That shows how many false positives your own data give. Cells "
            "that are pooled count as one sample."
        )
        return Check("untested", "Too few controls to test against each other", text)
    text = (
        f"Controls under {count(stats['comparisons'], 'mock label')} were tested against the other controls, where "
        f"every effect is false. That gave {count(stats['calls'], 'effect')} in {count(stats['tests'], 'test')}, and "
        f"{stats['share_below_0.05']:.1%} of p-values below 0.05, where chance gives 5%."
    )
    if stats["passed"]:
        return Check("good", "Controls look like other controls", text)
    advice = f"Look for a batch that is not named (--batch) or a mislabelled sample{describe_split(stats)}."
    return Check("caution", "Controls differ from other controls", f"{text} {advice}")
