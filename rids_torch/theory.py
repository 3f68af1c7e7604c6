"""The recovery theory of the RIDS paper, under its public name. ``rids_torch.paper.theory`` implements it."""

from rids_torch.paper.theory import Effect as Effect
from rids_torch.paper.theory import Strengths as Strengths
from rids_torch.paper.theory import experiments_needed, perturbation_effect, recovery_condition, strengths

__all__ = ["experiments_needed", "perturbation_effect", "recovery_condition", "strengths"]
