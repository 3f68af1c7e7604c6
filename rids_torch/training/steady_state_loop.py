"""The loop of steady-state training, with its checkpoints and live curves."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from rids_torch.nn.custom_response import split_state
from rids_torch.runtime.job import Job
from rids_torch.runtime.progress import Stage
from rids_torch.training.problem import TERMS
from rids_torch.training.steady_state import WINDOW, SteadyStateTrainer

_CHECKPOINT_EVERY = 2 * WINDOW
_USUAL_STEPS = 48  # which the progress bar expects
SAVED_NAME = "through"  # of this training's checkpoint, table and TensorBoard tags, as they were released


class JointTraining(NamedTuple):
    """The record of steady-state training.

    Attributes:
        history: a row for the start, for each window and for the end: the step, the loss's terms, and whether the
            training had ``converged`` or was ``stopped`` by the user's callback.
        weights: [rows of that, edges], the unmasked entries of A at those steps.
    """

    history: pd.DataFrame
    weights: Tensor


def run_steady_state_training(trainer: SteadyStateTrainer, job: Job) -> JointTraining:
    """Train to the end, from a checkpoint if there is one. Every rank takes the same steps."""
    job.progress.begin(Stage.STEADY_STATE_TRAINING, min(trainer.total_steps, _USUAL_STEPS))
    history, weights = [[0, *trainer.terms().values()]], [trainer.model.a.detach().cpu().clone()]
    if checkpoint := job.load_checkpoint(SAVED_NAME):
        trainer.load_state_dict(checkpoint)
        history, weights = checkpoint["history"].tolist(), list(checkpoint["weights"])
    job.progress.advance(trainer.steps_taken)
    stopped = False
    while trainer.steps_taken < trainer.total_steps and not stopped:
        trainer.step()
        job.progress.advance()
        step = trainer.steps_taken
        stopped = job.callback is not None and job.call_back("joint", step, trainer.terms())
        if step % WINDOW == 0 or step == trainer.total_steps or stopped:
            terms = trainer.terms()
            history.append([step, *terms.values()])
            weights.append(trainer.model.a.detach().cpu().clone())
            if job.progress.log:
                job.progress.log(step, {f"{SAVED_NAME}/{term}": value for term, value in terms.items()})
        if job.checkpoints and step % _CHECKPOINT_EVERY == 0:
            so_far = {"history": torch.tensor(history, dtype=torch.float64), "weights": torch.stack(weights)}
            job.save_checkpoint(SAVED_NAME, trainer.state_dict() | so_far)
    trainer.model.write_back()
    job.ranks.broadcast(list(split_state(trainer.model.network)[0].values()))  # two GPUs may round differently
    table = pd.DataFrame(history, columns=["step", *TERMS], dtype=float)
    last = table.index == len(table) - 1
    ending = {"converged": last & (trainer.converged and not stopped), "stopped": last & stopped}
    return JointTraining(table.assign(**ending), torch.stack(weights))
