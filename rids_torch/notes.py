"""What the reader tells the user: the choices that it made, and the questions that it could not settle."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal

Topic = Literal[
    "orientation", "genes", "pairing", "label column", "labels", "controls", "scale", "modes", "pooling", "confounder"
]
CHECK_PREFIX, NOTE_PREFIX = "Check: ", "- "  # how the lines of a summary start


class Decision(str):
    """A note that records one guess of the reader, as a sentence and as fields.

    Any step of reading records one with ``notes.append(Decision(...))``. As text it reads
    "<choice>, as <evidence>; <flag> says otherwise." The fields are saved in run.json under these names.

    Attributes:
        topic: what had to be decided.
        choice: what was chosen, as the start of a sentence.
        evidence: the reason, as a clause.
        flag: the option that overrides it, such as ``--genes-in columns``. Empty if only the input can.
        doubtful: whether the user should check it before trusting a fit.
        obvious: whether the input all but stated it, so that a summary can omit it.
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
        override = f"; {flag} says otherwise" if flag else ""
        decision = super().__new__(cls, f"{choice}, as {evidence}{override}.")
        decision.topic, decision.choice, decision.evidence, decision.flag = topic, choice, evidence, flag
        decision.doubtful, decision.obvious = bool(doubtful), bool(obvious and not doubtful)
        return decision

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.topic, self.choice, self.evidence, self.flag, self.doubtful, self.obvious

    def as_dict(self) -> dict[str, Any]:
        """Return the fields, as run.json holds them and as the constructor takes them."""
        return dict(vars(self))


class Question(str):
    """A note that says why the design is still open. Reading then stops, and shows the sheet as far as it is known."""


def first_question(notes: Iterable[str]) -> Question | None:
    return next((note for note in notes if isinstance(note, Question)), None)


def summary_lines(facts: Iterable[str], notes: Iterable[str]) -> list[str]:
    """Return the lines of a summary: the doubtful decisions, the facts, then the notes that are not obvious."""
    uncertain, others = [], []
    for note in notes:
        if isinstance(note, Decision) and note.doubtful:
            uncertain.append(CHECK_PREFIX + note)
        elif not (isinstance(note, Decision) and note.obvious):
            others.append(NOTE_PREFIX + note)
    return [*uncertain, *facts, *others]


def decisions_among(notes: Iterable[str]) -> tuple[Decision, ...]:
    """Return the notes that are decisions: the doubtful ones first, and otherwise in the order they were made."""
    decisions = [note for note in notes if isinstance(note, Decision)]
    return tuple(sorted(decisions, key=lambda decision: not decision.doubtful))


def recorded_uncertain_decisions(record: dict[str, Any]) -> list[Decision]:
    """Return the doubtful decisions under ``input`` in a run.json. Older runs have none."""
    return [Decision(**fields) for fields in record.get("decisions", ()) if fields["doubtful"]]
