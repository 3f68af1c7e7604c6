"""Train what all target genes share, so that they can be trained independently afterwards."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.nn.custom_response import split_state
from rids_torch.runtime.job import MIN_CHUNK_SIZE, Job
from rids_torch.training.adam import solve_adam
from rids_torch.training.equations import Equations, Pilot
from rids_torch.training.problem import TERMS, Problem
from rids_torch.training.scaled_data import ScaledData

_PILOT_STEPS = 400  # a rule of thumb


def train_shared_parameters(
    equations: Equations,
    scaled: ScaledData,
    job: Job,
    set_penalties: Callable[[Problem], Problem] = lambda problem: problem,
    shrinkage: float = 0.0,
) -> Equations:
    """Train a shared b and the response's parameters in a pilot fit of the genes with the most signal.

    The response is frozen afterwards, and the equations record what it ``learned`` and how.
    ``set_penalties`` and ``shrinkage`` apply to the pilot fit.
    """
    response, settings, log_b = equations.response, job.settings, equations.log_b
    learned, history = [parameter for parameter in response.parameters() if parameter.requires_grad], []

    def record(step: int, terms: dict[str, float]) -> bool:
        history.append([step, *(terms[name] for name in TERMS)])
        return job.call_back("response", step, terms)

    if settings.b == "shared" or learned:
        genes = np.sort(np.argsort(-scaled.signal_to_noise)[:MIN_CHUNK_SIZE])
        pilot = set_penalties(equations.problem(genes, "fixed" if settings.b == "fixed" else "shared"))
        steps = min(_PILOT_STEPS, settings.steps)
        response.train()
        solve_adam(pilot, max_steps=steps, response_steps=steps, shrinkage=shrinkage, callback=record)
        log_b = pilot.network.log_b.detach()
    response.requires_grad_(False).eval()
    job.ranks.broadcast([log_b, *split_state(response)[0].values()])
    return replace(
        equations, log_b=log_b, pilot=Pilot(learned, pd.DataFrame(history, columns=["step", *TERMS], dtype=float))
    )
