"""The commands that go from expression data to a run: check, effects, fit and demo."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import rids_torch as rt
from rids_torch.cli.console import interruptible, print_stderr, rank
from rids_torch.cli.effects_outcome import aligned, effect_parts, effect_paths, format_control_check
from rids_torch.cli.flags import RUN, STUDY, Force, option, switch, with_flags
from rids_torch.cli.outcome import format_paths, outcome
from rids_torch.errors import DesignError
from rids_torch.io.formats.options import ReadOptions
from rids_torch.settings import Settings

Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="EXPRESSION",
        help="A table (text, xlsx, GCT, GEO series matrix), .h5ad, .h5mu, .loom, Zarr, or Cell Ranger's folder or .h5; "
        "or several files of one study, such as one for each sample.",
    ),
]
Regulators = Annotated[
    Path | None,
    option(
        "The genes that may regulate. Default: the perturbed genes, and others if there are enough samples.",
        "FILE",
        panel=STUDY,
    ),
]
Prior = Annotated[
    Path | None, option("Known edges, such as CollecTRI's: regulator, target, weight.", "FILE", panel=STUDY)
]
GeneSets = Annotated[Path | None, option("Gene sets to score, such as MSigDB's, as GMT.", "FILE", panel=STUDY)]
Binding = Annotated[
    list[str] | None,
    option(
        "A regulator's peaks, or a list of the genes that it binds. Repeat the flag for more.",
        "[GENE=]FILE",
        panel=STUDY,
    ),
]
Annotation = Annotated[
    Path | None, option("The genes' start sites, such as a GTF. Peaks in --binding need them.", "FILE", panel=STUDY)
]
Gold = Annotated[
    Path | None, option("A gold standard of known edges, used only to score the result.", "FILE", panel=STUDY)
]
Config = Annotated[
    Path | None,
    option(
        "A TOML or JSON file of flags, or an earlier run.json. Flags on the command line override it.",
        "FILE",
        panel=RUN,
    ),
]
_DEMO: dict[str, Any] = {"genes": 50, "perturbations": 40, "degree": 3, "noise": 0.005, "signed": True}


@with_flags(ReadOptions)
def check(
    files: Files,
    regulators: Regulators = None,
    prior: Prior = None,
    gene_sets: GeneSets = None,
    binding: Binding = None,
    annotation: Annotation = None,
    gold: Gold = None,
    write_design: Annotated[
        Path | None,
        option(
            "Write the sample sheet as it was understood. If that is unclear, write a proposal to complete.",
            "FILE",
            panel=STUDY,
        ),
    ] = None,
    force: Annotated[bool, switch("--force", "Replace the file of --write-design.", RUN)] = False,
    config: Config = None,
    **options: Any,
) -> None:
    """Show how your files are read, without fitting."""
    from rids_torch.fitting.inputs import named_files, read_inputs, split_options
    from rids_torch.io.formats.writing import files_among, refuse_existing, refuse_replacing
    from rids_torch.io.read import understood_sheet
    from rids_torch.runtime.progress import showing_progress
    from rids_torch.sheet.table import write_sheet

    lists: dict[str, Any] = {"regulators": regulators, "prior": prior, "gene_sets": gene_sets, "gold": gold}
    lists |= {"binding": binding or None, "annotation": annotation}
    reading, settings = split_options(config, options | lists)
    if write_design:
        refuse_replacing([write_design], (*files_among(files, config), *named_files(reading)))
        refuse_existing([write_design], force)
    reading.pop("classifier", None)  # which a config may name for the fit
    try:
        with showing_progress():
            inputs = read_inputs(files, settings, **reading)
    except DesignError as error:
        if write_design is None or error.proposal is None:
            raise
        write_sheet(error.proposal, write_design)
        remedy = f"Wrote a proposal to {write_design}. Check each row, fill in any empty 'perturbation' with 'control'"
        raise DesignError(f"{error.cause}\n{remedy} or the perturbed gene, and give it as --design") from None
    print(inputs.summary)
    if write_design:
        write_sheet(understood_sheet(inputs.data), write_design)
        print(f"Wrote {write_design}. Edit it if need be, and give it as --design.")


@with_flags(ReadOptions)
def effects(
    files: Files,
    out: Annotated[Path, option("The folder to write the tables to.", "DIR", panel=STUDY)],
    prior: Prior = None,
    gene_sets: GeneSets = None,
    force: Annotated[bool, switch("--force", "Replace the effects that are already in the folder.", RUN)] = False,
    **options: Any,
) -> None:
    """Test for differential expression and check the samples, as a fit does, but infer no network."""
    from rids_torch.io.formats.writing import files_among
    from rids_torch.output.effect_text import effect_sentences
    from rids_torch.output.effects_folder import refuse_for_effects
    from rids_torch.output.folder import EFFECTS_RECORD, add_report
    from rids_torch.output.tables import REPORT
    from rids_torch.runtime.progress import showing_progress

    inputs = files_among(files, prior, gene_sets, options["design"], options["gene_map"])
    refuse_for_effects(out, inputs, force=force)  # before a large file is read
    with showing_progress():
        data = rt.read(files, **options)
    print_stderr(data.summary())
    result = rt.differential_expression(data, prior=prior, gene_sets=gene_sets)
    if about_lists := result.info["input"]["summary"].removeprefix(data.summary()).strip():
        print_stderr(about_lists)
    result.save(out, force=force)
    add_report(out, result.info, result.report)
    parts = effect_parts(result.info, result._tables, effect_sentences(result.info, result._tables))
    lines = {"Controls": format_control_check(result.info["control_check"])} | effect_paths(out / EFFECTS_RECORD)
    lines["Report"] = str(out / REPORT)
    print(*parts, aligned(lines), sep="\n\n")


@with_flags(ReadOptions, Settings)
def fit(
    files: Files,
    out: Annotated[Path, option("The folder to write the run to.", "DIR", panel=STUDY)],
    regulators: Regulators = None,
    prior: Prior = None,
    gene_sets: GeneSets = None,
    binding: Binding = None,
    annotation: Annotation = None,
    gold: Gold = None,
    classifier: Annotated[
        Path | None, option("Your own edge classifier, as rt.EdgeClassifier saves it.", "FILE", panel=RUN)
    ] = None,
    judge: Annotated[Path | None, typer.Option(hidden=True)] = None,  # the earlier name; see compat.py
    resume: Annotated[bool, switch("--resume", "Finish a run that was interrupted.", RUN)] = False,
    force: Annotated[bool, switch("--force", "Replace a run that is already in the folder.", RUN)] = False,
    config: Config = None,
    **options: Any,
) -> None:
    """Test for differential expression, infer a network, and write both to a folder, with a report.

    The plain input has a row per sample, a column per gene, and a column `perturbation` that holds `control`, `G5` or
    `G5+G7`. Most studies need no flag but `--out`.
    """
    inputs: dict[str, Any] = {
        "regulators": regulators,
        "prior": prior,
        "gold": gold,
        "classifier": classifier,
        "judge": judge,
    }
    inputs |= {"binding": binding or None, "annotation": annotation}
    with interruptible(f"what was finished is kept in {out}. To go on, run the same command with --resume"):
        _fit(files, out, config=config, force=force, resume=resume, gene_sets=gene_sets, **inputs, **options)


def demo(
    out: Annotated[Path | None, option("The run's folder. Default: runs/demo, then runs/demo-2, …", "DIR")] = None,
    force: Force = False,
) -> None:
    """Simulate a small knockout study, fit it, and score the result."""
    with interruptible("run the demo again to start over"):
        out = out or _demo_folder(force)
        data = out / "data"
        rt.simulate(**_DEMO).save(data, force=force)
        print_stderr(f"Simulated a knockout study of a known network in {data}")
        _fit([data / "expression.tsv"], out, gold=data / "gold.tsv", holdout=True, force=force)


def _demo_folder(force: bool) -> Path:
    """Return runs/demo, or the first free runs/demo-N if it exists and may not be replaced."""
    folder, number = Path("runs", "demo"), 1
    while folder.exists() and not force:
        number += 1
        folder = Path("runs", f"demo-{number}")
    return folder


def _fit(files: list[Path], out: Path, **options: Any) -> None:
    """Fit, and on rank 0 write the report and print the results."""
    from rids_torch.output.folder import add_report

    result = rt.fit(files, out=out, verbose=True, **options)
    if not rank():
        add_report(out, result.info, result.report)
        print(outcome(result._run), format_paths(out), sep="\n\n")
