"""The front door."""

from __future__ import annotations

import json
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from rids_torch.analysis.findings import findings, study_warnings
from rids_torch.analysis.holdout import choose_held_out, held_out_errors
from rids_torch.analysis.metrics import accuracy
from rids_torch.analysis.steady_state_check import check_steady_states
from rids_torch.analysis.trajectories import check_time_courses
from rids_torch.classifier.inference import load_classifier
from rids_torch.data.dataset import Condition, Dataset
from rids_torch.de.estimate import Effects, estimate_effects
from rids_torch.de.tables import effect_tables
from rids_torch.errors import InputError
from rids_torch.fitting.inputs import Inputs, read_inputs, split_options
from rids_torch.fitting.provenance import plan, provenance
from rids_torch.fitting.resources import disk_needed, require_memory
from rids_torch.nn.custom_response import check_response
from rids_torch.nn.response import RESPONSES
from rids_torch.output.folder import RunFolder, refuse_taken
from rids_torch.output.run import Run, read_run, with_gene_names
from rids_torch.paper.method import fit_paper
from rids_torch.pipeline import fit_default
from rids_torch.result import Result
from rids_torch.runtime.distributed import ProcessGroup, process_group, settings_for_device
from rids_torch.runtime.job import Job, isolated
from rids_torch.runtime.progress import STAGES, Progress
from rids_torch.settings import Settings
from rids_torch.training.steps import Trained

Method = Callable[[Dataset, Effects, Job], Trained]


def fit(
    data: Any,
    *,
    regulators: Any = None,
    prior: Any = None,
    gold: Any = None,
    response: str | nn.Module | None = None,
    classifier: nn.Module | str | PathLike[str] | None = None,
    config: str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
    force: bool = False,
    resume: bool = False,
    verbose: bool = False,
    **options: Any,
) -> Result:
    """Infer a network. Under ``torch.distributed`` every rank calls this, and every rank gets the result.

    Args:
        data: what ``read`` gives, or anything that it takes.
        regulators: the genes that may regulate, as names or a file. Default: as many as the data can speak for.
        prior: edges that are believed beforehand, as a file or DataFrame of source, target and optional weight.
        gold: a gold standard, which only scores the result.
        response: the name of a response function, or a module of your own, a copy of which is trained.
        judge: in place of the shipped one, a module from evidence to log odds, or the file of an ``rt.EdgeClassifier``.
        config: a TOML or JSON file of options. Those given here win.
        out: a run folder, to be checkpointed to and saved in.
        force: replace a run that is in ``out``.
        resume: finish a run that was interrupted there.
        verbose: say on standard error what was read, and show progress bars.
        options: the other flags of ``rids fit``, such as ``preset``, ``fdr`` and ``device``, and those of ``read``.
    """
    custom = None if response is None or isinstance(response, str) else response
    lists = {"regulators": regulators, "prior": prior, "gold": gold, "classifier": classifier}
    reading, settings = split_options(config, options | lists | {"response": response if custom is None else None})
    if resume and out is None:
        raise InputError("resume needs the folder of the run, as out")
    with ExitStack() as stack:
        ranks = stack.enter_context(process_group(settings.device, settings.threads))
        stack.enter_context(isolated(ranks.device, settings.seed))
        settings = settings_for_device(settings, ranks.device)
        if out is not None and not (force or resume):
            ranks.on_rank_zero(lambda: refuse_taken(Path(out)))  # before a large file is read
        module = RESPONSES[str(settings.response)]() if custom is None else check_response(deepcopy(custom))
        chosen_judge = _judge(reading.pop("classifier", None), settings)
        inputs = read_inputs(data, settings, **reading)
        progress = Progress(show=verbose and ranks.rank == 0)
        if progress.show:
            print(inputs.summary, file=sys.stderr)
        if settings.preset != "default" and inputs.prior is not None:
            raise InputError("--prior needs the default preset; the paper's method has no place for it")
        info = provenance(inputs, settings, module, chosen_judge)
        _require_one_plan(ranks, plan(info))
        require_memory(inputs.shape, settings, ranks)
        held_out = choose_held_out(inputs.data, settings.seed) if settings.holdout else []
        folder: RunFolder | None = None

        def claim(path: Path) -> Run | None:
            nonlocal folder
            folder = RunFolder(path, plan(info), disk_needed(inputs.shape, settings), force=force, resume=resume)
            stack.callback(folder.close)
            progress.log = folder.log
            return read_run(path, deepcopy(custom)) if folder.finished else None

        run = None if out is None else ranks.on_rank_zero(lambda: claim(Path(out)))
        if run is None:
            progress.start(_stages(settings))
            stack.callback(progress.close)
            method = partial(_method, inputs, module, chosen_judge)
            run = _run(inputs, method, held_out, Job(settings, ranks, progress, folder), info)
            progress.stage("writing")
            if folder:
                folder.publish(run)
        elif progress.show:
            print(f"{out} was already finished.", file=sys.stderr)
    for warning in run.info["warnings"] if ranks.rank == 0 else ():
        warnings.warn(warning, stacklevel=2)
    return Result(run)


def _judge(given: Any, settings: Settings) -> nn.Module | None:
    """The paper's method has none."""
    if settings.preset == "default":
        return load_classifier(given)
    if given is not None:
        raise InputError("--classifier needs the default preset; the paper's method ranks edges by their weight")
    return None


def _stages(settings: Settings) -> list[str]:
    first, *method, checking, writing = STAGES
    if settings.preset != "default":
        method = ["training gene by gene"]
    return [first, *method * (1 + settings.holdout), checking, writing]


def _require_one_plan(ranks: ProcessGroup, own: dict[str, Any]) -> None:
    """Each rank trains some of the genes, so ranks that disagree would give a mixed network."""
    plans = ranks.gather(json.dumps(own, sort_keys=True))
    if others := [rank for rank, other in enumerate(plans) if other != plans[0]]:
        raise InputError(
            f"rank {others[0]} was given different data or settings than rank 0; give each the same files and flags"
        )


def _run(inputs: Inputs, method: Method, held_out: list[Condition], job: Job, info: dict[str, Any]) -> Run:
    """Test the effects, train, check, and score."""
    job.progress.stage("testing the effects")
    effects = estimate_effects(inputs.data)
    shown, tables = effect_tables(inputs.data, effects, job.settings.top)
    trained = method(inputs.data, effects, job)
    job.progress.stage("checking")
    model, edges = trained.model, with_gene_names(trained.edges, trained.model.genes)
    if job.settings.fdr is not None:
        edges = edges[edges["qvalue"] <= job.settings.fdr]
    tables |= trained.tables | {"steady_states": check_steady_states(model, trained.scaled)}
    courses = None
    if trained.courses is not None and trained.offsets is not None:
        courses, tables["courses"] = check_time_courses(model, trained.courses, trained.offsets)
    if "evidence" in tables:
        tables["evidence"] = tables["evidence"][: len(edges)]
    if held_out:
        rest = inputs.data.select(np.array([condition not in held_out for condition in inputs.data.conditions]))
        second_job = replace(job, settings=replace(job.settings, top=1), name="holdout")
        second = method(rest, estimate_effects(rest), second_job)
        tables["holdout"] = held_out_errors(second.model, inputs.data, held_out)
    scores = None
    if inputs.gold is not None:
        scored = accuracy(edges, inputs.gold, strict=False)
        scores, tables["accuracy"] = scored.summary(), scored.curves()
    info = info | shown | {"accuracy": scores, "estimates": trained.estimates} | findings(model, edges, tables, courses)
    info["warnings"] = [*study_warnings(info), *info["warnings"]]
    return Run(model, edges, json.loads(json.dumps(info)), tables)  # the record as it will be read back


def _method(
    inputs: Inputs, response: nn.Module, judge: nn.Module | None, data: Dataset, effects: Effects, job: Job
) -> Trained:
    """The preset's method, on ``data`` and a copy of ``response``."""
    if judge is not None:
        return fit_default(data, effects, inputs.regulators, inputs.prior, deepcopy(response), judge, job)
    return fit_paper(data, inputs.regulators, deepcopy(response), job)
