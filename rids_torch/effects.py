"""``rt.differential_expression``: the effects of a study without its network, and so without PyTorch."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd

from rids_torch.compat import public
from rids_torch.de.activities import COLUMNS as ACTIVITY_COLUMNS
from rids_torch.de.activities import MIN_TARGETS
from rids_torch.de.analysis import analyse_effects, effect_warnings
from rids_torch.de.estimate import estimate_effects
from rids_torch.de.tables import (
    EPISTASIS_COLUMNS,
    GUIDE_COLUMNS,
    INTERACTION_COLUMNS,
    KEYS,
    PAIR_COLUMNS,
    every_effect,
    gene_ids,
    has_combinations,
    response_vectors,
)
from rids_torch.errors import InputError
from rids_torch.gene_names import NameIndex
from rids_torch.io.formats.writing import files_among, refuse_replacing
from rids_torch.io.knowledge.gene_sets.members import read_gene_sets
from rids_torch.io.knowledge.lists import read_prior
from rids_torch.io.read import read
from rids_torch.output.effect_text import effect_sentences
from rids_torch.output.effects_folder import write_effects_folder
from rids_torch.output.notebook import html_summary
from rids_torch.output.record import input_record, versions
from rids_torch.runtime.machine import usable_cores
from rids_torch.runtime.parallel import using_threads
from rids_torch.wording import count, examples


class EffectTables:
    """The tables that a ``Result`` and a ``DifferentialExpression`` both have."""

    _inputs: tuple[Path, ...] = ()  # the files that they were made from

    def __init__(self, tables: Mapping[str, pd.DataFrame], measured: Sequence[str]) -> None:
        self._tables, self._measured = tables, measured

    def _made_from(self, files: Iterable[Path]) -> Self:
        self._inputs = tuple(files)
        return self

    def _output(self, path: str | PathLike[str]) -> Path:
        """Return the path of a file to write, unless it is an input."""
        refuse_replacing([Path(path)], self._inputs)
        return Path(path)

    def _table(self, name: str, what: str) -> pd.DataFrame:
        if name not in self._tables:
            raise InputError(f"this run has no {what}, since an earlier version fitted it; fit it again to get them")
        return self._tables[name]

    @cached_property
    def effects(self) -> pd.DataFrame:
        """The differential expression of each gene under each perturbation. It is whole even if effects.tsv is short.

        Returns:
            A row per ``perturbation``, ``mode`` and ``gene``, and per any ``dose``, ``context`` and ``time``: the
            log₂ fold change ``log2fc``, its standard error ``se``, its ``pvalue``, and its ``qvalue``, adjusted for the
            false discovery rate. Then the gene's ``mean`` level, ``log2fc_shrunk`` for ranking and plots, the
            ``reference`` that it was compared with, and the samples whose values were left out as ``outliers``.

        Example:
            >>> list(result.effects)[:9]
            ['perturbation', 'mode', 'gene', 'log2fc', 'se', 'pvalue', 'qvalue', 'mean', 'log2fc_shrunk']
        """
        self._table("effects", "effects")
        return every_effect(self._tables, self._measured)

    @property
    def interactions(self) -> pd.DataFrame:
        """How each effect differs between contexts. It is empty for a study without any.

        Returns:
            A row per ``perturbation``, ``context`` and ``gene``. ``log2fc`` is the effect in that context less the
            effect in the context ``reference``.

        Example:
            >>> list(result.interactions)
            ['perturbation', 'context', 'reference', 'gene', 'log2fc', 'se', 'pvalue', 'qvalue']
        """
        return self._tables.get("interactions", pd.DataFrame(columns=list(INTERACTION_COLUMNS)))

    @property
    def epistasis(self) -> pd.DataFrame:
        """How each pair's effects differ from the sum of its singles'. It is empty unless a pair has both singles.

        Returns:
            A row per ``perturbation``, ``context`` and ``gene``. ``log2fc`` is the pair's effect less those of its two
            singles in the same context, mode and dose. Of over a million tests, it has the most significant million.

        Example:
            >>> list(result.epistasis)
            ['perturbation', 'context', 'gene', 'log2fc', 'se', 'pvalue', 'qvalue']
        """
        return self._of_pairs("epistasis", EPISTASIS_COLUMNS)

    @property
    def pairs(self) -> pd.DataFrame:
        """What the tests of ``epistasis`` say of each pair as a whole.

        Returns:
            A row per pair: the number of genes ``departing`` from the sum at q ≤ 0.1, on how many of them the pair is
            ``stronger`` and ``weaker`` than the sum, and a ``verdict``, such as that it is like one of its singles.

        Example:
            >>> list(result.pairs)
            ['perturbation', 'mode', 'departing', 'stronger', 'weaker', 'verdict']
        """
        return self._of_pairs("pairs", PAIR_COLUMNS)

    def _of_pairs(self, name: str, columns: Sequence[str]) -> pd.DataFrame:
        if "perturbations" in self._tables and not has_combinations(self._tables["perturbations"]):
            return pd.DataFrame(columns=list(columns))
        return self._table(name, "tests of epistasis")

    @property
    def perturbations(self) -> pd.DataFrame:
        """The quality control of each perturbation: whether it worked, and how many genes responded.

        Returns:
            A row per perturbation: its number of independent ``samples`` (and ``cells``, if any), the fraction of its
            target's mRNA that is ``left``, the numbers of genes ``up``, ``down`` and ``responding``, a ``flag`` for any
            problem, the ``reference`` that it was compared with, and a ``verdict`` in words. Those that act alike share
            a ``group``. For cells, ``escaped`` is the share that look like controls. Its ``label`` gives its genes,
            modes and doses in one word, which ``predict``, ``similar`` and ``plot.volcano`` take.

        Example:
            >>> list(result.perturbations)[3:]
            ['left', 'up', 'down', 'responding', 'flag', 'reference', 'verdict', 'group', 'label']
        """
        return self._table("perturbations", "effects")

    @property
    def activities(self) -> pd.DataFrame:
        """How each regulon of the prior, and each gene set, responds to each perturbation. Empty without either.

        Returns:
            A row per ``perturbation`` and ``source``, whose ``kind`` is "regulator" or "gene set": its number of
            measured ``targets``, its ``score``, which is negative for less activity, and the test of that.

        Example:
            >>> list(result.activities)
            ['perturbation', 'source', 'kind', 'targets', 'score', 'pvalue', 'qvalue']
        """
        return self._tables.get("activities", pd.DataFrame(columns=list(ACTIVITY_COLUMNS)))

    @property
    def guides(self) -> pd.DataFrame:
        """The quality control of each guide of a single-cell screen. It is empty where no guide is named.

        Returns:
            A row per ``guide``: its ``cells``, the fraction of its target's mRNA that is ``left``, the number of genes
            that are clearly ``responding`` to it alone, the cosine between its response and its siblings'
            (``agreement``), the share of its cells that ``escaped``, and a ``flag`` if it disagrees with them.
            Its ``strength`` is how much of a sibling's response it shows, where 1 is all of it. With several siblings,
            it is the lowest of those shares.

        Example:
            >>> list(result.guides)
            ['guide', 'perturbation', 'mode', 'cells', 'left', 'responding', 'agreement', 'escaped', 'flag', 'strength']
        """
        return self._tables.get("guides", pd.DataFrame(columns=list(GUIDE_COLUMNS)))

    def similar(self, name: str) -> pd.DataFrame:
        """List the perturbations that act most like one of them.

        Args:
            name: a ``perturbation`` or a ``label``. If it has several contexts, modes, doses or times, the one with the
                most responding genes is taken.

        Returns:
            A row for each other ``perturbation``, the most alike first. ``similarity`` is the cosine between the two
            responses after shrinkage for noise, from −1 for opposite ones to 1. It is 0 if either has no response.

        Example:
            >>> list(result.similar("G2"))
            ['perturbation', 'similarity']
        """
        table, rows = self.perturbations, self._comparisons(name)
        vectors = response_vectors(self._tables, self._measured)
        similarity = (vectors @ vectors[table["responding"][rows].idxmax()]).clip(-1, 1).astype(float)
        others = (
            table.filter(KEYS if table["perturbation"].duplicated().any() else KEYS[:1])
            .assign(similarity=similarity)
            .drop(rows)
        )
        return others.sort_values("similarity", ascending=False, kind="stable", ignore_index=True)

    def _comparisons(self, name: str) -> pd.Index:
        """Return the rows of ``perturbations`` with this ``label``, or with these genes, however spelt."""
        table = self.perturbations
        for column in table.filter(["perturbation", "label"]):
            if (table[column] == name).any():
                return table.index[table[column] == name]
        labels = table["perturbation"]
        index = NameIndex({*self._measured, *labels.str.split("+").explode()}, gene_ids(self._tables, self._measured))
        label = "+".join(sorted(index.find(gene.strip()) or gene for gene in str(name).split("+")))
        if label not in set(labels):
            raise InputError(f"{name!r} is none of the study's perturbations, which are {examples(labels, 8)}")
        return table.index[labels == label]

    @property
    def samples(self) -> pd.DataFrame:
        """The sample sheet as it was understood, with the quality of each sample.

        Returns:
            A row per sample: the sheet's columns, its ``reads`` and ``size_factor`` (NaN unless the values are counts),
            its principal components, and a ``flag`` that says if it failed, is an outlier, repeats another sample,
            seems mislabelled, or was left out.

        Example:
            >>> list(result.samples)
            ['sample', 'perturbation', 'mode', 'reads', 'size_factor', 'PC1', 'PC2', 'PC3', 'flag']
        """
        return self._table("samples", "samples")

    @property
    def normalised(self) -> pd.DataFrame:
        """The counts over their size factors, [genes, samples]. They are kept up to five million values.

        Example:
            >>> counts = rt.simulate(12, 3, family="log", assay="counts", replicates=2).expression
            >>> rt.differential_expression(counts).normalised.shape
            (12, 8)
        """
        if "normalised" not in self._tables:
            raise InputError(
                "no normalised counts were kept: the values are no counts, or too many, or an earlier version fitted "
                "this run; rt.read(...).values has the values that a fit uses"
            )
        return self._tables["normalised"].drop(columns="gene_id", errors="ignore").set_index("gene")


@public
class DifferentialExpression(EffectTables):
    """What each perturbation changed, with the quality of the samples. ``differential_expression`` returns one.

    Args:
        tables, measured, info: the tables by name, the genes, and the record. Only ``differential_expression`` gives
            them.

    Attributes:
        info: what was read, the model, the check of the controls and the ``warnings``, under the keys of ``run.json``.

    Example:
        >>> rt.differential_expression(study.expression)
        <DifferentialExpression: 12 genes, 9 comparisons, ... effects at q ≤ 0.1>
    """

    def __init__(self, tables: Mapping[str, pd.DataFrame], measured: Sequence[str], info: dict[str, Any]) -> None:
        super().__init__(tables, measured)
        self.info = info

    def __repr__(self) -> str:
        sizes = f"{count(len(self._measured), 'gene')}, {count(len(self.perturbations), 'comparison')}"
        effects = self.info["effects"]
        return f"<DifferentialExpression: {sizes}, {count(effects['responding'], 'effect')} at q ≤ {effects['fdr']:g}>"

    def save(self, path: str | PathLike[str], *, force: bool = False) -> None:
        """Write the tables to a folder as TSV files, with methods.md, and ``info`` as effects.json.

        Args:
            path: the folder.
            force: replace the effects that are already there.

        Example:
            >>> rt.differential_expression(study.expression).save("effects")
            >>> len(pd.read_table("effects/samples.tsv"))
            10
        """
        write_effects_folder(self._tables, self.info, Path(path), self._inputs, force=force)

    def report(self, path: str | PathLike[str]) -> None:
        """Write the report: one HTML file, which works offline, of the samples, perturbations and effects.

        Args:
            path: the file to write.

        Example:
            >>> rt.differential_expression(study.expression).report("report.html")
        """
        from rids_torch.output.report.page import write_report  # its libraries take a while to import

        write_report(self.info, self._tables, self._measured, self._output(path))

    def _repr_html_(self) -> str:
        return html_summary(effect_sentences(self.info, self._tables), self.info["warnings"], self._tables)


def differential_expression(
    data: Any, *, prior: Any = None, gene_sets: Any = None, **options: Any
) -> DifferentialExpression:
    """Test what each perturbation changed, exactly as ``fit`` does, but infer no network.

    Counts are normalised by TMM and get a quasi-likelihood negative binomial test, as in edgeR. Other values get a
    moderated t-test, as in limma.

    Args:
        data: a ``Dataset``, or anything that ``read`` takes.
        prior, gene_sets: a network of known edges, and a GMT file or a table of sets. Each gives ``activities``.
        **options: those of ``read``, such as ``design``, ``batch``, ``context``, ``unit`` and ``covariate``.

    Returns:
        The ``effects``, ``interactions``, ``epistasis``, ``perturbations`` and ``samples``. Its ``info["warnings"]``
        are also raised as warnings.

    Raises:
        InputError: if the input cannot be read, or its design cannot be estimated.

    Example:
        >>> effects = rt.differential_expression(study.expression).effects
        >>> len(effects)  # 9 perturbations by 12 genes
        108
    """
    data = read(data, **options)
    files = (*data.files, *files_among(prior, gene_sets))
    prior, prior_notes = (None, ()) if prior is None else read_prior(prior, data)
    if prior is not None and prior["source"].value_counts().max() < MIN_TARGETS:
        raise InputError(
            f"no regulator of the prior has the {MIN_TARGETS} measured targets that an activity takes. "
            + " ".join(prior_notes)
        )
    gene_sets, set_notes = (None, ()) if gene_sets is None else read_gene_sets(gene_sets, data)
    with using_threads(usable_cores()):
        info, tables = analyse_effects(data, estimate_effects(data), prior, gene_sets)
    summary = "\n".join([data.summary(), *prior_notes, *set_notes])
    info = {"versions": versions("numpy", "scipy", "pandas"), "input": input_record(data, summary)} | info
    info["warnings"] = effect_warnings(info)
    for warning in info["warnings"]:
        warnings.warn(warning, stacklevel=2)
    return DifferentialExpression(tables, data.genes, json.loads(json.dumps(info)))._made_from(files)
