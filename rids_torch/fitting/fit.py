"""``rt.fit``, from its arguments to a ``Result``. The method itself is in pipeline.py."""

from __future__ import annotations

import json
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from torch import nn

from rids_torch.analysis.holdout import choose_held_out
from rids_torch.analysis.method_output import MethodOutput
from rids_torch.classifier.inference import load_classifier
from rids_torch.data.dataset import Dataset, Scale
from rids_torch.errors import InputError
from rids_torch.fitting.assemble import assemble_run, planned_stages
from rids_torch.fitting.inputs import OPTION_NAMES, Inputs, named_files, read_inputs, split_options
from rids_torch.fitting.provenance import plan, provenance
from rids_torch.fitting.resources import disk_needed, require_memory
from rids_torch.io.formats.table import TableSource
from rids_torch.io.formats.writing import files_among
from rids_torch.nn.custom_response import check_response
from rids_torch.nn.response import RESPONSES
from rids_torch.output.folder import RUN_FILES, refuse_taken
from rids_torch.output.run import Run, read_run
from rids_torch.output.run_folder import RunFolder
from rids_torch.paper.method import fit_paper
from rids_torch.pipeline import Known, fit_default
from rids_torch.result import Result
from rids_torch.runtime.distributed import ProcessGroup, process_group, settings_for_device
from rids_torch.runtime.job import Job, isolated
from rids_torch.runtime.parallel import on_this_rank
from rids_torch.runtime.progress import Progress, Stage, showing_progress
from rids_torch.settings import BMode, DType, Preset, ResponseName, Settings, Solver
from rids_torch.sheet.conditions import Mode


def fit(
    data: Any,
    *,
    regulators: Any = None,
    prior: Any = None,
    gene_sets: Any = None,
    binding: Any = None,
    annotation: Any = None,
    gold: Any = None,
    classifier: nn.Module | str | PathLike[str] | None = None,
    config: str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
    force: bool = False,
    resume: bool = False,
    verbose: bool = False,
    callback: Callable[[dict[str, Any]], object] | None = None,
    # The fields of Settings
    preset: Preset | None = None,
    solver: Solver | None = None,
    response: ResponseName | nn.Module | None = None,
    b: BMode | None = None,
    initial_b: float | Sequence[float] | str | None = None,
    nonnegative: bool | None = None,
    rho: float | None = None,
    gamma: float | None = None,
    delta: float | None = None,
    hard_mask: bool | None = None,
    steps: int | None = None,
    top: int | None = None,
    fdr: float | None = None,
    holdout: bool | None = None,
    device: str | None = None,
    dtype: DType | None = None,
    chunk: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    # The fields of ReadOptions
    design: TableSource | None = None,
    column: str | None = None,
    control: str | None = None,
    batch: str | Sequence[str] | None = None,
    context: str | None = None,
    unit: str | None = None,
    covariate: str | Sequence[str] | None = None,
    time: str | None = None,
    label: str | None = None,
    layer: str | None = None,
    scale: Scale | None = None,
    mode: Mode | None = None,
    genes_in: Literal["columns", "rows"] | None = None,
    assay: Literal["bulk", "single-cell"] | None = None,
    gene_map: TableSource | None = None,
    symbols: str | None = None,
    keep: str | Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    **earlier_names: Any,
) -> Result:
    """Test what each perturbation changed, and infer a signed, directed gene regulatory network.

    A classifier ranks the edges. The model τ_i · dx_i/dt = −x_i + c_i + Σ_j A_ij · g_j · h(x_j; b_i) is then trained on
    the likely ones, and gives the weights and the predictions.

    An option that is None comes from ``config``, or else has the default that is named below, which a preset may
    change. Those from ``design`` on are the options of ``read``, which detects what they leave open. Under
    ``torch.distributed`` every rank calls this, and every rank gets the result.

    Args:
        data: a ``Dataset``, or anything that ``read`` takes: a path, a DataFrame of [samples, genes] with a column
            ``perturbation``, an AnnData, or a list of these.
        regulators: the genes that may regulate, as names or a file. By default, all genes of a small panel; in a
            larger study the perturbed genes, the prior's sources and, given enough samples, the most variable genes.
        prior: edges that are believed beforehand, as a file or DataFrame of source, target and optional weight. It is
            tested on the data, its regulons are extended, and their activities are scored.
        gene_sets: a GMT file, or a table of sets and genes, whose activities are scored.
        binding: where regulators bind, as ``{gene: source}``. A source is a file or DataFrame of peaks, or a list of
            bound genes. With one perturbed gene, you may give the source alone. You may also give a folder with a file
            named after each gene.
        annotation: the genes' start sites, for peaks: a GTF, GFF3, BED or refGene file, or a table of ``gene``,
            ``chrom`` and ``tss``. Default: the ``gene_map``, if it has positions.
        gold: a gold standard, as a file or DataFrame. It only scores the result.
        classifier: in place of the shipped one, a module from ``EdgeFeatures`` to logits [genes, candidates], or the
            file of an ``EdgeClassifier``.
        config: a TOML or JSON file of options, or an earlier ``run.json``. Options that are given here win.
        out: a run folder, in which the fit is checkpointed and saved.
        force: replace a run that is in ``out``.
        resume: finish a run that was interrupted there.
        verbose: say on standard error what was read, and show a progress bar.
        callback: called as training goes on, with a dict of the ``stage`` ("response", "warm start" or "joint"), its
            ``step``, the ``loss``, its terms ``residual``, ``l1`` and ``l2``, and the number of ``edges``. If it
            returns true, that stage stops there. The warm start is reported once it has ended.
        preset: "default", or the paper's method with the constants of one of its studies: "paper", "paper-ecoli" or
            "paper-yeast".
        solver: how A is trained gene by gene: "adam", "exact", "alternating" or "basis-pursuit". Default: "adam".
        response: the response function h: "power", "hill", "saturating", "linear", the learned "spline", or your own
            module, a copy of which is trained. Default: "power".
        b: learn h's shape parameters for each "gene", learn one "shared" set, or keep them "fixed". Default: "gene".
        initial_b: where b starts, one positive number for each shape parameter.
        nonnegative: forbid repression. Default: False.
        rho: the strength of the ℓ1 penalty. Default: 0.3.
        gamma: the strength of the ℓ2 penalty. Default: 0.2.
        delta: for the paper's presets: an edge is ruled out if its target responds by less than this ratio.
        hard_mask: for basis pursuit: never use an edge that ``delta`` ruled out, even if no weights then fit. Default:
            False.
        steps: the most steps that Adam takes in a stage. Default: 2000.
        top: list at most this many edges. Default: 500000.
        fdr: list only the edges whose q-value is at most this.
        holdout: also fit without a fifth of the perturbations, and report how they are predicted. Default: False.
        device: "auto", "cpu", "cuda", "cuda:N" or "mps". Default: "auto".
        dtype: the precision of training, "float32" or "float64". Default: "float32".
        chunk: how many target genes are trained, and checkpointed, at a time.
        seed: fixes the held-out perturbations, and any randomness in your own response. Default: 0.
        threads: how many cores to use. By default, all that this process is allowed.
        design: a table of what was perturbed in each sample, or a DREAM5 chip-features file.
        column: the column that holds the perturbation labels.
        control: the label of the controls; separate several with commas.
        batch: the columns of batches, as a list or as "A,B"; "file" for one batch per file, "none" for a single one.
        context: the column of treatments, cell lines or tissues. A perturbation is tested within each.
        unit: the column of independent replicates, such as clones or animals. Rows of one unit, perturbation and
            context count once, and several perturbations of one unit are compared within it.
        covariate: one or more columns of categories or numbers, for which the effects are adjusted.
        time: the column of times. Without a column ``series``, each combination of perturbation and batch is one time
            course.
        label: the label of every sample in a file that has no labels, such as "stimulus".
        layer: which values to read: a layer or "raw", a modality, or a measure such as TPM.
        scale: what the values are: "counts", "linear", "log" or "logfc".
        mode: "knockout", "knockdown", "overexpression", "activation" or "inhibition", where no column or label says.
        genes_in: whether the table has its genes in "columns" or in "rows".
        assay: "bulk", or "single-cell" for cells, which are summed into pseudobulk samples.
        gene_map: a table or a GTF that gives the gene ids their symbols. Labels and lists may then use either.
        symbols: the column of gene names, in the data or the map, to use in place of the ids; "none" keeps the ids.
        keep: names to treat as genes although they look like something else.
        sheet: the sheet of a workbook that holds the expression values.
        encoding: the encoding of text files, such as cp1250 or shift_jis.
        decimal: "point" or "comma", where a number like 1,234 leaves the decimal mark open.
        **earlier_names: ``judge``, the earlier name of ``classifier``. Any other keyword is refused.

    Returns:
        A ``Result``, with the ranked ``edges``, the ``effects`` and a model that predicts. Its ``info["warnings"]`` are
        also raised as warnings.

    Raises:
        InputError: if an input or an option cannot be used. The message says what to change.

    Example:
        >>> result = rt.fit(study.expression, gold=study.gold, top=20)
        >>> list(result.edges.columns)
        ['source', 'target', 'weight', 'score', 'qvalue', 'probability', 'trained']
        >>> len(result.edges), result.info["accuracy"]["auroc"] > 0.5
        (20, True)
    """
    options = {name: value for name, value in locals().items() if name in OPTION_NAMES} | earlier_names
    custom_response = None if isinstance(response, str) else options.pop("response")
    input_options, settings = split_options(config, options)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one argument, not {callback!r}")
    if resume and out is None:
        raise InputError("resume needs the folder of the run, as out")

    with process_group(settings.device, settings.threads) as ranks, isolated(ranks.device, settings.seed):
        settings, show = settings_for_device(settings, ranks.device), verbose and ranks.rank == 0
        files = (*files_among(data, config), *named_files(input_options))
        if out is not None and not resume:  # before a large file is read
            ranks.on_rank_zero(lambda: refuse_taken(Path(out), RUN_FILES, files, force=force))

        # Read, and refuse what cannot work before anything is written.
        response = _load_response(custom_response, settings)
        own_classifier = input_options.pop("classifier", None)
        classifier = _load_classifier(own_classifier, settings)
        with showing_progress(show):
            inputs = read_inputs(data, settings, **input_options)
        files += inputs.data.files
        if show:
            print(inputs.summary, file=sys.stderr)
        inputs = _checked_against_method(inputs, classifier)
        info = provenance(inputs, settings, response, classifier)
        info["input"]["own_classifier"] = own_classifier is not None
        _require_same_plan(ranks, plan(info))
        require_memory(inputs.shape, settings, ranks)
        held_out = (
            choose_held_out(inputs.data, settings.seed, unmeasured=settings.preset == "default")
            if settings.holdout
            else []
        )

        # Fit and save, unless the folder already holds the finished run.
        disk = disk_needed(inputs.shape, settings)
        with _open_folder(out, ranks, plan(info), disk, files, force=force, resume=resume) as folder:
            run = ranks.on_rank_zero(lambda: _finished_run(folder, custom_response))
            if run is None:
                with closing(Progress(show, folder.log if folder else None)) as progress:
                    progress.start(planned_stages(settings))
                    method = partial(_run_method, inputs, response, classifier)
                    run = assemble_run(
                        method, inputs, held_out, info, Job(settings, ranks, progress, folder, callback=callback)
                    )
                    progress.begin(Stage.WRITING)
                    if folder:
                        with on_this_rank():
                            folder.publish(run)
            elif show:
                print(f"{out} was already finished.", file=sys.stderr)

    for warning in run.info["warnings"] if ranks.rank == 0 else ():
        warnings.warn(warning, stacklevel=2)
    return Result(run)._made_from(files)


def _load_response(custom: nn.Module | None, settings: Settings) -> nn.Module:
    """Return a checked copy of the user's response module, or else the one that the settings name."""
    return RESPONSES[str(settings.response)]() if custom is None else check_response(deepcopy(custom))


def _load_classifier(source: Any, settings: Settings) -> nn.Module | None:
    """Load the edge classifier that the settings ask for. The paper presets use none, and get None."""
    if settings.preset == "default":
        return load_classifier(source)
    if source is not None:
        raise InputError("--classifier needs the default preset; the paper's method ranks edges by their weight")
    return None


def _checked_against_method(inputs: Inputs, classifier: nn.Module | None) -> Inputs:
    """Refuse evidence that the paper's method cannot use, and warn if a classifier takes the prior unasked."""
    for flag, given in (("--prior", inputs.prior), ("--binding", inputs.binding)):
        if classifier is None and given is not None:
            raise InputError(f"{flag} needs the default preset; the paper's method has no place for it")
    if inputs.prior is None or hasattr(classifier, "reads_prior"):
        return inputs
    warning = (
        "your classifier gets the prior as a feature, and the fit does not test or weigh it; set its attribute "
        "reads_prior to False to have that done, or to True if it weighs the prior itself"
    )
    return replace(inputs, warnings=(*inputs.warnings, warning))


def _require_same_plan(ranks: ProcessGroup, local_plan: dict[str, Any]) -> None:
    """Refuse ranks that were given different inputs. Each trains some of the genes, so they would mix two networks."""
    ranks.gather(None, step=json.dumps(local_plan, sort_keys=True))


@contextmanager
def _open_folder(
    out: str | PathLike[str] | None, ranks: ProcessGroup, *arguments: Any, **options: Any
) -> Iterator[RunFolder | None]:
    """Lock the run folder on rank 0. Other ranks, and a fit without ``out``, get None; a refusal reaches them all."""
    folder = None
    with ExitStack() as stack:

        def lock() -> None:
            nonlocal folder
            if out is not None:
                folder = stack.enter_context(RunFolder(Path(out), *arguments, **options))

        ranks.on_rank_zero(lock)
        yield folder


def _finished_run(folder: RunFolder | None, custom_response: nn.Module | None) -> Run | None:
    """Read the run that ``resume`` found already complete, if it did."""
    return read_run(folder.path, deepcopy(custom_response)) if folder and folder.finished else None


def _run_method(
    inputs: Inputs, response: nn.Module, classifier: nn.Module | None, data: Dataset, job: Job
) -> MethodOutput:
    """Run the preset's method on ``data``, which may be a subset of the inputs', with a fresh copy of ``response``."""
    if classifier is None:
        return fit_paper(data, inputs.regulators, deepcopy(response), job)
    return fit_default(
        data, Known(inputs.regulators, inputs.prior, inputs.binding), deepcopy(response), classifier, job
    )
