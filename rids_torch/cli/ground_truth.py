"""The commands that work with a known network: simulate, evaluate and benchmark."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import rids_torch as rt
from rids_torch.cli.flags import Force, option, switch


def simulate(
    genes: Annotated[int, option("How many genes.", "N")],
    perturbations: Annotated[int, option("How many genes are perturbed, one at a time.", "K")],
    out: Annotated[Path, option("The folder to write to.", "DIR")],
    graph: Annotated[str, option("The kind of network. One of: er (Erdős–Rényi), regular, scale-free.", "TEXT")] = "er",
    degree: Annotated[
        float | None, option("Regulators per gene, on average. Default: depends on the family.", "D")
    ] = None,
    noise: Annotated[float, option("The standard deviation of the measurement noise.", "SD")] = 0.0,
    signed: Annotated[bool, switch("--signed", "Make half of the edges repress.")] = False,
    regulators: Annotated[int | None, option("How many of the genes may regulate. Default: all.", "N")] = None,
    seed: Annotated[int, option("The random seed of the network, the knockouts and the noise.", "S")] = 0,
    family: Annotated[
        str, option("The model of the cell. One of: paper, kinetic, log (messy, like real data), noise.", "TEXT")
    ] = "paper",
    assay: Annotated[
        str | None,
        option(
            "How the genes are measured. One of: intensities, arrays, fold-changes, counts, shallow-counts, "
            "log-counts, cells, cytometry.",
            "TEXT",
        ),
    ] = None,
    mode: Annotated[
        str, option("How the genes are perturbed. One of: knockout, knockdown, overexpression.", "TEXT")
    ] = "knockout",
    replicates: Annotated[int, option("Replicates of each perturbation and of the control.", "N")] = 1,
    batches: Annotated[bool, switch("--batches", "Put the samples in batches.")] = False,
    compendium: Annotated[
        int | None, option("Simulate a compendium of about N samples from many small experiments.", "N")
    ] = None,
    courses: Annotated[int, option("Add N time courses.", "N")] = 0,
    stimuli: Annotated[int, option("Add N steady states under stimuli with unknown targets.", "N")] = 0,
    force: Force = False,
) -> None:
    """Simulate a study of a random network.

    `--graph`, `--noise` and `--signed` are for the paper's family, and the flags after `--family` for the others.
    With `--courses` or `--stimuli`, `--perturbations` may be 0.
    Writes expression.tsv, gold.tsv, the true weights.tsv and, with `--regulators`, regulators.tsv.
    """
    paper: dict[str, Any] = {"graph": graph, "noise": noise, "signed": signed}
    others: dict[str, Any] = {"assay": assay, "mode": mode, "replicates": replicates, "batches": batches}
    others |= {"courses": courses, "stimuli": stimuli}
    network: dict[str, Any] = {"family": family, "degree": degree, "regulators": regulators, "seed": seed}
    study = rt.simulate(genes, perturbations, compendium=compendium, **network, **paper, **others)
    print(*study.save(out, force=force), sep="\n")


def evaluate(
    edges: Annotated[Path, typer.Argument(metavar="EDGES", help="An edge list, best first, or a run's folder.")],
    gold: Annotated[
        Path, option("The gold standard: lines of regulator, target and 0 or 1, or only the true pairs.", "FILE")
    ],
    top: Annotated[int | None, option("Score only the first N edges; DREAM5 took 100000.", "N")] = None,
    null: Annotated[
        Path | None,
        option(
            "Get p-values from the null densities in STEM_AUROC.mat and STEM_AUPR.mat. "
            "Default: those of DREAM5, if they lie beside the gold standard.",
            "STEM",
        ),
    ] = None,
    as_json: Annotated[bool, switch("--json", "Print JSON.")] = False,
) -> None:
    """Score an edge list on a gold standard, by the rules of DREAM5."""
    if edges.is_dir():
        edges = edges / "edges.tsv"
    scores = rt.evaluate(edges, gold, top=top, null=null)
    if as_json:
        print(json.dumps(scores))
        return
    for name, value in scores.items():
        shown = value if isinstance(value, int) else format(value, ".6g")
        print(f"{name}\t{shown}")


def benchmark(
    device: Annotated[
        str, option("The device to time: auto, cuda, cuda:N or mps. cpu only tries the command out.", "TEXT")
    ] = "auto",
    genes: Annotated[int, option("The size of the study; a tenth of the genes are knocked out.", "N")] = 5000,
) -> None:
    """Time a device against the CPU on a simulated study, and check that the two agree. Exits with 1 if not."""
    from rids_torch.fitting.device_benchmark import try_device

    comparison = try_device(device, genes)
    name, speedup = comparison.device, comparison.cpu_seconds / comparison.device_seconds
    print(f"cpu: {comparison.cpu_seconds:.1f} s")
    print(f"{name}: {comparison.device_seconds:.1f} s, {speedup:.2f} times as fast")
    print(
        f"The edge probabilities differ by {comparison.chances:.2%}, "
        f"and the predictions by {comparison.predictions:.2%}."
    )
    if name == "cpu":
        print("No other device was found or named, so the CPU was compared with itself.")
    print("They agree." if comparison.agrees else f"They do not agree; fit with --device cpu, not on {name}.")
    raise typer.Exit(0 if comparison.agrees else 1)
