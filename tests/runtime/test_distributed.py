"""How a process group divides its work. test_ranks.py and tests/cli/test_torchrun.py run real ranks."""

import pytest
import torch

from rids_torch.runtime.distributed import ProcessGroup


def simulated_rank(rank, size):
    ranks = ProcessGroup(torch.device("cpu"))
    ranks.rank, ranks.size = rank, size
    return ranks


@pytest.mark.parametrize("size", [2, 3, 7])
def test_each_item_is_done_by_one_rank_and_all_come_back_in_order(size):
    items, by_rank = list("abcde"), []
    for rank in range(size):
        ranks = simulated_rank(rank, size)
        ranks.gather = lambda local, step: by_rank.append(local) or [items] * size
        list(ranks.results(str.upper, items))
    assert sorted(item for local in by_rank for item in local) == list("ABCDE")
    ranks.gather = lambda local, step: by_rank
    assert list(ranks.results(str.upper, items)) == list("ABCDE")
