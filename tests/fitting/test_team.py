"""The arithmetic of a team. test_ranks.py and tests/cli/test_torchrun.py run real ranks."""

import pytest
import torch

from rids_torch.fitting.team import Team


def member(rank, size):
    team = Team(torch.device("cpu"))
    team.rank, team.size = rank, size
    return team


@pytest.mark.parametrize("size", [2, 3, 7])
def test_each_item_is_done_by_one_rank_and_all_come_back_in_order(size):
    items, shares = list("abcde"), []
    for rank in range(size):
        team = member(rank, size)
        team.gather = lambda own: shares.append(own) or [items] * size
        team.map(str.upper, items)
    assert sorted(done for share in shares for done in share) == list("ABCDE")
    team.gather = lambda own: shares
    assert team.map(str.upper, items) == list("ABCDE")
