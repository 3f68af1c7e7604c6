"""The arithmetic of a team. test_ranks.py and tests/cli/test_torchrun.py run real ranks."""

import pytest
import torch

from rids_torch.fitting.team import Team


def member(rank, size):
    team = Team(torch.device("cpu"))
    team.rank, team.size = rank, size
    return team


@pytest.mark.parametrize("size", [2, 3, 7])
def test_the_number_of_ranks_does_not_round_a_sum(size):
    parts = list(torch.randn(5, 100, dtype=torch.float64, generator=torch.manual_seed(0)))
    shares = [[parts[chunk] for chunk in member(rank, size).own(5)] for rank in range(size)]
    team = member(0, size)
    team.gather = lambda own: shares
    assert torch.equal(team.total(shares[0], 5, 100), member(0, 1).total(parts, 5, 100))
