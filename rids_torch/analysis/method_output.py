"""The record that the default method and the paper's both return."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from rids_torch.analysis.model import FittedModel
from rids_torch.data.dataset import Dataset
from rids_torch.de.estimate import Effects
from rids_torch.features.time_courses import TimeSteps
from rids_torch.training.scaled_data import ScaledData


@dataclass(frozen=True)
class MethodOutput:
    """A fitted network and its ranked edges, before they are checked, scored or saved.

    Attributes:
        effects: the differential expression of each perturbation.
        scaled: the data as the network was fitted to them.
        edges: source and target as gene indices, weight, score, qvalue and probability; best first.
        tables: ``genes`` and ``history`` from ``train_per_gene``, and any others that the method makes.
        estimates: what was learned about the study as a whole, for ``run.json``.
        offsets: [steps of the ``courses``, genes], what its batch and any stimulus add to each gene's production.
        findings: those of the ``Ranking``, for ``run.json``.
        snapshots: from ``weight_snapshots``, at the steps of the table ``through``.
        expressed: [genes], false for those that took no part; None if all did.
        data: the samples of ``scaled``, where the method tells their contexts apart.
    """

    effects: Effects
    scaled: ScaledData
    model: FittedModel
    edges: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    estimates: dict[str, Any] = field(default_factory=dict)
    courses: TimeSteps | None = None
    offsets: Tensor | None = None
    findings: dict[str, Any] = field(default_factory=dict)
    snapshots: pd.DataFrame | None = None
    expressed: np.ndarray | None = None
    data: Dataset | None = None
