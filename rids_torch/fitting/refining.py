"""Run the training through the steady state: on the first rank, with checkpoints and live curves."""

from __future__ import annotations

import pandas as pd
import torch

from rids_torch.fitting.job import Job, Part
from rids_torch.solvers.through import TERMS, Through

_LOOK, _CHECKPOINT = 10, 40  # steps


def refine(through: Through, job: Job) -> pd.DataFrame:
    """Every rank ends with the same model. Gives a row for each look at the training.

    The stage ties all genes together, so it is not shared out; it is short, since it works on few edges.
    """
    job.progress.stage("training through the steady state", through.total)
    state = job.team.lead(lambda: _train(through, job))
    through.restore(state)
    through.model.write_back()
    return pd.DataFrame(state["history"].numpy(), columns=["step", *TERMS])


def _train(through: Through, job: Job) -> Part:
    name, history = f"{job.name}-through", []
    if kept := job.store and job.store.load(name):
        through.restore(kept)
        history = kept["history"].tolist()

    def state() -> Part:
        return through.state() | {"history": torch.tensor(history, dtype=torch.float64).view(-1, 1 + len(TERMS))}

    job.progress.advance(through.done)
    while through.done < through.total:
        through.step()
        job.progress.advance()
        if through.done % _LOOK == 0 or through.done == through.total:
            terms = through.terms()
            history.append([through.done, *terms.values()])
            if job.progress.log:
                job.progress.log(through.done, {f"through/{term}": value for term, value in terms.items()})
        if job.store and through.done % _CHECKPOINT == 0:
            job.store.save(name, state())
    return state()
