import threading
from contextlib import nullcontext

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import rids_torch as rt
from rids_torch.runtime import threads
from rids_torch.training import per_gene, steady_state


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_the_number_of_threads_does_not_change_a_run(fit_small, monkeypatch):
    monkeypatch.setattr(steady_state, "_SPLIT_FROM", 0)
    monkeypatch.setattr(steady_state, "_MICRO_BATCH_ENTRIES", 50)
    one, three = (fit_small(threads=count) for count in (1, 3))
    assert one.edges.equals(three.edges) and torch.equal(one.network.A, three.network.A)
    assert one.network.A.count_nonzero() > 5


@pytest.mark.parametrize("fails", [False, True])
def test_libraries_get_one_thread_during_a_fit_and_the_callers_number_after_it(fit_small, monkeypatch, fails):
    seen, original, before = set(), per_gene._train_chunk, torch.get_num_threads()

    def watched(*arguments):
        seen.add((threading.current_thread().name[:4], torch.get_num_threads(), *set(blas_threads())))
        if fails:
            raise rt.InputError("on purpose")
        return original(*arguments)

    monkeypatch.setattr(per_gene, "_train_chunk", watched)
    torch.set_num_threads(3)
    try:
        with threadpool_limits(2, user_api="blas"):
            callers = blas_threads()
            with pytest.raises(rt.InputError) if fails else nullcontext():
                fit_small(threads=3)
            assert (torch.get_num_threads(), blas_threads()) == (3, callers)
    finally:
        torch.set_num_threads(before)
    assert seen == {("rids", 1, 1)}
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("rids")]


@pytest.mark.parametrize(("ranks", "allowed", "count"), [(1, 64, 8), (4, 64, 2), (16, 64, 1), (1, 3, 3)])
def test_ranks_share_the_cores_and_pytorchs_own_limit_holds(monkeypatch, ranks, allowed, count):
    monkeypatch.setattr(threads, "usable_cores", lambda: 8)
    monkeypatch.setattr(torch, "get_num_threads", lambda: allowed)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(ranks))
    assert threads.default_thread_count(torch.device("cpu")) == count
