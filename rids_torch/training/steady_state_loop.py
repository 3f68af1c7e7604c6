"""The loop of steady-state training, with its checkpoints and live curves."""

from __future__ import annotations

import pandas as pd
import torch

from rids_torch.runtime.job import Job
from rids_torch.runtime.progress import Stage
from rids_torch.training.problem import TERMS
from rids_torch.training.steady_state import SteadyStateTrainer

_LOG_EVERY, _CHECKPOINT_EVERY = 10, 40  # steps
SAVED_NAME = "through"  # of this training's checkpoint, table and TensorBoard tags, as they were released


def run_steady_state_training(trainer: SteadyStateTrainer, job: Job) -> pd.DataFrame:
    """Train to the last step, from a checkpoint if there is one, and return a row for each logged step.

    Every rank takes the same steps, and so ends with the same model.
    """
    job.progress.begin(Stage.STEADY_STATE_TRAINING, trainer.total_steps)
    history = []
    if checkpoint := job.load_checkpoint(SAVED_NAME):
        trainer.load_state_dict(checkpoint)
        history = checkpoint["history"].tolist()
    job.progress.advance(trainer.steps_taken)
    for step in range(trainer.steps_taken + 1, trainer.total_steps + 1):
        trainer.step()
        job.progress.advance()
        if step % _LOG_EVERY == 0 or step == trainer.total_steps:
            terms = trainer.terms()
            history.append([step, *terms.values()])
            if job.progress.log:
                job.progress.log(step, {f"{SAVED_NAME}/{term}": value for term, value in terms.items()})
        if job.checkpoints and step % _CHECKPOINT_EVERY == 0:
            checkpoint = trainer.state_dict() | {"history": torch.tensor(history, dtype=torch.float64)}
            job.save_checkpoint(SAVED_NAME, checkpoint)
    trainer.model.write_back()
    job.ranks.broadcast(list(trainer.model.network.state_dict().values()))  # GPUs of two ranks may round differently
    return pd.DataFrame(history, columns=["step", *TERMS], dtype=float)
