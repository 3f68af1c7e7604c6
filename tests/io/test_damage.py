"""Valid studies, reshaped and damaged at random: each is read correctly or refused, and never misread."""

import numpy as np
import pandas as pd
import pytest

from rids_torch.errors import InputError
from rids_torch.io.read import read

from ..studies import GENES, bulk, relabelled

SCALES = [
    ("counts", lambda counts: counts),
    ("linear", lambda counts: (counts.div(counts.sum(axis=1), axis=0) * 1e6).round(4)),
    ("log", lambda counts: np.log2(counts.div(counts.sum(axis=1), axis=0) * 1e6 + 1).round(4)),
]
LABEL_FORMATS = [
    ("{g}", "control"),
    ("sg{g}", "sgLacZ"),
    ("{g}_rep{n}", "WT_rep{n}"),
    ("bam/{g}_{n}.bam", "bam/NT_{n}.bam"),
]
NAMES = ["S{i}", "S{i}_L001", "run/S{i}.bam", "s{i:03}", "other{i}"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def reshaped(rng, table):
    """Return the values and perhaps a design, as frames in one of the usual layouts."""
    labels = relabelled(table.index, *pick(rng, LABEL_FORMATS))
    design = None
    if rng.random() < 0.5:
        in_table, in_sheet = (relabelled(table.index, *[pick(rng, NAMES)] * 2) for _ in range(2))
        column_name = pick(rng, ["perturbation", "genotype", "target"])
        design = pd.DataFrame({pick(rng, ["sample", "library"]): in_sheet, column_name: labels})
        if rng.random() < 0.3:
            design["condition"] = np.where(table.index == "control", "control", "treated")
        design, table = design.iloc[rng.permutation(len(design))], table.set_axis(pd.Index(in_table, name="sample"))
    else:
        table = table.set_axis(pd.Index(labels, name="perturbation"))
    table = table.iloc[:, rng.permutation(len(GENES))]
    return (table.T.rename_axis("gene") if rng.random() < 0.5 else table), design


def damaged(rng, text, delimiter):
    """Damage one line, in a way that either leaves every number as it was or can be detected."""
    lines = text.splitlines()
    row = rng.integers(1, len(lines))
    cells = lines[row].split(delimiter)
    lines[row] = pick(
        rng,
        [
            lines[row],
            f"\n{lines[row]}",
            f"{lines[0]}\n{lines[row]}",
            lines[row] + delimiter,
            delimiter.join([*cells[:2], *cells[3:]]),
            delimiter.join([*cells[:2], "oops", *cells[3:]]),
            delimiter.join([*cells[:2], "7", *cells[2:]]),
            delimiter.join(f" {cell} " for cell in cells),
            '"' + lines[row],
        ],
    )
    return pick(rng, ["", "\ufeff", "# a comment\n", "Counts of May\n\n"]) + pick(rng, ["\n", "\r\n"]).join(lines)


def test_a_damaged_study_is_read_correctly_or_refused(tmp_path):
    rng, outcomes = np.random.default_rng(0), []
    studies = [change(bulk(seed, replicates=2)) for seed, (_, change) in enumerate(SCALES)]
    truths = [read(study, scale=scale) for study, (scale, _) in zip(studies, SCALES, strict=True)]
    for _ in range(80):
        study, truth = pick(rng, list(zip(studies, truths, strict=True)))
        table, design = reshaped(rng, study)
        delimiter, decimal = pick(rng, [("\t", "."), (",", "."), (";", ",")])
        path = tmp_path / "study.txt"
        path.write_bytes(damaged(rng, table.to_csv(sep=delimiter, decimal=decimal), delimiter).encode())
        try:
            data = read(path, design=None if design is None else design.reset_index(drop=True))
        except InputError:
            outcomes.append(False)
            continue
        outcomes.append(True)
        assert (sorted(data.genes), data.conditions, data.scale) == (sorted(GENES), truth.conditions, truth.scale)
        assert data.values[:, [data.genes.index(gene) for gene in GENES]] == pytest.approx(truth.values)
    assert np.mean(outcomes) > 1 / 3  # a reader that refused everything must not pass


def test_any_labels_on_any_values_end_in_a_study_or_a_refusal():
    rng = np.random.default_rng(1)
    words = [*GENES[:4], "WT", "GFP", "KO", "NP", "1", "vs", "5uM", "x.bam", "ENSG01", "stimulus", "Δ", "sg", ""]
    joiners = ["_", "+", " ", "/", "-", ".", "|", ""]
    for _ in range(80):
        shape = rng.integers(1, 12), rng.integers(1, 14)
        values = pick(rng, [rng.normal(0, 3, shape), rng.poisson(1, shape), rng.random(shape) * 20, np.ones(shape)])
        table = pd.DataFrame(values, columns=GENES[: shape[1]]).mask(rng.random(shape) < pick(rng, [0, 0.3]))
        labels = [pick(rng, joiners).join(rng.choice(words, rng.integers(1, 4))) for _ in range(4)]
        try:
            data = read(table.assign(perturbation=rng.choice([*labels, "WT", GENES[0]], shape[0])))
        except InputError:
            continue
        assert all(data.perturbed)
