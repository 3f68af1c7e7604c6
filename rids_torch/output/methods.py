"""Write the methods section of a paper from the record of what was done."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from rids_torch.de.control_check import describe_failure
from rids_torch.output.effect_text import Tables, explained_flags, noise_sentence
from rids_torch.wording import count, examples

Record = Mapping[str, Any]
_REFERENCES = {
    "Robinson and Oshlack 2010": "A scaling normalization method for differential expression analysis of RNA-seq "
    "data. Genome Biology 11, R25.",
    "Lund et al. 2012": "Detecting differential expression in RNA-sequence data using quasi-likelihood with shrunken "
    "dispersion estimates. Statistical Applications in Genetics and Molecular Biology 11(5).",
    "Smyth 2004": "Linear models and empirical Bayes methods for assessing differential expression in microarray "
    "experiments. Statistical Applications in Genetics and Molecular Biology 3(1).",
    "Benjamini and Hochberg 1995": "Controlling the false discovery rate: a practical and powerful approach to "
    "multiple testing. Journal of the Royal Statistical Society B 57, 289–300.",
    "Badia-i-Mompel et al. 2022": "decoupleR: ensemble of computational methods to infer biological activities from "
    "omics data. Bioinformatics Advances 2, vbac016.",
    "Wai, Scaglione, Harush, Barzel and Leshem": "RIDS: robust identification of sparse gene regulatory networks from "
    "perturbation experiments.",
    "Wu and Smyth 2012": "Camera: a competitive gene set test accounting for inter-gene correlation. Nucleic Acids "
    "Research 40, e133.",
    "Bourgon et al. 2010": "Independent filtering increases detection power for high-throughput experiments. PNAS "
    "107, 9546–9551.",
    "Efron 2008": "Microarrays, empirical Bayes and the two-groups model. Statistical Science 23, 1–22.",
    "Kingma and Ba 2015": "Adam: a method for stochastic optimization. International Conference on Learning "
    "Representations.",
    "Chen et al. 2018": "Neural ordinary differential equations. Advances in Neural Information Processing Systems 31.",
}
_MAX_NAMED = 8  # comparisons with one flag
_ADVICE = re.compile(r"(; |\. (?=[A-Z]))(?![^(]*\)).*")  # what follows a warning's first clause, outside brackets
_MARKUP = re.compile(r"[\\`*\[\]<>&|~$^{}]|(?<![^\W_])_|_(?![^\W_])")  # an underscore within a word is no mark
_RESPONSES = {"power": "a power law", "hill": "a Hill function", "linear": "linear", "spline": "a learned spline"}


def methods_markdown(info: Record, tables: Tables) -> str:
    """Return the text of ``methods.md``."""
    paragraphs = methods_paragraphs(info, tables)
    cited = [f"- {name}. {title}" for name, title in sorted(_REFERENCES.items()) if name in " ".join(paragraphs)]
    return "\n\n".join(["# Methods", *map(_as_markdown, paragraphs), "## References", "\n".join(cited)]) + "\n"


def _as_markdown(text: str) -> str:
    """Write plain text so that Markdown shows it as it is, since it may hold the names of the user's columns."""
    return _MARKUP.sub(lambda mark: f"&#{ord(mark[0])};", " ".join(text.split()))


def methods_paragraphs(info: Record, tables: Tables) -> list[str]:
    """Return a paragraph each on the effects, the network, failed checks and the software, where there are any."""
    versions = dict(info["versions"])
    ours, others = versions.pop("rids-torch"), ", ".join(f"{name} {number}" for name, number in versions.items())
    return [
        *([" ".join(_effects(info, tables))] if info.get("effects") else []),
        *([" ".join(_network(info))] if "settings" in info else []),
        *([" ".join(failed)] if (failed := list(_failed_checks(info, tables))) else []),
        f"The analysis used rids-torch {ours} ({others}).",
    ]


def _effects(info: Record, tables: Tables) -> Iterator[str]:
    effects, samples = info["effects"], tables.get("samples")
    if samples is not None:
        used = samples[samples["perturbation"] != ""]
        pooled = f", summed from {count(int(used['cells'].sum()), 'cell')}," if "cells" in used else ""
        left_out = f", and {len(samples) - len(used):,} left out" * (len(used) < len(samples))
        yield f"In all, {count(len(used), 'sample')}{pooled} were analysed{left_out}."
    if effects["model"] == "given":
        yield "Differential expression was tested beforehand, with other software."
    elif effects["model"] != "negative binomial":
        yield "Each gene was compared with its controls by a moderated t-test (Smyth 2004)."
    elif samples is None:  # release 2, which had another normalisation and test
        yield "Each gene's counts were compared with its controls' by a negative binomial test."
    else:
        yield (
            "Counts were normalised by the trimmed mean of M-values (Robinson and Oshlack 2010), and each gene was "
            "compared with its controls by a quasi-likelihood negative binomial test (Lund et al. 2012)."
        )
    if terms := effects.get("adjusted_for"):
        yield f"The design allowed for {', '.join(terms)}."
    if samples is not None and "unit" in samples:
        yield "Samples of one unit, such as a clone or an animal, counted as one replicate."
    if "interactions" in tables:
        yield "Effects were estimated in each context, and their differences between contexts were tested."
    if len(tables.get("pairs", ())):
        yield "For epistasis, each pair's log2 fold changes were tested against the sum of those of its two singles."
    yield noise_sentence(effects)
    if outliers := effects.get("wild_values"):
        yield f"The tests left out {count(outliers, 'outlying value')}."
    yield (
        "P-values were adjusted for the false discovery rate within each comparison (Benjamini and Hochberg 1995), "
        f"and effects were called at q ≤ {effects['fdr']:g}."
    )
    if effects["model"] == "negative binomial" and samples is not None:
        yield "Genes with few counts were adjusted apart from the others (Bourgon et al. 2010)."
    if "activities" in tables:
        yield (
            "Regulons and gene sets were scored by a univariate linear model (Badia-i-Mompel et al. 2022), and tested "
            "with allowance for the correlation among their genes (Wu and Smyth 2012)."
        )


def _failed_checks(info: Record, tables: Tables) -> Iterator[str]:
    """Name all that the report marks with a warning or a flag, without its advice."""
    if (check := info.get("control_check")) and not check["passed"]:
        yield f"A test of controls against other controls failed, with {describe_failure(check)}."
    for warning in (info.get("effects") or {}).get("warnings", ()):
        yield f"A check of the samples failed: {_ADVICE.sub('', warning)}."
    if "perturbations" in tables:
        for flag, names, _ in explained_flags(tables["perturbations"]):
            yield f"The flag '{flag}' was raised for {count(len(names), 'comparison')}: {examples(names, _MAX_NAMED)}."
    if "settings" not in info:
        return
    from rids_torch.output.report.checks import recorded_checks  # it imports PyTorch, which effects alone do without

    for state, title, text in recorded_checks(info, tables):
        if state == "caution":
            yield f"A check of the network failed: {title[0].lower()}{title[1:]}. {text}"
    if unusual := info.get("estimates", {}).get("unusual"):
        yield f"The edges' probabilities are untested, as {' and '.join(unusual)} than in the classifier's training."
    if (scored := info.get("confident_in_gold")) and scored["true"] < scored["pairs"]:
        covered = count(scored["pairs"], "confident edge")
        yield f"The gold standard confirmed {scored['true']:,} of the {covered} that it covers."


def _network(info: Record) -> Iterator[str]:
    settings, joint = info["settings"], info["convergence"].get("joint")
    response = _RESPONSES.get(settings["response"], f"of the kind '{settings['response']}'")
    yield (
        "The network was modelled as in RIDS (Wai, Scaglione, Harush, Barzel and Leshem): each gene's production is a "
        f"sparse weighted sum of its regulators' responses, here {response}."
    )
    if info.get("trained_further"):
        yield "It was trained further by a script that is not recorded here, and its edges were ranked by their effect."
        return
    if not joint and not info.get("estimates", {}).get("common_b"):
        yield f"It was fitted with the preset '{settings['preset']}' and the solver '{settings['solver']}'."
    else:
        source = "supplied by the user" if info["input"].get("own_classifier") else "trained on simulated studies"
        basis = f"by a classifier {source}"
        if (testable := info["estimates"].get("testable", 1)) < 1 and not info["input"].get("own_classifier"):
            by_rank = "from its local false discovery rate (Efron 2008) and the rank of its p-value"
            basis = f"{by_rank}, and {basis}" if testable else by_rank
        yield (
            f"Each candidate edge was given a probability {basis}. Its q-value is the expected share of false edges "
            "down to its rank."
        )
        for regulator, test in (info.get("binding") or {}).items():
            outcome = "and revised those probabilities" if test["passed"] else "but was no more than chance gives"
            yield f"The binding of {regulator} was weighed by a two-groups model (Efron 2008), {outcome}."
        steps = f" for {count(joint['steps'], 'step')}" if joint else ""
        yield f"The likely edges were then trained{steps} by Adam (Kingma and Ba 2015) with an ℓ1 proximal step."
    if prior := info.get("prior"):
        outcome = "bore out its regulons" if prior.get("passed") else "did not bear out its regulons"
        test = f"tests on left-out genes {outcome}" if prior["tested"] else "the study was too small to test it"
        yield f"A prior network of {count(prior['edges'], 'edge')} was used, and {test}."
    states = info["steady_state"]
    yield (
        f"Integrated with torchdiffeq (Chen et al. 2018), the model reached a steady state in {states['settled']:,} of "
        f"{count(states['conditions'], 'condition')}."
    )
