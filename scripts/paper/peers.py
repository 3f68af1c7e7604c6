"""Score GENIE3 and TIGRESS on the synthetic study."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import sklearn
from common.peers import genie3
from common.tables import save

from paper.tigress import tigress
from paper.trials import GENES, auroc, sweep
from rids_torch.io.read import read
from rids_torch.simulation.simulate import Simulation


def run(out: Path, counts: tuple[int, ...], trials: int, n_targets: int) -> None:
    """Score both on ``n_targets`` genes. They fit one target at a time, so a sample costs them no accuracy."""

    def score(study: Simulation, _: float, seed: int) -> Iterator[dict[str, object]]:
        data, targets = read(study.expression), np.random.default_rng([seed, 1]).permutation(GENES)[:n_targets]
        with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
            yield {"method": "GENIE3", "AUROC": auroc(genie3(data, targets=list(targets), jobs=1), study, targets)}
            yield {"method": "TIGRESS", "AUROC": auroc(tigress(data.values, list(targets)), study, targets)}

    save(sweep(score, counts, trials), out / "peers.tsv")
