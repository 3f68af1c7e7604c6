"""What each of two ranks does for test_ranks.py. It leaves the outcomes in rank-N.json, in the current folder."""

import json
import os
import sys
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import anndata
import numpy as np
import pandas as pd
import torch.distributed as dist
from scipy import sparse

import rids_torch as rt
from rids_torch.errors import RankError
from rids_torch.io.formats.single_cell import arrays
from rids_torch.runtime import parallel
from rids_torch.runtime.distributed import process_group
from rids_torch.simulation.screens import random_screen

RANK = int(os.environ["RANK"])
STUDY = rt.simulate(8, 8, degree=2, noise=0.01, signed=True).expression


def fit(data=STUDY, **options):
    result = rt.fit(data, **{"steps": 10, "chunk": 4, "device": "cpu"} | options)
    return {"weights": result.edges["weight"].tolist(), "evidence": result.evidence.fillna(0).to_dict("list")}


def other_classifier():
    classifier = rt.EdgeClassifier.load()
    classifier.heads[-1].bias.data += RANK
    return fit(classifier=classifier)


def other_values():
    data = STUDY.copy()
    data.iloc[3, 1:] *= 1 + 0.1 * RANK
    return fit(data)


def screen():
    rng = np.random.default_rng(0)
    obs, blocks = (simulated := random_screen(rng, 6, 40, level=5)).cells(rng, 30, 2)
    return anndata.AnnData(sparse.vstack(list(blocks), "csr"), obs, pd.DataFrame(index=simulated.measured))


def other_cells():
    cells = screen()
    cells.X.data[0] += RANK
    with patch.object(arrays, "BLOCK_VALUES", 800):
        return fit(cells)


def other_labels():
    """The second rank has two cells' labels swapped, which changes no total and no group's size."""
    cells = screen()
    swapped = cells.obs.drop_duplicates("gene").index[:2]
    cells.obs.loc[swapped] = cells.obs.loc[swapped[::-1] if RANK else swapped].to_numpy()
    return fit(cells)


def shared_cells():
    """Return the effects of the ranks together, and of this one alone. The cells come in many blocks."""
    with patch.object(arrays, "BLOCK_VALUES", 800), patch.object(parallel, "_VALUES_A_TASK", 50):
        together = rt.fit(screen(), steps=2, device="cpu")
    return [table["pvalue"].tolist() for table in (together.effects, rt.differential_expression(screen()).effects)]


def used_on_one_rank():
    """Only the first rank has tested the study before the fit, and so holds what that left cached."""
    data = rt.read(screen())
    with patch.object(parallel, "_VALUES_A_TASK", 50):
        if RANK == 0:
            rt.differential_expression(data)
        return len(rt.fit(data, steps=2, device="cpu").edges)


def sparse_sums():
    """Return the pooled counts of mostly empty cells, from the ranks together and from this one alone."""
    cells = screen()
    cells.X.data[np.random.default_rng(0).random(cells.X.nnz) > 0.3] = 0
    cells.X.eliminate_zeros()
    with process_group("cpu"):
        together = rt.read(cells)
    return [[data.values.tolist(), data.variance.tolist()] for data in (together, rt.read(cells))]


def large_arrays():
    """The first rank sends one array that is large enough to travel apart from its pickle, and the second two."""
    with process_group("cpu") as ranks:
        by_rank = ranks.gather([np.arange(40_000 + number) * (RANK + 1) for number in range(RANK + 1)])
    return [[[len(array), int(array.sum())] for array in arrays] for arrays in by_rank]


def one_bad_task():
    def task(item):
        if item == 41:
            raise rt.InputError("item 41 is damaged")

    with process_group("cpu") as ranks:
        return list(ranks.results(task, range(50)))


def other_settings():
    return fit(steps=10 + RANK)


def taken_folder():
    """Only rank 0 looks at the folder, and only its folder is taken."""
    folder = Path(f"run-{RANK}")
    if RANK == 0:
        folder.mkdir()
        (folder / "edges.tsv").touch()
    return fit(out=folder)


def one_rank_leaves():
    with process_group("cpu") as ranks:
        ranks.gather(None)
        if RANK == 1:
            raise rt.InputError("this rank alone fails")
        return ranks.gather(None)


def repeated_groups():
    gathered = []
    for number in range(12):
        time.sleep(0.1 * (number % 2 == RANK))  # the ranks take turns to be late
        with process_group("cpu") as ranks:
            gathered.append(ranks.gather([number, RANK]))
    return gathered


def nothing_left_behind():
    return not dist.is_initialized() and sys.excepthook is EXCEPTHOOK


def callers_group():
    dist.init_process_group("gloo")
    outcome = fit()
    dist.barrier()  # the group is still the caller's to use
    dist.destroy_process_group()
    return outcome


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    EXCEPTHOOK = sys.excepthook
    outcomes = {}
    refusals = [
        other_values,
        other_settings,
        other_cells,
        other_labels,
        other_classifier,
        one_bad_task,
        taken_folder,
        one_rank_leaves,
    ]
    of_cells = [shared_cells, used_on_one_rank, sparse_sums]
    for scenario in [*refusals, repeated_groups, large_arrays, fit, *of_cells, nothing_left_behind, callers_group]:
        try:
            outcomes[scenario.__name__] = scenario()
        except (rt.InputError, RankError) as error:
            outcomes[scenario.__name__] = f"{type(error).__name__}: {error}"
    Path(f"rank-{RANK}.json").write_text(json.dumps(outcomes))
