"""The record of one choice that the reader made for the user."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal

Topic = Literal["orientation", "genes", "pairing", "label column", "labels", "controls", "scale", "modes", "pooling"]
CHECK_PREFIX, NOTE_PREFIX = "Check: ", "- "  # how the lines of a summary start


class Decision(str):
    """A note that keeps its parts, so any step of reading records one with ``notes.append(Decision(...))``.

    As text it reads "<choice>, as <evidence>; <flag> says otherwise."

    Attributes:
        topic: what had to be decided.
        choice: what was chosen, as the start of a sentence.
        evidence: what spoke for it, as a clause.
        flag: the option that overrules it, such as ``--genes-in columns``. Empty if only the input can.
        doubtful: whether the user should look before trusting a fit.
        obvious: whether the input all but said so itself, so that a summary can pass over it.
    """

    topic: Topic
    choice: str
    evidence: str
    flag: str
    doubtful: bool
    obvious: bool

    def __new__(
        cls, topic: Topic, choice: str, evidence: str, flag: str, doubtful: bool = False, obvious: bool = False
    ) -> Decision:
        remedy = f"; {flag} says otherwise" if flag else ""
        decision = super().__new__(cls, f"{choice}, as {evidence}{remedy}.")
        decision.topic, decision.choice, decision.evidence, decision.flag = topic, choice, evidence, flag
        decision.doubtful, decision.obvious = bool(doubtful), bool(obvious and not doubtful)
        return decision

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.topic, self.choice, self.evidence, self.flag, self.doubtful, self.obvious

    def as_dict(self) -> dict[str, Any]:
        """The parts, as JSON holds them and as the constructor takes them."""
        return dict(vars(self))


def summary_lines(facts: Iterable[str], notes: Iterable[str]) -> list[str]:
    """The doubtful decisions, then the facts, then the other notes that are worth a line."""
    doubts, others = [], []
    for note in notes:
        if isinstance(note, Decision) and note.doubtful:
            doubts.append(CHECK_PREFIX + note)
        elif not (isinstance(note, Decision) and note.obvious):
            others.append(NOTE_PREFIX + note)
    return [*doubts, *facts, *others]


def decisions_among(notes: Iterable[str]) -> tuple[Decision, ...]:
    """The doubtful ones first, and otherwise in the order in which they were made."""
    decisions = [note for note in notes if isinstance(note, Decision)]
    return tuple(sorted(decisions, key=lambda decision: not decision.doubtful))


def recorded_uncertain_decisions(record: dict[str, Any]) -> list[Decision]:
    """The doubtful decisions under ``input`` in a run.json. Older runs have none."""
    return [Decision(**parts) for parts in record.get("decisions", ()) if parts["doubtful"]]
