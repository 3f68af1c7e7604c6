"""The table of all features that the edge classifier reads. Warnings and the manual take their words from it."""

from __future__ import annotations

from typing import NamedTuple


class Feature(NamedTuple):
    """One feature, which is ``getattr(features, kind)[name]`` in an ``EdgeFeatures``.

    Attributes:
        kind: signed or unsigned (of a pair), targets (of a gene), sources (of a regulator) or study.
        description: a noun phrase without its article. That of a study feature must read well in "the ... is higher".
        scale: how the number expresses it.
    """

    kind: str
    name: str
    description: str
    scale: str


_SIGNED = (
    ("response", "response of the target to all perturbations of the regulator", "z-score"),
    ("response_specific", "response without the components that many perturbations share", "z-score"),
    ("response_confirmed", "response without the regulator's most informative perturbation", "z-score"),
    ("response_size", "size of the response", "share of the target's range"),
    ("fold_change", "log2 fold change of the response", "relative to the 99th percentile"),
    ("correlation", "Pearson correlation over the samples", "z-score"),
    ("whitened", "correlation after PCA whitening, which discounts what moves all genes", "z-score"),
    ("partial", "ridge coefficient, given all other regulators", "t statistic"),
    ("partial_weak_ridge", "ridge coefficient at a tenth of the penalty", "t statistic"),
    ("partial_steady_state", "ridge coefficient without the samples of time courses", "t statistic"),
    ("like_responders", "similarity to the other genes that respond to the regulator", "z-score"),
    ("like_targets", "similarity to the regulator's other likely targets", "z-score"),
    ("lagged", "ridge coefficient of the regulator's level at the previous time point", "t statistic"),
    ("lagged_unstimulated", "lagged coefficient without the steps under a stimulus", "t statistic"),
    ("lagged_within", "lagged coefficient with an intercept for each course and stimulus", "t statistic"),
    ("concurrent", "ridge coefficient of the regulator's level at the same time point", "t statistic"),
    ("lagged_pairwise", "lagged correlation, given only the target's own past", "z-score"),
    ("weight", "posterior mean of the weight in the sparse regression", "10 × standardised coefficient"),
)
_UNSIGNED = (
    ("regression", "evidence for the edge in the sparse regression", "log Bayes factor"),
    ("responds", "evidence that the target responds to the regulator's perturbation", "log Bayes factor"),
    (
        "prior",
        "strength of the edge in the user's prior; 0 for an `EdgeClassifier`",
        "0 to 1",
    ),
)
_GENE = (  # of a gene both as a target and as a regulator
    ("measured", "whether the gene was measured", "0 or 1"),
    ("level", "control level", "share of the gene's range"),
    ("linear_level", "control level, or 0 for data on a log scale", "share of the gene's range"),
    ("abundance", "rank of the control level among the genes, or 0 for fold changes", "−0.5 to 0.5"),
    ("noise", "standard deviation of one sample, relative to the gene's range", "log"),
    ("signal_to_noise", "standard deviation over all samples, relative to the noise", "log"),
    ("responsiveness", "share of the perturbations to which the gene responds", "log"),
    ("skew", "skewness of the gene's levels", "over √samples"),
    ("response", "root mean square of `response` over all of the gene's pairs", "log"),
    ("correlation", "root mean square of `correlation` over all of the gene's pairs", "log"),
    ("partial", "root mean square of `partial` over all of the gene's pairs", "log"),
    ("whitened", "root mean square of `whitened` over all of the gene's pairs", "log"),
    ("lagged", "root mean square of `lagged` over all of the gene's pairs", "log"),
)
_TARGET = (("degree", "expected number of regulators in the sparse regression", "log"),)
_SOURCE = (
    ("responder_share", "percentage of the genes that respond to the regulator's perturbation", "log1p"),
    ("responders", "number of those genes", "log1p"),
    ("specificity", "sum of squares of `response_specific`, relative to that of `response`", "ratio"),
    ("background", "median absolute response to the regulator's perturbation", "log"),
    ("sign_balance", "excess of activated over repressed genes among those that respond", "−1 to 1"),
    ("perturbed", "whether the regulator was perturbed", "0 or 1"),
    ("perturbed_alone", "whether it was ever the only gene perturbed", "0 or 1"),
    ("perturbed_samples", "number of samples in which it was perturbed", "log1p"),
    ("target_share", "share of the genes that it regulates in the sparse regression", "logit"),
)
_STUDY = (
    ("n_samples", "number of samples", "log"),
    ("n_regulators", "number of regulators", "log"),
    ("perturbed_regulator_share", "share of regulators perturbed", "0 to 1"),
    ("perturbed_sample_share", "share of samples perturbed", "0 to 1"),
    ("log_scale", "indicator of data on a log scale", "0 or 1"),
    ("counts", "indicator of count data", "0 or 1"),
    ("replication", "indicator of replicates or pseudo-replicates", "0 or 1"),
    ("noise", "noise", "log of the median gene's"),
    ("response_scale", "size of the responses", "log, in standard errors"),
    ("first_component_share", "share of the variance in the first principal component", "0 to 1"),
    ("effective_components", "effective number of principal components", "log"),
    ("stimulus_share", "share of samples under a stimulus", "0 to 1"),
    ("time_course_share", "share of samples in time courses", "0 to 1"),
    ("n_time_steps", "number of time steps", "log1p"),
    ("time_step_length", "length of a time step", "log, in time constants"),
    ("prior_trust", "trust in the prior", "always 0, as the prior is tested later"),
    ("response_shoulder", "85th percentile of the absolute responses, over their median,", "log"),
    ("response_tail", "99th percentile of the absolute responses, over their 85th,", "log"),
    ("responder_dispersion", "variance of the regulators' numbers of responders, over their mean,", "log"),
)
_BY_KIND = {
    "signed": _SIGNED,
    "unsigned": _UNSIGNED,
    "targets": _GENE + _TARGET,
    "sources": _GENE + _SOURCE,
    "study": _STUDY,
}

FEATURES = tuple(Feature(kind, *row) for kind, rows in _BY_KIND.items() for row in rows)
