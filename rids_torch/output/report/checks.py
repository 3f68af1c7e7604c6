"""Whether to trust a fit, in plain words."""

from __future__ import annotations

from typing import Literal, NamedTuple

from rids_torch.analysis.holdout import compare_with_baselines
from rids_torch.de.control_check import FEWEST_CONTROLS
from rids_torch.output.export import confidence
from rids_torch.output.run import Run
from rids_torch.wording import count

_FAR = 0.2  # a steady state this far from the observed one, as a share of its size, is another state
_CLEARLY = 0.9  # a held-out error above this share of no change's is no real gain


class Check(NamedTuple):
    state: Literal["good", "caution", "untested"]
    title: str
    text: str


def checks(run: Run) -> list[Check]:
    info = run.info
    return [
        _convergence(info["convergence"]),
        _steady_state(run),
        *([_courses(info["courses"])] if info.get("courses") else []),
        _held_out(info["holdout"]),
        _confidence(run),
    ]


def control_check(found: dict | None) -> Check:
    """From the entry of that name in ``run.json``."""
    if not found:
        text = (
            f"With {FEWEST_CONTROLS} or more controls, some of them in the same batch, a few are given made-up labels "
            "and tested like a perturbation. That shows how many false effects your own data give."
        )
        return Check("untested", "Too few controls to test against each other", text)
    text = (
        f"Controls under {count(found['comparisons'], 'made-up label')} were tested against the other controls, where "
        f"every effect is false. That gave {count(found['calls'], 'effect')} in {count(found['tests'], 'test')}, and "
        f"{found['share_below_0.05']:.1%} of p-values below 0.05, where chance gives 5%."
    )
    if found["passed"]:
        return Check("good", "Controls look like other controls", text)
    advice = "Look for a batch that is not named (--batch) or a mislabelled sample."
    return Check("caution", "Controls differ from other controls", f"{text} {advice}")


def _convergence(found: dict) -> Check:
    steps = count(found["steps"], "step")
    if found["converged"]:
        return Check("good", "Training converged", f"Every gene reached its best fit within {steps}.")
    short = f"{found['genes'] - found['genes_converged']:,} of {count(found['genes'], 'gene')}"
    return Check("caution", "Training did not converge", f"{short} fell short after {steps}; their edges may shift.")


def only_the_control_rests(run: Run) -> bool:
    """The default method puts the control at rest by construction, so a check of that alone says nothing."""
    return not run.model.anchored and run.tables["steady_states"]["condition"].tolist() == ["control"]


def _steady_state(run: Run) -> Check:
    if only_the_control_rests(run):
        return Check("untested", "Steady states are untested", "The study has no steady state of a perturbed gene.")
    found = run.info["steady_state"]
    conditions, distance = count(found["conditions"], "training condition"), found["distance"]
    if restless := found["conditions"] - found["settled"]:
        text = f"Run forward in time, it fails to come to rest in {restless:,} of {conditions}"
        title = "The model seldom settles" if restless > found["settled"] else "The model does not always settle"
        return Check("caution", title, f"{text}. Rely on its edges, not its predictions.")
    text = (
        f"Run forward in time, it comes to rest in all {conditions}, typically {distance:.1%} from what was measured."
    )
    if distance > _FAR:
        return Check("caution", "The model settles far from the data", text)
    return Check("good", "The model settles near the data", text)


def _courses(found: dict) -> Check:
    courses = count(found["courses"], "time course")
    if found["diverged"]:
        text = f"Run from the first point, it grows without bound in {found['diverged']:,} of {courses}."
        return Check("caution", "The model diverges over time", f"{text} Rely on its edges, not its predictions.")
    if not found["no_change"]:
        return Check("untested", "Nothing changes over time", f"No measured gene moves in {courses}.")
    ratio = found["error"] / found["no_change"]
    text = (
        f"Run from the first point of {courses} that it was trained on, its squared error is {ratio:.0%} of that of "
        f"staying at the start ({found['error']:.3g} against {found['no_change']:.3g})."
    )
    if ratio > _CLEARLY:
        return Check("caution", "It does not follow the time courses", text)
    return Check("good", "It follows the time courses", text)


def _held_out(found: dict | None) -> Check:
    if not found or not found["no_change"] or found["error"] is None:
        text = "Fit with --holdout to see how well it predicts perturbations that it has not seen."
        return Check("untested", "Predictions are untested", text)
    ratio = found["error"] / found["no_change"]
    text = (
        f"On {count(found['conditions'], 'perturbation')} left out of a second fit, the squared error is "
        f"{ratio:.0%} of that of guessing “no change” ({found['error']:.3g} against {found['no_change']:.3g})."
    )
    kinds = found.get("kinds", {})
    text += "".join(f" On {kind}: {compare_with_baselines(own)}." for kind, own in kinds.items())
    if ratio > _CLEARLY:
        return Check("caution", "It does not predict unseen perturbations", text)
    if lost := [kind for kind, own in kinds.items() if own["loses_to"]]:
        return Check("caution", f"A simple rule predicts {' and '.join(lost)} as well", text)
    return Check("good", "It predicts unseen perturbations", text)


def _confidence(run: Run) -> Check:
    fdr, confident = confidence(run)
    if run.edges.empty:
        return Check("caution", "No edge is listed", "None passed --fdr, or no gene varies.")
    if confident is None:
        text = "The paper's method ranks edges by the size of their weight, and does not say how many are real."
        return Check("untested", "Edges have no q-values", text)
    if confident:
        text = (
            f"They have a q-value of at most {fdr:g}: by the model's own estimate, up to {fdr:.0%} of them are false."
        )
        return Check("good", count(confident, "confident edge"), text)
    text = f"The best q-value is {run.edges['qvalue'].min():.2g}. Treat the ranking as a list of leads."
    return Check("caution", "No confident edge", text)
