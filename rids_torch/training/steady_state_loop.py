"""Run the training through the steady state, with checkpoints and live curves."""

from __future__ import annotations

import pandas as pd
import torch

from rids_torch.runtime.job import Job
from rids_torch.training.steady_state import TERMS, SteadyStateTrainer

_LOOK, _CHECKPOINT = 10, 40  # steps


def run_steady_state_training(through: SteadyStateTrainer, job: Job) -> pd.DataFrame:
    """Every rank takes the same steps, and so ends with the same model. Gives a row for each look at the training."""
    job.progress.stage("training through the steady state", through.total)
    name, history = f"{job.name}-through", []
    if kept := job.ranks.on_rank_zero(lambda: job.store.load(name) if job.store else None):
        through.restore(kept)
        history = kept["history"].tolist()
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
            job.store.save(name, through.state() | {"history": torch.tensor(history, dtype=torch.float64)})
    through.model.write_back()
    job.ranks.broadcast(list(through.model.network.state_dict().values()))  # GPUs of two ranks may round differently
    return pd.DataFrame(history, columns=["step", *TERMS], dtype=float)
