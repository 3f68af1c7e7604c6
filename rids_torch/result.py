"""What a fit gives."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from rids_torch.analysis.expected_gain import suggest_by_gain
from rids_torch.analysis.holdout import holdout_warnings
from rids_torch.analysis.intervals import intervals
from rids_torch.analysis.prediction import predict
from rids_torch.analysis.suggestion import suggest
from rids_torch.analysis.tensors import StudyTensors, scale_study, study_tensors, to_table
from rids_torch.analysis.trajectories import predict_time_courses, read_times
from rids_torch.errors import InputError
from rids_torch.io.read import read
from rids_torch.nn.network import Network
from rids_torch.nn.sparse_network import SparseNetwork
from rids_torch.output import export
from rids_torch.output.folder import RunFolder
from rids_torch.output.revision import fingerprint, unwrap_response, with_new_network
from rids_torch.output.run import Run, read_run
from rids_torch.training.scaled_data import ScaledData

if TYPE_CHECKING:
    import networkx as nx


class Result:
    """A fitted network, from ``fit`` or ``load``."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._fingerprint = fingerprint(run.model.network)

    def __repr__(self) -> str:
        return f"<Result: {len(self.genes):,} genes, {len(self.edges):,} ranked edges>"

    @property
    def edges(self) -> pd.DataFrame:
        """Best first: ``source`` regulates ``target``, with a signed ``weight``, ``score``, ``qvalue`` and
        ``probability``."""
        return self._run.edges

    @property
    def effects(self) -> pd.DataFrame:
        """What each perturbation did to each gene: perturbation, mode, gene, log2fc, se, pvalue, qvalue."""
        return self._table("effects")

    @property
    def perturbations(self) -> pd.DataFrame:
        """A row for each: its samples or cells, its target's mRNA that is ``left``, the genes responding, a flag."""
        return self._table("perturbations")

    @property
    def evidence(self) -> pd.DataFrame:
        """Why each of ``edges`` was listed, row for row.

        ``response`` is how the target followed the regulator's perturbation, and NaN where there was none.
        ``regression`` is how it follows the regulator given all others. Both are in standard errors, and positive for
        activation. ``between`` is the likeliest gene through which the regulator might act instead, or "", and
        ``between_probability`` the chance of both steps of that detour.
        """
        if "evidence" not in self._run.tables:
            raise InputError("only a fit with the default preset keeps its evidence, and not in earlier versions")
        reasons, names = self._run.tables["evidence"], np.array([*self.genes, ""], dtype=object)
        return self.edges[["source", "target", "probability"]].join(reasons.assign(between=names[reasons["between"]]))

    def _table(self, name: str) -> pd.DataFrame:
        if name not in self._run.tables:
            raise InputError("this run has no effects, since an earlier version fitted it; fit it again to get them")
        return self._run.tables[name]

    @property
    def genes(self) -> tuple[str, ...]:
        """The network's genes: the measured ones, then those that were perturbed but not measured."""
        return self._run.model.genes

    @property
    def network(self) -> Network:
        """The trained module. It works on scaled levels, which ``tensors`` and ``to_table`` convert.

        A fit keeps A sparse. It is spread to [genes, regulators] when this is first asked for, and stays so.
        """
        model = self._run.model
        if isinstance(model.network, SparseNetwork):
            with torch.inference_mode(False), torch.device("cpu"):
                self._run = replace(self._run, model=replace(model, network=model.network.dense()))
            self._fingerprint = fingerprint(self._run.model.network)
        return self._run.model.network

    @property
    def response(self) -> nn.Module:
        """The trained response function itself, without the wrappers that ``network`` calls it through."""
        return unwrap_response(self.network.response)

    @property
    def info(self) -> dict[str, Any]:
        """The contents of ``run.json``: settings, convergence, checks and warnings."""
        return self._run.info

    @property
    def steady_states(self) -> pd.DataFrame:
        """How the learned system fares under each training condition: residual, distance, settled, diverged."""
        return self._run.tables["steady_states"]

    def predict(
        self, perturbations: str | Iterable[str], *, times: str | float | Iterable[str | float] | None = None
    ) -> pd.DataFrame:
        """The steady state under each label, such as ``G1+G7`` or ``G1=0.2x``, in the input's units.

        ``attrs["settled"]`` flags each row. One that did not settle raises a warning, and is NaN if it diverged.

        With ``times``, such as ``[0, 10, 20]`` or ``"30min,2h"``, there is a row for each label and time since the
        control was perturbed, and ``attrs["diverged"]`` flags the rows. That takes a fit with time courses.
        """
        labels = self._labels(perturbations)
        if times is not None:
            in_minutes = "converted to minutes" in self.info["input"]["summary"]
            table = predict_time_courses(self._run.model, labels, read_times(times, in_minutes=in_minutes))
            if lost := dict.fromkeys(label for label, _ in table.index[table.attrs["diverged"]]):
                warnings.warn(f"the system diverged under {', '.join(lost)}; those rows are NaN", stacklevel=2)
            return table
        table = predict(self._run.model, labels)
        _warn_of_restless(labels, table)
        return table

    def predict_intervals(self, perturbations: str | Iterable[str], level: float = 0.9) -> pd.DataFrame:
        """A row for each label and gene: perturbation, gene, predicted, low, high.

        The interval is meant to hold the gene's true steady level with the chance ``level``. One measurement of that
        level has its own noise on top.
        """
        labels = self._labels(perturbations)
        table = intervals(self._run.model, labels, level)
        _warn_of_restless(labels, table)
        return table

    def _labels(self, perturbations: str | Iterable[str]) -> list[str]:
        """Warns where the fit's own hold-out check speaks against predictions of their kind."""
        labels = [perturbations] if isinstance(perturbations, str) else list(perturbations)
        if not labels:
            raise InputError("name one or more perturbations, such as 'G1+G7'")
        for caution in holdout_warnings(self._run.model, self.info["holdout"], labels):
            warnings.warn(caution, stacklevel=3)
        return labels

    def suggest(self, n: int = 10) -> pd.DataFrame:
        """Up to ``n`` untried genes to knock out next, best first: gene, score, reason.

        Where edges have probabilities, the score is the number of edges that a knockout is expected to settle, and
        ``attrs["repeat"]`` names the perturbed genes whose repeat would settle more than any of them.
        """
        if n < 1:
            raise InputError(f"ask for 1 or more genes, not {n}")
        if "gains" in self._run.tables:
            return suggest_by_gain(self._run.model, self._run.tables["gains"], n)
        return suggest(self._run.model, n)

    def tensors(self, data: Any) -> StudyTensors:
        """A study as ``network`` trains on it: ``levels``, ``clamps`` and ``weights``, each [samples, genes].

        ``data`` is what ``read`` gives or takes. It may be a new study, if it measures the network's genes.
        """
        return study_tensors(self._run.model, self._scaled(data))

    def to_table(self, levels: Tensor) -> pd.DataFrame:
        """Levels of the network, [samples, genes], as a table of the measured genes in the input's units."""
        return to_table(self._run.model, levels)

    def with_network(self, network: Network, data: Any) -> Result:
        """A new result for a copy of ``network``, which was trained further on ``data``.

        Its edges are the weights that are not zero, ranked by size and without q-values, and its steady states are
        checked against ``data``.
        """
        return Result(with_new_network(self._run, network, self._scaled(data)))

    def _scaled(self, data: Any) -> ScaledData:
        return scale_study(self._run.model, read(data), correct=self.info["settings"]["preset"] == "default")

    def save(self, path: str | PathLike[str], *, force: bool = False) -> None:
        """Write a run folder. A run that is already there is replaced only with ``force``."""
        if fingerprint(self._run.model.network) != self._fingerprint:
            raise InputError(
                "the network has changed since these edges were listed; save result.with_network(result.network, data)"
            )
        weights, effects = self._run.model.network.A.numel(), len(self._run.tables.get("effects", ()))
        needed = 16 * weights + 100 * len(self.edges) + 150 * effects  # bytes
        with closing(RunFolder(Path(path), {"input": {"digest": None}}, needed, force=force)) as folder:
            folder.publish(self._run)

    def report(self, path: str | PathLike[str]) -> None:
        """Write one HTML file, which works offline: the effects, the checks, the network and what to try next."""
        from rids_torch.output.report.page import write_report  # its libraries take a while to import

        write_report(self._run, self.suggest(), Path(path))

    def to_networkx(self, top: int | None = None) -> nx.DiGraph:
        """Every gene, and the ``top`` edges with their ``sign``, ``weight``, ``score``, ``qvalue`` and ``rank``, and
        their ``probability`` where there is one.

        By default, the edges with a q-value of at most 0.1 (or the fit's ``fdr``), but no fewer than 100, or than
        there are genes if that is less. Without q-values, as many as there are genes.
        """
        return export.to_networkx(self._run, top)

    def to_graphml(self, path: str | PathLike[str], top: int | None = None) -> None:
        """Write the edges of ``to_networkx``, and the genes that they join, for Cytoscape."""
        export.write_graphml(self._run, Path(path), top)

    def to_anndata(self, adata: Any = None, top: int | None = None) -> Any:
        """Put the edges of ``to_networkx`` into ``adata`` itself, or into a new AnnData, and return it.

        ``varp["rids_weight"]`` and ``varp["rids_score"]`` are [source, target], and ``var`` gets ``rids_`` columns.
        ``uns["rids"]["edges"]`` also holds the edges of genes that ``adata`` lacks, such as unmeasured regulators.
        """
        return export.to_anndata(self._run, adata, top)


def _warn_of_restless(labels: list[str], table: pd.DataFrame) -> None:
    if restless := [label for label, settled in zip(labels, table.attrs["settled"], strict=True) if not settled]:
        warnings.warn(f"the system did not settle under {', '.join(restless)}; do not trust those rows", stacklevel=3)


def load(path: str | PathLike[str], *, response: nn.Module | None = None) -> Result:
    """Open a run folder, executing nothing from it.

    A response of your own comes back as a table of its curve. To have the module itself, pass a new instance as
    ``response``; a copy of it takes the trained state.
    """
    return Result(read_run(Path(path), deepcopy(response)))
