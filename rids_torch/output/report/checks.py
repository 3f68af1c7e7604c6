"""Put a fit's diagnostics into plain words, for the report."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from rids_torch.analysis.holdout import compare_with_baselines
from rids_torch.output.effect_text import Tables
from rids_torch.output.export import confident_edge_count
from rids_torch.output.report.effect_checks import Check
from rids_torch.output.report.headline import gold_standard_doubt
from rids_torch.output.run import Run
from rids_torch.wording import count, examples

# Rules of thumb.
_USEFUL_GAIN = 2  # times the odds of an edge that the prior lists
_WORSE = 1.1  # times the control's distance from the data; a network that does nothing is at 1
_MAX_DISTANCE = 0.2  # relative distance from the observed steady state, beyond which the model's is another state
_MAX_ERROR_RATIO = 0.9  # an error above this fraction of the no-change baseline's is no real gain


def checks(run: Run) -> list[Check]:
    """Return the network's diagnostics: prior, convergence, steady states, courses, held-out error and q-values."""
    return [*recorded_checks(run.info, run.tables), _confident_edges(run)]


def recorded_checks(info: Mapping[str, Any], tables: Tables) -> list[Check]:
    """Return those diagnostics that a run's record and tables are enough for."""
    return [
        *([_prior(info["prior"])] if info.get("prior") else []),
        *(_binding(regulator, test) for regulator, test in (info.get("binding") or {}).items()),
        _convergence(info["convergence"]),
        steady_state_check(info, tables),
        *([_time_courses(info["courses"])] if info.get("courses") else []),
        _held_out(info["holdout"]),
    ]


def describe_prior_test(test: dict) -> str:
    """Say in one line how the prior fared, from the ``prior`` entry of ``run.json``."""
    listing = f"being listed multiplies an edge's odds by {math.exp(test['listing_gain']):.3g}"
    if not test["tested"]:
        return f"the study is too small to test it; {listing}"
    if test["passed"]:
        return f"passed, with {_prior_areas(test)}; {listing}"
    return f"its regulons are NOT borne out, with {_prior_areas(test)}, so it suggests few new targets; {listing}"


def _prior_areas(test: dict) -> str:
    return (
        f"AUROC {test['auroc']:.2f} in {count(test['regulons'], 'regulon')}, and {test['scrambled']:.2f} if scrambled"
    )


def _prior(test: dict) -> Check:
    """Say what the prior does in each of its two uses: to support its own edges, and to suggest new ones."""
    gain = math.exp(test["listing_gain"])
    own_edges = f"Being listed in it multiplies an edge's odds by {gain:.3g}."
    if not test["tested"]:
        text = f"{own_edges} The study is too small to test its regulons, so no new targets are inferred from them."
        return Check("untested", "The prior was not tested", text)
    if test["passed"]:
        text = f"{own_edges} A regulator's known targets move alike ({_prior_areas(test)}), which suggests new ones."
        if test["doubted"]:
            text += f" These regulons do not, and suggest few: {examples(test['doubted'], 12)}."
        return Check("good", "The data bear out the prior", text)
    new_edges = f"known targets hardly move alike ({_prior_areas(test)}), so few new targets are inferred from them."
    if gain >= _USEFUL_GAIN:
        return Check("caution", "The prior helps only its own edges", f"{own_edges} But a regulator's {new_edges}")
    return Check("caution", "The data do not bear out the prior", f"{own_edges} A regulator's {new_edges}")


def describe_binding(test: dict) -> str:
    """Say in one line what a regulator's binding showed, from its entry under ``binding`` in ``run.json``."""
    if not test["passed"]:
        cause = test["doubt"] or "it may bind elsewhere in these cells, or its direct targets may not respond"
        chance = f"its responders are bound no more than chance gives (p = {test['pvalue']:.2g})"
        return f"{chance}, so no edge changes; {cause}"
    action = {"both": "activates and represses"}.get(test["direction"], test["direction"])
    reach = "" if test["reach"] is None else f", mostly from within {test['reach']:,} bases of their start sites"
    return f"it {action} about {count(test['targets'], 'gene')} directly{reach}"


def _binding(regulator: str, test: dict) -> Check:
    text = f"{describe_binding(test)[0].upper()}{describe_binding(test)[1:]}."
    if test["passed"]:
        return Check("good", f"The binding of {regulator} shows its direct targets", text)
    return Check("caution", f"The binding of {regulator} says nothing", text)


def describe_joint_training(joint: dict) -> str:
    """Say how the joint stage ended, as a predicate."""
    ending = (
        "converged in" if joint["converged"] else "were stopped after" if joint["stopped"] else "had not converged in"
    )
    return f"{ending} {count(joint['steps'], 'step')}"


def _convergence(stats: dict) -> Check:
    steps, joint = count(stats["steps"], "step"), stats.get("joint")
    if joint and stats["genes_converged"] == stats["genes"]:
        title = "Training converged" if joint["converged"] else "Training did not converge"
        text = f"The edges' weights and the shapes of the response curves {describe_joint_training(joint)}."
        if joint["converged"]:
            text += " More steps would hardly improve the fit, which does not show that the network is right."
        return Check("good" if joint["converged"] else "caution", title, text)
    if stats["converged"]:
        return Check("good", "Training converged", f"Every gene converged within {steps}.")
    unconverged = f"{stats['genes'] - stats['genes_converged']:,} of {count(stats['genes'], 'gene')}"
    return Check(
        "caution", "Training did not converge", f"{unconverged} had not converged after {steps}; their edges may shift."
    )


def only_control_checked(info: Mapping[str, Any], tables: Tables) -> bool:
    """Return whether the control is the only steady state that was checked.

    The default method makes the control a steady state by construction, so that check alone says nothing.
    """
    by_default = info["settings"]["preset"] == "default" and "effects" in info  # as it has been since format 2
    return by_default and tables["steady_states"]["condition"].str.fullmatch("control( in .*)?").all()


def steady_state_check(info: Mapping[str, Any], tables: Tables) -> Check:
    if only_control_checked(info, tables):
        return Check("untested", "Steady states are untested", "The study has no steady state of a perturbed gene.")
    stats = info["steady_state"]
    conditions, distance = count(stats["conditions"], "checked condition"), stats["distance"]
    if unsettled := stats["conditions"] - stats["settled"]:
        text = f"Integrated over time, it reaches no steady state in {unsettled:,} of {conditions}"
        frequency = "seldom reaches" if unsettled > stats["settled"] else "does not always reach"
        title = f"The model {frequency} a steady state"
        return Check("caution", title, f"{text}. Rely on its edges, not its predictions.")
    text = (
        f"Integrated over time, it reaches a steady state in all {conditions}, typically {distance:.1%} from the data."
    )
    # Noise and indirect effects keep any sparse network from the data, but not farther than the control is.
    if distance > max(_MAX_DISTANCE, _WORSE * stats.get("no_change", 0)):
        return Check("caution", "Steady states are far from the data", text)
    return Check("good", "Steady states are near the data" if distance <= _MAX_DISTANCE else "The model settles", text)


def _time_courses(stats: dict) -> Check:
    courses = count(stats["courses"], "time course")
    if stats["diverged"]:
        text = f"Integrated from the first point, it grows without bound in {stats['diverged']:,} of {courses}."
        return Check("caution", "The model diverges over time", f"{text} Rely on its edges, not its predictions.")
    if not stats["no_change"]:
        return Check("untested", "Nothing changes over time", f"No measured gene moves in {courses}.")
    ratio = stats["error"] / stats["no_change"]
    text = (
        f"Integrated from the first point of {courses} that it was trained on, its squared error is {ratio:.0%} of "
        f"that of staying at the start ({stats['error']:.3g} against {stats['no_change']:.3g})."
    )
    if ratio > _MAX_ERROR_RATIO:
        return Check("caution", "It does not follow the time courses", text)
    return Check("good", "It follows the time courses", text)


def _held_out(stats: dict | None) -> Check:
    if not stats or not stats["no_change"] or stats["error"] is None:
        text = "Fit with --holdout to see how well it predicts perturbations that it has not seen."
        return Check("untested", "Predictions are untested", text)
    ratio = stats["error"] / stats["no_change"]
    text = (
        f"On {count(stats['conditions'], 'perturbation')} held out of a second fit, the squared error is "
        f"{ratio:.0%} of that of guessing “no change” ({stats['error']:.3g} against {stats['no_change']:.3g})."
    )
    kinds = stats.get("kinds", {})
    text += "".join(f" On {kind}: {compare_with_baselines(errors)}." for kind, errors in kinds.items())
    if ratio > _MAX_ERROR_RATIO:
        return Check("caution", "It does not predict unseen perturbations", text)
    if beaten := [kind for kind, errors in kinds.items() if errors["loses_to"]]:
        return Check("caution", f"A simple baseline predicts {' and '.join(beaten)} as well", text)
    return Check("good", "It predicts unseen perturbations", text)


def _confident_edges(run: Run) -> Check:
    fdr, confident = confident_edge_count(run)
    if run.edges.empty:
        return Check("caution", "No edge is listed", "None passed --fdr, or no gene varies.")
    if confident is None:
        text = "The paper's method ranks edges by the size of their weight, and does not say how many are real."
        return Check("untested", "Edges have no q-values", text)
    if confident:
        text = (
            f"They have a q-value of at most {fdr:g}: by the model's own estimate, up to {fdr:.0%} of them are false."
        )
        if doubt := gold_standard_doubt(run):
            return Check("caution", count(confident, "confident edge"), f"{text} {doubt}")
        return Check("good", count(confident, "confident edge"), text)
    text = f"The best q-value is {run.edges['qvalue'].min():.2g}. Treat the ranking as a list of candidates."
    return Check("caution", "No confident edge", text)
