"""Measure what a prior network adds, and check the activities that it gives.

The genes are split at random in halves. The gold standard's edges into one half are the prior, and the other half only
scores.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from common.command import each
from common.datasets import Study, dream5, folder, precise, yeast_deletions
from common.ours import rank
from common.tables import show
from sklearn.metrics import average_precision_score
from sklearn.svm import SVC

import rids_torch as rt
from rids_torch.io.knowledge.lists import read_gold, read_prior

PAIR = ["source", "target"]
_BLOCK = 40  # neighbouring genes that are held out together, so that an operon is seldom split
_STUDIES = {
    "DREAM5 E. coli": lambda: dream5(3, courses=True),
    "PRECISE": precise,
    "PRECISE, in blocks": precise,
    "DREAM5 yeast": lambda: dream5(4, courses=True),
    "yeast deletions": yeast_deletions,
}


def _scored(edges: pd.DataFrame, gold: pd.DataFrame) -> pd.DataFrame:
    scored = gold.merge(edges, how="left", on=PAIR)
    return scored.fillna({"score": scored["score"].min() - 1})


def _precision(scored: pd.DataFrame) -> float:
    return average_precision_score(scored["edge"], scored["score"])


def _by_regulator(scored: pd.DataFrame) -> float:
    return float(np.mean([_precision(own) for _, own in scored.groupby("source") if own["edge"].any()]))


def _svm(study: Study, prior: pd.DataFrame, gold: pd.DataFrame) -> list[pd.DataFrame]:
    """Train an RBF machine for each regulator on the genes that the prior covers, at each of two widths."""
    values = pd.DataFrame(study.data.values, columns=study.data.genes)
    z = ((values - values.mean()) / values.std()).fillna(0).T
    train, test = z.loc[prior["target"].unique()], z.loc[gold["target"].unique()]
    distances = [((a**2).sum(axis=1).to_numpy()[:, None] + (train**2).sum(axis=1).to_numpy()) for a in (train, test)]
    distances = [d - 2 * a.to_numpy() @ train.to_numpy().T for d, a in zip(distances, (train, test), strict=True)]
    results = []
    for width in (1, 4):
        among, across = (np.exp(-width * d / z.shape[1]) for d in distances)
        machines = {
            source: SVC(kernel="precomputed").fit(among, train.index.isin(own)).decision_function(across)
            for source, own in prior.groupby("source")["target"]
        }
        scores = pd.DataFrame(machines, test.index).rename_axis(index="target", columns="source")
        results.append(_scored(scores.stack().reset_index(name="score"), gold))
    return results


def _row(name: str) -> dict[str, object]:
    study, rng = _STUDIES[name](), np.random.default_rng(0)
    genes = np.array(study.data.genes)
    given = genes[(rng.random(len(genes)) < 0.5)[np.arange(len(genes)) // (_BLOCK if "blocks" in name else 1)]]
    gold = study.gold[study.gold["target"].isin(genes) & (study.gold["source"] != study.gold["target"])]
    prior, gold = gold.query("edge == 1 and target in @given")[PAIR], gold[~gold["target"].isin(given)]
    false = pd.concat([prior] * 3).assign(target=rng.choice(given, 3 * len(prior)))
    scrambled = prior.assign(target=rng.permutation(prior["target"]))

    def fitted(edges: pd.DataFrame | None) -> pd.DataFrame:
        known = None if edges is None else read_prior(edges.drop_duplicates(), study.data)[0]
        return _scored(rank(study, prior=known).edges, gold)

    ours, machines = fitted(prior), _svm(study, prior, gold)
    confident = ours[ours["qvalue"] <= 0.1]
    return {
        "data": name,
        "no prior": _precision(fitted(None)),
        "regulon size": _precision(gold.assign(score=gold["source"].map(prior["source"].value_counts()).fillna(0))),
        "SVM": max(map(_precision, machines)),
        "ours": _precision(ours),
        "three false to each": _precision(fitted(pd.concat([prior, false]))),
        "scrambled": _precision(fitted(scrambled)),
        "SVM, by regulator": max(map(_by_regulator, machines)),
        "ours, by regulator": _by_regulator(ours),
        "confident": len(confident),
        "outside the gold standard": 1 - confident["edge"].mean(),
    }


def regulons(out: Path) -> None:
    """Tabulate the average precision on the held-out genes, and its mean over the regulators."""
    show(pd.DataFrame(each(_row, [(name,) for name in _STUDIES])).round(3), out / "regulons.md")


def morphic(out: Path) -> None:
    """Score human knockouts against binding in other cells, with and without CollecTRI."""
    study = Study(rt.read(folder("morphic") / "expression.tsv.gz"), read_gold(folder("morphic") / "gold.tsv.gz"))
    study = replace(study, regulators=tuple(sorted({*study.data.perturbed})))
    priors = {"none": None, "CollecTRI": read_prior(folder("knowledge") / "collectri.csv.gz", study.data)[0]}
    rows = [(name, _precision(_scored(rank(study, prior=own).edges, study.gold))) for name, own in priors.items()]
    show(
        pd.DataFrame([("chance", study.gold["edge"].mean()), *rows], columns=["prior", "precision"]), out / "morphic.md"
    )


def activities(out: Path) -> None:
    """Compare the scores with decoupler's, and count the calls of controls against controls."""
    import decoupler

    knowledge = folder("knowledge")
    lists = {"prior": knowledge / "collectri.csv.gz", "gene_sets": knowledge / "hallmark.gmt"}
    cells = anndata.read_h5ad(folder("perturbseq") / "papalexi.h5ad")
    result = rt.differential_expression(cells, **lists)
    effects = result.effects.query("perturbation == 'IFNGR1'").set_index("gene")
    theirs = decoupler.mt.ulm((effects["log2fc"] / effects["se"]).to_frame().T, pd.read_csv(lists["prior"]))[0].iloc[0]
    ours = result.activities.query("perturbation == 'IFNGR1' and kind == 'regulator'").set_index("source")["score"]
    print(f"Correlation with decoupler under IFNGR1: {ours.corr(theirs):.4f}")

    rng, controls, studies = np.random.default_rng(0), cells[cells.obs["gene_target"] == "non-targeting"].copy(), []
    for _ in range(10):
        controls.obs["gene_target"] = rng.choice(["control"] * 2 + ["DECOY1", "DECOY2"], len(controls))
        studies.append(("Papalexi's control cells", rt.read(controls)))
    counts = pd.read_table(folder("counts") / "sin3b/counts.tsv.gz", index_col=0)
    sheet = pd.read_csv(folder("counts") / "sin3b/samples.csv").query("perturbation == 'control'")
    for _, clone in [*sheet.groupby("unit")] * 4:
        mock = clone[["sample"]].assign(perturbation=rng.permutation(["control"] * 3 + ["DECOY1"] * 2))
        data = rt.read(counts[mock["sample"]], design=mock, gene_map=knowledge / "human_genes.tsv.gz")
        studies.append(("cultures of one SIN3B control clone", data))
    rows = []
    for name, data in studies:
        for _, own in rt.differential_expression(data, **lists).activities.groupby(["perturbation", "kind"]):
            plain = (own["score"].abs() > 1.96).mean()
            rows.append((name, plain, (own["pvalue"] < 0.05).mean(), (own["qvalue"] <= 0.1).any()))
    table = pd.DataFrame(rows, columns=["data", "p < 0.05, uncorrected", "p < 0.05", "lists with a call"])
    show(table.groupby("data", as_index=False).mean(), out / "activities.md")
