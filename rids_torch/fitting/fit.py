"""The front door."""

from __future__ import annotations

import json
import sys
import warnings
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from rids_torch.analysis.check import check_steady_states
from rids_torch.analysis.holdout import choose_held_out, held_out_errors
from rids_torch.analysis.metrics import accuracy
from rids_torch.errors import InputError
from rids_torch.fitting.default import DefaultEstimator
from rids_torch.fitting.estimator import Estimator
from rids_torch.fitting.inputs import Inputs, read_inputs, sort_options
from rids_torch.fitting.paper import PaperEstimator
from rids_torch.fitting.progress import Progress
from rids_torch.fitting.record import findings, plan, provenance
from rids_torch.fitting.resources import disk_needed, require_memory
from rids_torch.fitting.team import Team, assemble, suit
from rids_torch.fitting.training import Trained, train
from rids_torch.judge.score import Recipe
from rids_torch.model.custom import checked
from rids_torch.model.response import RESPONSES
from rids_torch.output.folder import RunFolder, refuse_taken
from rids_torch.output.run import Run, named, read_run
from rids_torch.result import Result
from rids_torch.settings import Settings
from rids_torch.study.dataset import Dataset


def fit(
    data: Any,
    *,
    regulators: Any = None,
    prior: Any = None,
    gold: Any = None,
    response: str | nn.Module | None = None,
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
        regulators: the genes that may regulate, as names or a file. Default: all.
        prior: edges that are believed beforehand, as a file or DataFrame of source, target and optional weight.
        gold: a gold standard, which only scores the result.
        response: the name of a response function, or a module of your own, a copy of which is trained.
        config: a TOML or JSON file of options. Those given here win.
        out: a run folder, to be checkpointed to and saved in.
        force: replace a run that is in ``out``.
        resume: finish a run that was interrupted there.
        verbose: say on standard error what was read, and show progress bars.
        options: the other flags of ``rids fit``, such as ``preset``, ``fdr`` and ``device``, and those of ``read``.
    """
    custom = None if response is None or isinstance(response, str) else response
    lists = {"regulators": regulators, "prior": prior, "gold": gold}
    reading, settings = sort_options(config, options | lists | {"response": response if custom is None else None})
    if resume and out is None:
        raise InputError("resume needs the folder of the run, as out")
    with assemble(settings.device) as team, ExitStack() as stack:
        settings = suit(settings, team.device)
        if out is not None and not (force or resume):
            team.lead(lambda: refuse_taken(Path(out)))  # before a large file is read
        stack.enter_context(torch.random.fork_rng(devices=[team.device] if team.device.type == "cuda" else []))
        torch.manual_seed(settings.seed)
        module = RESPONSES[str(settings.response)]() if custom is None else checked(deepcopy(custom))
        inputs = read_inputs(data, **reading)
        progress = Progress(show=verbose and team.rank == 0)
        if progress.show:
            print(inputs.summary, file=sys.stderr)
        require_memory(inputs.shape, settings, team)
        held_out = choose_held_out(inputs.data, settings.seed) if settings.holdout else []
        estimator, info = _build(inputs, inputs.data, module, settings, team), provenance(inputs, settings, module)
        if len(set(team.gather(json.dumps([inputs.shape, plan(info)["settings"]])))) > 1:
            raise InputError("the ranks were given different data or settings; give each the same files and flags")
        folder: RunFolder | None = None

        def claim(path: Path) -> Run | None:
            nonlocal folder
            folder = RunFolder(path, plan(info), disk_needed(inputs.shape, settings), force=force, resume=resume)
            stack.callback(folder.close)
            progress.log = folder.log
            return read_run(path, deepcopy(custom)) if folder.finished else None

        run = None if out is None else team.lead(lambda: claim(Path(out)))
        if run is None:
            trained = train(estimator, progress, folder)
            tables = {"genes": trained.genes, "history": trained.history}
            tables["steady_states"] = check_steady_states(trained.model, estimator.frame)
            if held_out:
                rest = inputs.data.select(np.array([condition not in held_out for condition in inputs.data.conditions]))
                second = train(
                    _build(inputs, rest, module, replace(settings, top=1), team), progress, folder, "holdout"
                )
                tables["holdout"] = held_out_errors(second.model, inputs.data, held_out)
            run = _conclude(trained, tables, info, inputs.gold)
            if folder:
                folder.publish(run)
        elif progress.show:
            print(f"{out} was already finished.", file=sys.stderr)
    for warning in run.info["warnings"] if team.rank == 0 else ():
        warnings.warn(warning, stacklevel=2)
    return Result(run)


def _conclude(trained: Trained, tables: dict[str, pd.DataFrame], info: dict, gold: pd.DataFrame | None) -> Run:
    edges, scores = named(trained.edges, trained.model.genes), None
    if gold is not None:
        scored = accuracy(edges, gold, strict=False)
        scores, tables = scored.summary(), tables | {"accuracy": scored.curves()}
    info = json.loads(json.dumps(info | {"accuracy": scores} | findings(trained, tables)))  # as it will be read back
    return Run(trained.model, edges, info, tables)


def _build(inputs: Inputs, data: Dataset, response: nn.Module, settings: Settings, team: Team) -> Estimator:
    """The preset's estimator, on ``data`` and a copy of ``response``."""
    if settings.preset == "default":
        return DefaultEstimator(data, inputs.regulators, deepcopy(response), settings, team, inputs.prior, Recipe())
    if inputs.prior is not None:
        raise InputError("--prior needs the default preset; the paper's method has no place for it")
    return PaperEstimator(data, inputs.regulators, deepcopy(response), settings, team)
