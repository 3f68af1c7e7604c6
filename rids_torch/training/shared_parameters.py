"""Train what all target genes share, so that they can be trained independently afterwards."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rids_torch.runtime.job import MIN_CHUNK_SIZE, Job
from rids_torch.training.adam import solve_adam
from rids_torch.training.equations import Equations
from rids_torch.training.problem import Problem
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

    The response is frozen afterwards. ``set_penalties`` and ``shrinkage`` apply to the pilot fit.
    """
    response, settings, log_b = equations.response, job.settings, equations.log_b
    if settings.b == "shared" or any(parameter.requires_grad for parameter in response.parameters()):
        genes = np.sort(np.argsort(-scaled.signal_to_noise)[:MIN_CHUNK_SIZE])
        pilot = set_penalties(equations.problem(genes, "fixed" if settings.b == "fixed" else "shared"))
        steps = min(_PILOT_STEPS, settings.steps)
        response.train()
        solve_adam(pilot, max_steps=steps, response_steps=steps, shrinkage=shrinkage)
        log_b = pilot.network.log_b.detach()
    response.requires_grad_(False).eval()
    job.ranks.broadcast([log_b, *response.state_dict().values()])
    return replace(equations, log_b=log_b)
