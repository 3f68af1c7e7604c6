"""The front door."""

from __future__ import annotations

import json
import sys
import warnings
from contextlib import ExitStack, closing
from copy import deepcopy
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from rids_torch.analysis.check import check_steady_states
from rids_torch.analysis.holdout import choose_held_out, held_out_errors
from rids_torch.analysis.metrics import accuracy
from rids_torch.analysis.ranking import Recipe
from rids_torch.data.dataset import Dataset
from rids_torch.errors import InputError
from rids_torch.fitting.default import DefaultEstimator
from rids_torch.fitting.estimator import Estimator
from rids_torch.fitting.inputs import Inputs, read_inputs, sort_options
from rids_torch.fitting.paper import PaperEstimator
from rids_torch.fitting.progress import Progress
from rids_torch.fitting.record import findings, versions
from rids_torch.fitting.resources import disk_needed, require_memory
from rids_torch.fitting.team import Team, assemble
from rids_torch.fitting.training import train
from rids_torch.model.custom import checked
from rids_torch.model.response import RESPONSES
from rids_torch.output.board import LiveBoard
from rids_torch.output.folder import RunFolder
from rids_torch.output.run import FORMAT, Run, named, read_run
from rids_torch.result import Result
from rids_torch.settings import Settings
from rids_torch.version import __version__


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
        stack.enter_context(torch.random.fork_rng(devices=[team.device] if team.device.type == "cuda" else []))
        torch.manual_seed(settings.seed)
        module = RESPONSES[str(settings.response)]() if custom is None else checked(deepcopy(custom))
        inputs = read_inputs(data, **reading)
        progress = Progress(show=verbose and team.rank == 0)
        if progress.show:
            print(inputs.summary, file=sys.stderr)
        require_memory(inputs.shape, settings, team)
        recorded = asdict(settings) | ({} if custom is None else {"response": f"custom:{type(custom).__name__}"})
        held_out = choose_held_out(inputs.data, settings.seed) if settings.holdout else []
        estimator = build(inputs, inputs.data, module, settings, team)
        info = {"format": FORMAT, "versions": versions(), "settings": recorded}
        info["input"] = {"digest": inputs.digest(), "summary": inputs.summary}

        folder: RunFolder | None = None

        def claim() -> Run | None:
            nonlocal folder
            same = {name: value for name, value in recorded.items() if name != "device"}
            plan = {"settings": same, "input": {"digest": inputs.digest()}, "versions": {"rids-torch": __version__}}
            needed = disk_needed(inputs.shape, settings)
            folder = stack.enter_context(closing(RunFolder(Path(out or ""), plan, needed, force=force, resume=resume)))
            if folder.finished:
                return read_run(folder.path, deepcopy(custom))
            progress.log = stack.enter_context(closing(LiveBoard(folder.checkpoints / "live"))).log
            return None

        run = team.lead(claim) if out is not None else None
        if run is None:
            trained = train(estimator, progress, folder)
            tables = {"genes": trained.genes, "history": trained.history}
            tables["steady_states"] = check_steady_states(trained.model, estimator.frame)
            if held_out:
                rest = inputs.data.select(np.array([condition not in held_out for condition in inputs.data.conditions]))
                second = train(build(inputs, rest, module, replace(settings, top=1), team), progress, folder, "holdout")
                tables["holdout"] = held_out_errors(second.model, inputs.data, held_out)
            edges, scored = named(trained.edges, trained.model.genes), None
            if inputs.gold is not None:
                scored = accuracy(edges, inputs.gold, strict=False)
                tables["accuracy"] = scored.curves()
            info |= {"accuracy": scored and scored.summary()} | findings(trained, tables)
            run = Run(trained.model, edges, json.loads(json.dumps(info)), tables)
            if folder:
                folder.publish(run)
    for warning in run.info["warnings"] if team.rank == 0 else ():
        warnings.warn(warning, stacklevel=2)
    return Result(run)


def build(
    inputs: Inputs, data: Dataset, response: nn.Module, settings: Settings, team: Team, recipe: Recipe | None = None
) -> Estimator:
    """The preset's estimator, on ``data`` and a copy of ``response``."""
    if settings.preset == "default":
        return DefaultEstimator(
            data, inputs.regulators, deepcopy(response), settings, team, inputs.prior, recipe or Recipe()
        )
    if inputs.prior is not None:
        raise InputError("--prior needs the default preset; the paper's method has no place for it")
    return PaperEstimator(data, inputs.regulators, deepcopy(response), settings, team)
