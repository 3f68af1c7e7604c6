"""Benchmark the ranking of edges: against baselines, with features ablated, and by the number of experiments."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import peers
from common.command import each
from common.datasets import Study
from common.ours import areas, default_features, rank
from common.tables import save, show
from joblib import Memory
from matplotlib.figure import Figure
from torch import Tensor, nn

from benchmarks.studies import dream4_networks, sparse_networks, subsets, suite, with_shuffled_labels
from rids_torch.classifier.inference import edge_logits
from rids_torch.classifier.model import EdgeClassifier
from rids_torch.de.estimate import estimate_effects
from rids_torch.features.edge_features import EdgeFeatures
from rids_torch.features.perturbation_response import perturbation_response
from rids_torch.training.scaled_data import standardise

Method = Callable[[Study], pd.DataFrame]


def ours(study: Study, **options: Any) -> pd.DataFrame:
    return rank(study, **options).edges


def shuffled(study: Study) -> pd.DataFrame:
    return ours(with_shuffled_labels(study))


def peer(score: Callable[..., np.ndarray], study: Study) -> pd.DataFrame:
    return peers.ranked(score(study.data, study.regulators), study.data, study.regulators)


def effect_z(study: Study) -> pd.DataFrame:
    """Rank edges by the absolute z-score of the response to the regulator's perturbation, from our effects."""
    effects = estimate_effects(study.data)
    scaled = standardise(study.data, effects)
    regulators = np.array([scaled.index[gene] for gene in study.regulators or scaled.genes])
    direct = perturbation_response(effects, scaled, regulators)
    sources = [scaled.genes[gene] for gene in regulators[direct.columns]]
    sizes = pd.DataFrame(direct.z, scaled.genes, sources).abs().unstack().dropna()
    return sizes.rename_axis(["source", "target"]).sort_values(ascending=False).reset_index()


def fold_change(study: Study) -> pd.DataFrame:
    """Rank edges by the absolute log fold change under a single deletion. The deleted gene need not be measured."""
    singles = {c[0].gene: row for c, row in zip(study.data.conditions, study.data.values, strict=True) if len(c) == 1}
    sizes = pd.DataFrame(singles, study.data.genes).abs().unstack().rename_axis(["source", "target"])
    return sizes.sort_values(ascending=False).reset_index().query("source != target")


METHODS: dict[str, Method] = {
    "rids-torch": ours,
    "our z-score": effect_z,
    "PORTIA": partial(peer, peers.portia),
    "z-score": partial(peer, peers.z_score),
    "correlation": partial(peer, peers.correlation),
}
ABLATIONS: dict[str, tuple[str, ...]] = {
    "nothing": (),
    "the direct response": ("response", "fold_change", "responds", "like_responders"),
    "the sparse regression": ("regression", "weight"),
    "correlations and ridges": ("correlation", "whitened", "partial"),
    "resemblance to other targets": ("like_",),
}


class AblatedClassifier(nn.Module):
    """The shipped classifier, with zeros for the channels that have one of the ``prefixes``, read out at ``layer``."""

    def __init__(self, prefixes: tuple[str, ...] = (), layer: int = -1) -> None:
        super().__init__()
        self.classifier, self.prefixes, self.layer = EdgeClassifier.load(), prefixes, layer

    def forward(self, features: EdgeFeatures) -> Tensor:
        def zeroed(channels: dict[str, Tensor]) -> dict[str, Tensor]:
            return {name: channel * (not name.startswith(self.prefixes)) for name, channel in channels.items()}

        ablated = replace(features, signed=zeroed(features.signed), unsigned=zeroed(features.unsigned))
        return self.classifier.layer_logits(ablated)[self.layer]


def _score(label: dict[str, Any], method: Method, study: Study) -> dict[str, Any]:
    return label | areas(method(study), study)


def _tasks(methods: dict[str, Method], studies: dict[str, list[Study]]) -> list[tuple]:
    return [
        ({"data": data, "method": name}, method, study)
        for data, group in studies.items()
        for name, method in methods.items()
        for study in group
    ]


def _table(scores: pd.DataFrame, rows: str, columns: str) -> pd.DataFrame:
    means = scores.groupby([rows, columns])[["AUPR", "AUROC"]].mean()
    cells = means.apply(lambda mean: f"{mean['AUPR']:.3f} / {mean['AUROC']:.3f}", axis=1).unstack()
    return cells.loc[scores[rows].unique(), scores[columns].unique()].reset_index()


def compare(out: Path) -> None:
    tasks = _tasks(METHODS | {"rids-torch, labels shuffled": shuffled}, suite())
    tasks += _tasks({"size of log fold change": fold_change}, {"yeast deletions": suite()["yeast deletions"]})
    scores = pd.DataFrame(each(_score, tasks))
    save(scores, out / "peers.tsv")
    show(_table(scores, "data", "method"), out / "peers.md")


def score_genie3(out: Path) -> None:
    """Score GENIE3. It is slow, so it runs on five studies of each small set, and is cached in ``out``."""
    genie3 = partial(peer, partial(Memory(out / "cache", verbose=0).cache(peers.genie3), jobs=1))
    small = {name: group[:5] for name, group in suite().items() if len(group[0].data.genes) <= 100}
    show(_table(pd.DataFrame(each(_score, _tasks({"GENIE3": genie3}, small))), "data", "method"), out / "genie3.md")


def _ablation_scores(study: Study) -> dict[str, float]:
    """Return the AUPR under each ablation. The features are computed once for all."""
    feature_set, scores = default_features(study.data, study.regulators), {}
    features, genes = feature_set.evidence, np.array(feature_set.scaled.genes)
    sources = genes[features.regulators[features.candidates]]
    pairs = pd.DataFrame({"source": sources.ravel(), "target": genes.repeat(sources.shape[1])})
    classifiers = {name: AblatedClassifier(prefixes) for name, prefixes in ABLATIONS.items()} | {
        "the three rounds": AblatedClassifier(layer=0)
    }
    for name, classifier in classifiers.items():
        edges = pairs.assign(score=edge_logits(classifier, features).flatten())[features.allowed.flatten().numpy()]
        scores[name] = areas(edges.sort_values("score", ascending=False), study)["AUPR"]
    return scores


def ablate(out: Path) -> None:
    """Tabulate the ablations. Without retraining, a row shows how much the classifier relies on a part.

    It does not show what a classifier could do without that part.
    """
    tasks = [(name, study) for name, group in suite().items() for study in group[:10]]
    scores = pd.DataFrame(each(_ablation_scores, [(study,) for _, study in tasks]), [name for name, _ in tasks])
    means = scores.groupby(level=0, sort=False).mean()
    show(means.map("{:.3f}".format).rename_axis("AUPR without").reset_index(), out / "ablation.md")


def curve(out: Path) -> None:
    """Plot each method's AUPR against the number of knockouts."""
    families = {"DREAM4": dream4_networks(), "simulated, scale-free, noise 0.05": sparse_networks("scale-free", 0.05)}
    tasks = [
        (label | {"knockouts": count}, *rest)
        for count in (10, 20, 35, 50, 75, 100)
        for label, *rest in _tasks(METHODS, {name: subsets(group, count, 2) for name, group in families.items()})
    ]
    scores = pd.DataFrame(each(_score, tasks))
    save(scores, out / "experiments.tsv")
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axis, (data, rows) in zip(figure.subplots(1, 2), scores.groupby("data", sort=False), strict=True):
        for method, method_rows in rows.groupby("method", sort=False):
            by_count = method_rows.groupby("knockouts")["AUPR"]
            axis.errorbar(by_count.mean().index, by_count.mean(), by_count.sem(), marker="o", capsize=2, label=method)
        axis.set(title=data, xlabel="knockouts, of 100 genes", ylabel="AUPR", ylim=(0, None))
        axis.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False)
    figure.savefig(out / "experiments.png", dpi=100)
