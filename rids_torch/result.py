"""The result of a fit, and loading one from a run folder."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from rids_torch import compat
from rids_torch.analysis.cautions import untested_warnings
from rids_torch.analysis.examples import Examples
from rids_torch.analysis.holdout import holdout_warnings
from rids_torch.analysis.intervals import intervals
from rids_torch.analysis.labels import with_amounts
from rids_torch.analysis.model import FittedModel
from rids_torch.analysis.prediction import predict
from rids_torch.analysis.steering import steer
from rids_torch.analysis.suggestion import suggest
from rids_torch.analysis.tensors import StudyTensors, aligned, scale_study, study_tensors, to_table
from rids_torch.analysis.trajectories import predict_time_courses, read_times
from rids_torch.data.dataset import Dataset
from rids_torch.de.tables import gene_ids
from rids_torch.effects import EffectTables
from rids_torch.errors import InputError
from rids_torch.gene_names import STABLE_ID, NameIndex
from rids_torch.io.knowledge.goal import read_goal
from rids_torch.io.read import read
from rids_torch.nn.integration import is_plain
from rids_torch.nn.model import Model
from rids_torch.nn.network import Network
from rids_torch.nn.sparse_network import SparseNetwork
from rids_torch.output import export
from rids_torch.output.notebook import html_summary
from rids_torch.output.report.checks import steady_state_check
from rids_torch.output.report.headline import headline
from rids_torch.output.revision import fingerprint, trainable_copy, unwrap_response, with_new_network
from rids_torch.output.run import Run, read_run
from rids_torch.output.run_folder import RunFolder
from rids_torch.training.adam import INTERPOLATION_ERROR
from rids_torch.training.scaled_data import ScaledData

if TYPE_CHECKING:
    import networkx as nx

_BEYOND_NOISE = 4.0  # what the goal's χ² must fall by: as much as one gene that moves two standard deviations
_MUCH_NEARER = 0.9  # of the control's distance from a goal, or a fifth of its square; a rule of thumb


@compat.public
class Result(EffectTables):
    """A fitted network with its ranked edges, effects and checks. ``fit`` and ``load`` return one.

    Args:
        run: what a fit produced. Only ``fit`` and ``load`` make one.

    Example:
        >>> result
        <Result: 12 genes, ... ranked edges>
        >>> result.predict("G1+G2").shape
        (1, 12)
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run.tables, run.model.genes[: run.model.measured])
        self._run = run
        self._fingerprint = fingerprint(run.model.network)

    def __repr__(self) -> str:
        return f"<Result: {len(self.genes):,} genes, {len(self.edges):,} ranked edges>"

    def _repr_html_(self) -> str:
        return html_summary(headline(self._run), self.info["warnings"], self._run.tables, self.edges)

    @property
    def edges(self) -> pd.DataFrame:
        """The ranked edges, best first.

        Returns:
            A row per edge. ``source`` regulates ``target``, with a ``weight`` that is positive for activation. The list
            is sorted by ``score``. With the default preset that is the log odds of the edge's ``probability``, after
            any prior and binding. With a paper's preset it is the size of the fitted weight. ``qvalue`` is the expected
            fraction of false edges down to that row. A weight that is not ``trained`` only stands in for one, and no
            prediction uses it. With a gene map, ``source_id`` and ``target_id`` follow. With a prior, ``in_prior``
            marks the edges that it lists. With binding, ``distance`` is the bases from the target's start site to the
            nearest peak, or ``bound`` is 1 if the list names it.

        Example:
            >>> list(result.edges)
            ['source', 'target', 'weight', 'score', 'qvalue', 'probability', 'trained']
        """
        return self._run.edges

    @property
    def evidence(self) -> pd.DataFrame:
        """The evidence for each of ``edges``, row for row. Only the default preset keeps it.

        Returns:
            Each edge's ``source``, ``target`` and ``probability``, and its reasons. ``response`` is how the target
            followed the regulator's perturbation, most clearly in the ``context`` if there are any. ``regression`` is
            how it follows the regulator given all others. Both are in standard errors, positive for activation, and NaN
            where there was no such test. ``between`` is the likeliest gene through which the regulator might act
            instead, or "", and ``between_probability`` the probability of both edges of that indirect path.
            ``between_sought`` is false where the study could not test any. With a prior or binding,
            ``from_expression``, ``from_prior`` and ``from_binding`` add up to the edge's ``score``. If the data bear
            out a prior, ``resembles`` names the regulator's known targets that behave most like this one.

        Example:
            >>> list(result.evidence)[:7]
            ['source', 'target', 'probability', 'response', 'regression', 'between', 'between_probability']
        """
        if "evidence" not in self._run.tables:
            raise InputError("only a fit with the default preset keeps its evidence, and not in earlier versions")
        evidence, names = self._run.tables["evidence"], np.array([*self.genes, ""], dtype=object)
        return self.edges[["source", "target", "probability"]].join(evidence.assign(between=names[evidence["between"]]))

    @property
    def genes(self) -> tuple[str, ...]:
        """The names of the network's genes: the measured ones, then the regulators that were not measured.

        Example:
            >>> result.genes[:3]
            ('G1', 'G2', 'G3')
        """
        return self._run.model.genes

    @property
    def network(self) -> Network:
        """The trained ``Network``. It works on scaled levels, which ``tensors`` and ``to_table`` convert to and from.

        A fit stores A sparse. The first access makes it a dense [genes, regulators], and it stays so. Its ``mask``
        allows only the likely edges. To let training find others, set more of it to true, but not a gene's own entry.

        Example:
            >>> result.network.A.shape
            torch.Size([12, 12])
        """
        model = self._run.model
        if isinstance(model.network, SparseNetwork):
            with torch.inference_mode(False), torch.device("cpu"):
                self._run = replace(self._run, model=replace(model, network=model.network.dense()))
            self._fingerprint = fingerprint(self._run.model.network)
        network = self._run.model.network
        network._keep_interpolation_exact(torch.tensor([0.0, 1.0]), INTERPOLATION_ERROR)  # its user may train b further
        return network

    @property
    def response(self) -> nn.Module:
        """The trained response function h, without the wrappers that ``network`` calls it through.

        Example:
            >>> result.response
            PowerLaw()
        """
        return unwrap_response(self.network.response)

    @property
    def info(self) -> dict[str, Any]:
        """The contents of ``run.json``: settings, convergence, checks and warnings.

        Example:
            >>> result.info["settings"]["preset"]
            'default'
        """
        return self._run.info

    @property
    def steady_states(self) -> pd.DataFrame:
        """The check of whether the learned system has a steady state near each training condition.

        Returns:
            A row per ``condition``, for up to 300 of each context, integrated from its observed mean: the largest
            |dx/dt| at the end (``residual``), the ``distance`` from that mean relative to its norm, and whether
            the system ``settled`` or ``diverged``.

        Example:
            >>> list(result.steady_states)
            ['condition', 'residual', 'distance', 'settled', 'diverged']
        """
        return self._run.tables["steady_states"].drop(columns="no_change", errors="ignore")

    def predict(
        self,
        perturbations: str | Iterable[str],
        *,
        times: str | float | Iterable[str | float] | None = None,
        context: str | None = None,
        network_only: bool = False,
    ) -> pd.DataFrame:
        """Predict expression under new perturbations, at steady state or over time.

        Args:
            perturbations: one label or several. ``G1`` is a knockout, ``G1+G7`` a combination, ``G1=0.2x`` a multiple
                of the control level, and ``G1=3.5`` a value in the input's units. In a screen of cells, the bare name
                of a target repeats what the screen did to it. ``G1_KD`` and ``G1_OE`` are what the study did in
                that mode, or else half and twice. ``control`` perturbs nothing, and each ``label`` of
                ``perturbations`` serves too. A gene or a dose that the study did not try raises a warning.
            times: times since the control was perturbed, such as ``[0, 10, 20]`` in the study's unit, or
                ``"30min,2h"``. They need a fit with time courses. Default: the steady state.
            context: the context to predict in, if the study has any. Default: the reference, with a warning.
            network_only: give what A, b and τ alone say, without what was learned of the effects that they miss.

        Returns:
            A row per label and a column per measured gene, in the input's units. ``attrs["settled"]`` flags each row.
            One that did not settle raises a warning, and is NaN if it diverged. With ``times`` there is a row per label
            and time, and ``attrs["diverged"]`` flags the rows.

        Example:
            >>> table = result.predict(["G1+G7", "G2=0.5x"])
            >>> table.shape, table.attrs["settled"]
            ((2, 12), [True, True])
        """
        model = self._model(context)
        labels, amounts = self._labels(model, perturbations)
        if times is not None:
            in_minutes = compat.time_unit(self.info["input"]) == "minutes"
            table = predict_time_courses(
                model, amounts, read_times(times, in_minutes=in_minutes), network_only=network_only
            )
            table = table.rename(dict(zip(amounts, labels, strict=True)), level=0)
            if diverged := dict.fromkeys(label for label, _ in table.index[table.attrs["diverged"]]):
                warnings.warn(f"the system diverged under {', '.join(diverged)}; those rows are NaN", stacklevel=2)
            return table
        table = predict(model, amounts, network_only=network_only)
        table.index = pd.Index(labels, name="perturbation")
        _warn_if_unsettled(labels, table)
        return table

    def predict_intervals(
        self, perturbations: str | Iterable[str], level: float = 0.9, *, context: str | None = None, noise: bool = False
    ) -> pd.DataFrame:
        """Predict steady states with an interval for each gene. It needs a fit with the default preset.

        Args:
            perturbations: one label or several, as for ``predict``.
            level: the probability, between 0 and 1, with which an interval is meant to hold the true level.
            context: as for ``predict``.
            noise: give the interval of a new measurement, which has its noise on top of that level.

        Returns:
            A row per label and measured gene, in the input's units. ``attrs["settled"]`` flags each label.

        Example:
            >>> list(result.predict_intervals("G1+G7", level=0.8))
            ['perturbation', 'gene', 'predicted', 'low', 'high']
        """
        model = self._model(context)
        labels, amounts = self._labels(model, perturbations)
        table = intervals(model, amounts, level, noise=noise)
        table["perturbation"] = np.repeat(np.array(labels, dtype=object), len(table) // len(labels))
        _warn_if_unsettled(labels, table)
        return table

    def _model(self, context: str | None) -> FittedModel:
        """Return the model of a context, with the warnings that hold for all its predictions."""
        model = self._run.model
        if steady_state_check(self.info, self._run.tables).state == "caution":
            warnings.warn("this fit failed its check of steady states, so do not rely on its predictions", stacklevel=3)
        if context is None and len(model.contexts) > 1:
            message = f"this is for the context {model.contexts[0]!r}; give context (--context) for another"
            warnings.warn(f"{message}, such as {model.contexts[1]!r}", stacklevel=3)
        return model.within(model.contexts[0] if context is None else context)

    def _labels(self, model: FittedModel, perturbations: str | Iterable[str]) -> tuple[list[str], list[str]]:
        """List the labels, and the same with amounts for doses. Warn of those that the study does not bear out."""
        labels = [perturbations] if isinstance(perturbations, str) else list(perturbations)
        if not labels:
            raise InputError("name one or more perturbations, such as 'G1+G7'")
        if ids := gene_ids(self._run.tables, self.genes):
            index = NameIndex(self.genes, ids)
            labels = [STABLE_ID.sub(lambda id_: index.find(id_[0]) or id_[0], label) for label in labels]
        amounts = [with_amounts(label, self._run.tables.get("perturbations"), self.genes) for label in labels]
        for message in (*holdout_warnings(model, self.info["holdout"], amounts), *untested_warnings(model, amounts)):
            warnings.warn(message, stacklevel=3)
        return labels, amounts

    def suggest(self, n: int = 10) -> pd.DataFrame:
        """Suggest which genes to knock out next.

        Args:
            n: the most genes to list.

        Returns:
            A row per gene that was not yet perturbed, best first, with a ``score`` and a ``reason`` in words. Where
            edges have probabilities, the score is the number of edges that the knockout is expected to confirm or rule
            out, and ``attrs["repeat"]`` names the perturbed genes whose repeat would do more than any of them.
            ``attrs["pairs"]`` names the untried pairs that are least certain to add up. A gene that would settle next
            to nothing is not listed, so the table may be empty. Without probabilities, the score is the information
            gain, in bits per target gene.

        Example:
            >>> table = result.suggest(2)
            >>> len(table), list(table)
            (2, ['gene', 'score', 'reason'])
        """
        return suggest(self._run.model, self._run.tables.get("gains"), n)

    def steer(self, goal: Any, n: int = 2, *, overexpress: bool = False, context: str | None = None) -> pd.DataFrame:
        """Find the perturbations that bring the cell nearest to a wanted state. It warns if none gets much nearer.

        Args:
            goal: the wanted levels of some genes, in the input's units: a mapping, a Series, or a table or file with
                a gene and a level on each line. The other genes may do anything.
            n: the most genes to perturb at once, from 1 to 3.
            overexpress: consider raising every gene. By default, only those that the study raised are considered.
            context: as for ``predict``.

        Returns:
            The best first: ``perturbation``, a label for ``predict``; ``distance``, the root mean square difference
            from the goal in standard deviations of the noise; and ``untested``, those of its perturbations that the
            study never made. ``attrs["unperturbed"]`` is the control's distance.

        Example:
            >>> goal = result.predict("G1").iloc[0]
            >>> result.steer(goal, n=1)["perturbation"][0]
            'G1'
        """
        model = self._model(context)
        wanted = read_goal(goal, self.genes[: model.measured], gene_ids(self._run.tables, self.genes))
        table = steer(model, wanted, n, overexpress=overexpress)
        best, unperturbed = table["distance"].min(), table.attrs["unperturbed"]
        if not (best < _MUCH_NEARER * unperturbed and len(wanted) * (unperturbed**2 - best**2) > _BEYOND_NOISE):
            warnings.warn(
                f"no perturbation gets much nearer to the goal than none: the best is at {best:.3g}, "
                f"and the control at {unperturbed:.3g}",
                stacklevel=2,
            )
        for message in holdout_warnings(model, self.info["holdout"], list(table["perturbation"][:1])):
            warnings.warn(message, stacklevel=2)
        return table

    def tensors(self, data: Any) -> StudyTensors:
        """Convert a study to the tensors that ``network`` trains on.

        Args:
            data: what ``read`` returns or takes. It may be a new study, if it measures the network's genes.

        Returns:
            A named tuple of three tensors, each [samples, genes]: the ``levels`` on the network's scale, the ``clamps``
            (a perturbed gene's level, and NaN for the others), and the ``weights`` that multiply the residuals (zero
            for a gene that is perturbed or was not measured). Its further attributes are [samples]: the tensors
            ``times`` and ``steady`` (neither timed nor stimulated), and the arrays ``series``, ``contexts`` and
            ``labels``.

        Example:
            >>> levels, clamps, weights = result.tensors(study.expression)
            >>> rt.steady_state(result.network, levels, clamps).x.shape
            torch.Size([10, 12])
        """
        data = aligned(self._run.model, read(data))
        return study_tensors(self._run.model, self._scaled(data), data)

    def examples(self, data: Any) -> Examples:
        """Convert a study's steady states to examples, on which a model from ``to_model`` is trained or scored.

        Args:
            data: what ``read`` returns or takes. It may be a new study, if it measures the network's genes.

        Returns:
            A data set for a ``DataLoader``, which also scores predictions and simple rules.

        Example:
            >>> len(result.examples(study.expression))
            10
        """
        data = aligned(self._run.model, read(data))
        return Examples(self._run.model, self._scaled(data), data)

    def to_model(self) -> Model:
        """Return a copy of all that this result predicts with, ready to be trained.

        Returns:
            A module on the CPU. Its network has a column of A only for the regulators that have a likely edge, and its
            ``mask`` allows those edges. A learned response is trainable.

        Example:
            >>> [name for name, _ in result.to_model().named_children()]
            ['network', 'indirect']
        """
        return trainable_copy(self._run.model)

    def to_table(self, levels: Tensor) -> pd.DataFrame:
        """Convert levels on the network's scale back to the input's units.

        Args:
            levels: [samples, genes] or [genes], in the order of ``genes``.

        Returns:
            A row per sample and a column per measured gene.

        Example:
            >>> result.to_table(result.tensors(study.expression).levels).shape
            (10, 12)
        """
        return to_table(self._run.model, levels)

    def with_network(self, network: Network | Model, data: Any) -> Result:
        """Make a new result from a copy of a network or a model that you trained further.

        It warns if the new system is unstable, or does not settle under the study's perturbations.

        Args:
            network: a network of the same genes, on the same scale; the indirect effects are then learned again for it.
                Or a ``Model``, whose indirect effects and controls are kept as they were trained.
            data: the study that it was trained on, as for ``tensors``. The steady states are checked against it.

        Returns:
            A result whose edges are the nonzero weights, without q-values. Their ``score`` is how far they move
            their targets, in standard deviations of the noise. Intervals and suggestions rest on
            the probabilities that the fit gave the edges.

        Example:
            >>> network = result.network
            >>> network.A.data *= 0.9
            >>> tuned = result.with_network(network, study.expression)
            >>> len(tuned.edges) == network.weight.count_nonzero().item()
            True
        """
        data = aligned(self._run.model, read(data))
        run = with_new_network(self._run, network, self._scaled(data), data)
        return Result(run)._made_from([*self._inputs, *data.files])

    def _scaled(self, data: Dataset) -> ScaledData:
        return scale_study(self._run.model, data, correct=self.info["settings"]["preset"] == "default")

    def save(self, path: str | PathLike[str], *, force: bool = False) -> None:
        """Write a run folder, which ``load`` and the ``rids`` commands read.

        A result whose ``network`` has changed is refused: save what ``with_network`` returns.

        Args:
            path: the folder.
            force: replace a run that is already there.

        Example:
            >>> result.save("run")
            >>> rt.load("run").genes == result.genes
            True
        """
        if not is_plain(self._run.model.network):
            raise InputError(
                "a run holds no code, so it cannot hold a network with a forward of its own; save that network's "
                "state_dict with torch.save"
            )
        if fingerprint(self._run.model.network) != self._fingerprint:
            raise InputError(
                "the network has changed since these edges were listed; save result.with_network(result.network, data)"
            )
        weights, effects = self._run.model.network.A.numel(), len(self._run.tables.get("effects", ()))
        compact = len(self._run.tables.get("all_effects", ()))
        needed = 16 * weights + 100 * len(self.edges) + 200 * effects + 20 * compact  # bytes
        with RunFolder(Path(path), {"input": {"digest": None}}, needed, self._inputs, force=force) as folder:
            folder.publish(self._run)

    def report(self, path: str | PathLike[str]) -> None:
        """Write the report: one HTML file, which works offline, of the effects, checks, network and what to try next.

        Args:
            path: the file to write.

        Example:
            >>> result.report("report.html")
        """
        from rids_torch.output.report.network_sections import network_sections
        from rids_torch.output.report.page import write_report  # its libraries take a while to import

        write_report(
            self.info, self._run.tables, self.genes, self._output(path), network_sections(self._run, self.suggest())
        )

    def to_networkx(self, top: int | None = None) -> nx.DiGraph:
        """Export the best edges as a NetworkX graph.

        Args:
            top: the number of edges. Default: those with a q-value of at most 0.1 (or the fit's ``fdr``), but no fewer
                than 100, or than there are genes if that is less. Without q-values, as many as there are genes.

        Returns:
            A directed graph of every gene. Its edges have a ``sign``, ``weight``, ``score``, ``qvalue`` and ``rank``,
            and a ``probability`` where there is one.

        Example:
            >>> graph = result.to_networkx(top=5)
            >>> graph.number_of_nodes(), graph.number_of_edges()
            (12, 5)
        """
        return export.to_networkx(self._run, top)

    def to_graphml(self, path: str | PathLike[str], top: int | None = None) -> None:
        """Write the best edges, and the genes that they join, as GraphML for Cytoscape.

        Args:
            path: the file to write.
            top: the number of edges, with the default of ``to_networkx``.

        Example:
            >>> result.to_graphml("network.graphml", top=5)
        """
        export.write_graphml(self._run, self._output(path), top)

    def to_anndata(self, adata: Any = None, top: int | None = None) -> Any:
        """Store the best edges in an AnnData object. It needs the anndata package.

        Args:
            adata: the object to change in place. Default: a new one.
            top: the number of edges, with the default of ``to_networkx``.

        Returns:
            That object. ``varp["rids_weight"]`` and ``varp["rids_score"]`` are sparse, as [source, target].
            ``varm["rids_log2fc_table"]`` and ``varm["rids_qvalue_table"]`` are the effects, as DataFrames with a named
            column for each comparison. Without ``_table``, the same keys give plain arrays. ``var`` gets
            ``rids_measured``, ``rids_perturbed``, ``rids_targets`` and ``rids_regulators``. ``uns["rids"]`` has the
            names of the ``comparisons``, the network's genes that ``adata`` lacks (``absent``), and the ``edges``,
            including those of the absent genes.

        Example:
            >>> result.to_anndata(top=5).varp["rids_weight"].shape
            (12, 12)
        """
        return export.to_anndata(self._run, adata, top)


def _warn_if_unsettled(labels: list[str], table: pd.DataFrame) -> None:
    if unsettled := [label for label, settled in zip(labels, table.attrs["settled"], strict=True) if not settled]:
        warnings.warn(f"the system did not settle under {', '.join(unsettled)}; do not trust those rows", stacklevel=3)


def load(path: str | PathLike[str], *, response: nn.Module | None = None) -> Result:
    """Load the result in a run folder. No code from the folder is executed.

    Args:
        path: a folder that ``Result.save``, ``fit(out=...)`` or ``rids fit --out`` wrote.
        response: for a run with a custom response module, a new instance of it; a copy takes the trained state.
            Default: such a response comes back as a lookup table of its curve.

    Returns:
        The saved ``Result``.

    Example:
        >>> result.save("run")
        >>> rt.load("run")
        <Result: 12 genes, ... ranked edges>
    """
    return Result(read_run(Path(path), deepcopy(response)))
