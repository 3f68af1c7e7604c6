"""tests/cli/test_torchrun.py runs real ranks."""

import pytest
import torch
import torch.distributed as dist

from rids_torch.errors import InputError, RankError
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


def test_the_leaders_refusal_reaches_the_other_ranks():
    team = member(1, 2)
    team.gather = lambda own: [InputError("the folder is taken"), own]
    with pytest.raises(InputError, match="taken"):
        team.lead(lambda: pytest.fail("only the first rank runs the task"))


def test_a_lost_rank_is_a_clear_error(monkeypatch):
    def lost(*arguments):
        raise RuntimeError("Connection closed by peer")

    monkeypatch.setattr(dist, "all_gather_object", lost)
    with pytest.raises(RankError, match=r"rank 1 lost touch.*--resume"):
        member(1, 2).gather(None)


def test_ranks_that_were_given_different_studies_stop(fit_small, monkeypatch):
    monkeypatch.setattr(Team, "gather", lambda team, own: [own, "another"])
    with pytest.raises(InputError, match="different data or settings"):
        fit_small()
