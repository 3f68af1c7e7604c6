"""The record of one choice that the reader made for the user."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal

Topic = Literal["orientation", "genes", "pairing", "label column", "labels", "controls", "scale", "modes", "pooling"]


class Decision(str):
    """A note that keeps its parts, so any step of reading records one with ``notes.append(Decision(...))``.

    As text it reads "<choice>, as <evidence>; <flag> says otherwise."

    Attributes:
        topic: what had to be decided.
        choice: what was chosen, as the start of a sentence.
        evidence: what spoke for it, as a clause.
        flag: the option that overrules it, such as ``--genes-in columns``. Empty if only the input can.
        doubtful: whether the user should look before trusting a fit.
    """

    topic: Topic
    choice: str
    evidence: str
    flag: str
    doubtful: bool

    def __new__(cls, topic: Topic, choice: str, evidence: str, flag: str, doubtful: bool = False) -> Decision:
        remedy = f"; {flag} says otherwise" if flag else ""
        decision = super().__new__(cls, f"{choice}, as {evidence}{remedy}.")
        vars(decision).update(topic=topic, choice=choice, evidence=evidence, flag=flag, doubtful=doubtful)
        return decision

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.topic, self.choice, self.evidence, self.flag, self.doubtful

    def as_dict(self) -> dict[str, Any]:
        """The parts, as JSON holds them and as the constructor takes them."""
        return dict(vars(self))


def is_doubtful(note: str) -> bool:
    return isinstance(note, Decision) and note.doubtful


def decisions_among(notes: Iterable[str]) -> tuple[Decision, ...]:
    """The doubtful ones first, and otherwise in the order in which they were made."""
    decisions = [note for note in notes if isinstance(note, Decision)]
    return tuple(sorted(decisions, key=lambda decision: not decision.doubtful))
