"""The arithmetic of a team. test_ranks.py and tests/cli/test_torchrun.py run real ranks."""

import pytest
import torch

from rids_torch.runtime.distributed import ProcessGroup


def member(rank, size):
    ranks = ProcessGroup(torch.device("cpu"))
    ranks.rank, ranks.size = rank, size
    return ranks


@pytest.mark.parametrize("size", [2, 3, 7])
def test_each_item_is_done_by_one_rank_and_all_come_back_in_order(size):
    items, shares = list("abcde"), []
    for rank in range(size):
        ranks = member(rank, size)
        ranks.gather = lambda own: shares.append(own) or [items] * size
        ranks.map(str.upper, items)
    assert sorted(done for share in shares for done in share) == list("ABCDE")
    ranks.gather = lambda own: shares
    assert ranks.map(str.upper, items) == list("ABCDE")
