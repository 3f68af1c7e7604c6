"""The tables of effects, interactions, epistasis and perturbations, which need no network."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.data.time_points import TimePoint, steady_state_view, time_points
from rids_torch.de.estimate import Effects, estimate_effects
from rids_torch.de.fdr import FDR, q_values
from rids_torch.de.pairs import pair_table
from rids_torch.de.perturbations import clear_early_failures, join_flags, perturbation_table, with_earlier_controls
from rids_torch.de.shrinkage import shrink
from rids_torch.de.similarity import groups, responses
from rids_torch.runtime.parallel import by_rows
from rids_torch.sheet.conditions import STIMULUS, Perturbation, perturbed_mask
from rids_torch.sheet.table import PERTURBATION_KEYS
from rids_torch.stats import mean

MAX_ROWS = 1_000_000  # of a table that is written out; a spreadsheet opens no more
KEYS = (*PERTURBATION_KEYS, "context", "time")  # the columns that, where present, identify a comparison
INTERACTION_COLUMNS = ("perturbation", "context", "reference", "gene", "log2fc", "se", "pvalue", "qvalue")
EPISTASIS_COLUMNS = tuple(column for column in INTERACTION_COLUMNS if column != "reference")
PAIR_COLUMNS = ("perturbation", "mode", "departing", "stronger", "weaker", "verdict")
GUIDE_COLUMNS = (
    "guide",
    "perturbation",
    "mode",
    "cells",
    "left",
    "responding",
    "agreement",
    "escaped",
    "flag",
    "strength",
)
_BY_ROW = ("outliers", "interactions", "epistasis", "pairs")  # the tables of ``_Tests`` that have a column ``row``
_LOGGED = ("pvalue", "qvalue")  # stored as logarithms in ``all_effects``, whose float32 would round them to zero


class _Tests(NamedTuple):
    """The results of some comparisons.

    Attributes:
        perturbations: a row for each comparison.
        arrays: each [comparisons, genes]: log2fc, se, pvalue, qvalue, and whether the gene ``is_target``.
        outliers: as ``Effects`` has them.
        interactions, epistasis, pairs: tables whose column ``row`` indexes the comparisons.
    """

    perturbations: pd.DataFrame
    arrays: dict[str, np.ndarray]
    outliers: pd.DataFrame
    interactions: pd.DataFrame
    epistasis: pd.DataFrame
    pairs: pd.DataFrame


def effect_tables(data: Dataset, effects: Effects, max_rows: int = MAX_ROWS) -> dict[str, pd.DataFrame]:
    """Tabulate the ``effects`` of the steady states, and test and tabulate any time points.

    Returns the tables ``effects``, ``perturbations``, ``outliers``, ``gene_means`` and, with contexts,
    ``interactions``. Past ``max_rows``, ``effects`` has the most significant, and ``all_effects`` holds the numbers
    of all in the compact form that ``every_effect`` expands. Where ``has_combinations``, there are also ``pairs`` and
    the ``max_rows`` most significant tests of ``epistasis``, which are empty if no pair has both of its singles.
    """
    steady = {data.conditions[sample] for sample in np.flatnonzero(~data.timed & ~data.disturbed)}
    shown = np.array([condition in steady for condition in effects.conditions], bool)
    tests = _tabulate(steady_state_view(data), effects, shown, max_rows)
    if (data.timed | data.disturbed).any():
        over_time = [_time_point(point, max_rows) for point in time_points(data)]
        tests = _stacked([_at_time(tests, np.nan), *over_time], timed=bool(data.timed.any()))
    arrays = dict(tests.arrays)
    is_target, pvalue = arrays.pop("is_target"), arrays["pvalue"]
    tested = ~np.isnan(pvalue)
    kept = _most_significant(pvalue.ravel(), max_rows, first=np.flatnonzero(is_target & tested))
    arrays["log2fc_shrunk"] = shrink(arrays["log2fc"], arrays["se"], pvalue)
    responding, labels = tests.perturbations["responding"].to_numpy(), tests.perturbations["label"]
    group = groups(responses(arrays["log2fc_shrunk"], arrays["se"], is_target, responding), responding)
    tables = {
        "perturbations": join_flags(tests.perturbations).drop(columns="label").assign(group=group, label=labels),
        "outliers": tests.outliers,
        "gene_means": pd.DataFrame({"mean": mean(data.values, np.ones(len(data.values)))}),
    }
    if data.tests is not None and effects.base_mean is not None:
        tables["gene_means"]["mean"] = effects.base_mean
    if data.gene_ids:
        tables["gene_means"]["gene_id"] = pd.Series([data.gene_ids.get(gene, "") for gene in data.genes], dtype=object)
    if tested.sum() > max_rows:
        compact = {name: by_rows(_logged, a) if name in _LOGGED else np.asarray(a, "f4") for name, a in arrays.items()}
        tables["all_effects"] = pd.DataFrame({name: array.ravel() for name, array in compact.items()}, copy=False)
    tables["effects"] = _long_table(tables, data.genes, arrays, kept)
    if len(tests.interactions):
        named = _named_tests(tests.interactions, tables["perturbations"], INTERACTION_COLUMNS)
        tables["interactions"] = with_ids(named, data.gene_ids)
    if has_combinations(tables["perturbations"]):
        best = tests.epistasis.iloc[_most_significant(tests.epistasis["pvalue"].to_numpy(), max_rows)]
        tables["epistasis"] = with_ids(_named_tests(best, tables["perturbations"], EPISTASIS_COLUMNS), data.gene_ids)
        pairs = tables["perturbations"].filter(KEYS).join(tests.pairs.set_index("row"), how="inner")
        tables["pairs"] = pairs.reset_index(drop=True)
    return tables


def _logged(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(values).astype("f4")


def has_combinations(perturbations: pd.DataFrame) -> bool:
    """Return whether any comparison is named as a combination. A run of any release can be asked."""
    return any("+" in name for name in perturbations["perturbation"])


def with_ids(table: pd.DataFrame, ids: Mapping[str, str] | None) -> pd.DataFrame:
    """Put the column ``gene_id`` after ``gene``, if there are ids."""
    if ids:
        table.insert(list(table).index("gene") + 1, "gene_id", table["gene"].map(ids).fillna("").astype(object))
    return table


def gene_ids(tables: Mapping[str, pd.DataFrame], genes: Sequence[str]) -> dict[str, str]:
    """Return the id of each gene that has one, if the study was read with a gene map."""
    ids = tables["gene_means"].get("gene_id", ()) if "gene_means" in tables else ()
    return {gene: id_ for gene, id_ in zip(genes, ids, strict=False) if id_}


def every_effect(tables: Mapping[str, pd.DataFrame], genes: Sequence[str]) -> pd.DataFrame:
    """Return the whole table of effects, even where ``effects`` is short. ``genes`` are the measured ones."""
    if "all_effects" not in tables:
        return tables["effects"]
    arrays = {str(name): column.to_numpy(dtype=float) for name, column in tables["all_effects"].items()}
    arrays |= {name: np.exp(arrays[name]) for name in _LOGGED}
    return _long_table(tables, genes, arrays, np.flatnonzero(~np.isnan(arrays["pvalue"])))


def effect_matrix(tables: Mapping[str, pd.DataFrame], genes: Sequence[str], column: str) -> np.ndarray:
    """Return one column of the effects as [rows of ``perturbations``, genes], NaN where there was no test."""
    comparisons = tables["perturbations"].filter(KEYS)
    if "all_effects" in tables:
        values = tables["all_effects"][column].to_numpy().reshape(len(comparisons), -1)
        return np.exp(values, dtype=float) if column in _LOGGED else values
    effects, values = tables["effects"], np.full((len(comparisons), len(genes)), np.nan)
    rows = effects[list(comparisons)].merge(comparisons.reset_index(), how="left")["index"]
    values[rows, pd.Index(genes).get_indexer(effects["gene"])] = effects[column]
    return values


def response_vectors(tables: Mapping[str, pd.DataFrame], genes: Sequence[str]) -> np.ndarray:
    """Return the ``responses`` of the rows of ``perturbations``. Runs of release 2 have no shrunken fold changes."""
    table, column = tables["perturbations"], "log2fc_shrunk" if "log2fc_shrunk" in tables["effects"] else "log2fc"
    change, se = (effect_matrix(tables, genes, each) for each in (column, "se"))
    conditions = [tuple(Perturbation(gene, "knockout") for gene in label.split("+")) for label in table["perturbation"]]
    is_target = perturbed_mask(conditions, genes)[:, : change.shape[1]]  # ``all_effects`` lacks the unmeasured genes
    return responses(change, se, is_target, table["responding"].to_numpy())


def _long_table(
    tables: Mapping[str, pd.DataFrame], genes: Sequence[str], arrays: dict[str, np.ndarray], kept: np.ndarray
) -> pd.DataFrame:
    """Return a row for each ``kept`` index, rising, of the flat arrays, sorted by comparison and then by p-value."""
    flat = {name: array.ravel() for name, array in arrays.items()}

    def by_pvalue(tests: np.ndarray) -> np.ndarray:
        return tests[np.lexsort((-np.abs(flat["log2fc"][tests]), flat["pvalue"][tests]))]

    by_comparison = np.split(kept, np.flatnonzero(np.diff(kept // len(genes))) + 1)
    kept = np.concatenate([by_pvalue(tests) for tests in by_comparison])
    row, gene = np.divmod(kept, len(genes))
    comparisons = tables["perturbations"]
    return (
        comparisons.filter(KEYS)
        .iloc[row]
        .reset_index(drop=True)
        .assign(gene=np.array(genes, dtype=object)[gene])
        .assign(**{str(name): ids.to_numpy()[gene] for name, ids in tables["gene_means"].filter(["gene_id"]).items()})
        .assign(**{name: flat[name][kept] for name in ("log2fc", "se", "pvalue", "qvalue")})
        .assign(
            mean=tables["gene_means"]["mean"].to_numpy()[gene],
            log2fc_shrunk=flat["log2fc_shrunk"][kept],
            reference=comparisons["reference"].to_numpy()[row],
            outliers=_outlier_names(tables["outliers"], row, gene, len(genes)),
        )
    )


def _outlier_names(outliers: pd.DataFrame, row: np.ndarray, gene: np.ndarray, n_genes: int) -> np.ndarray:
    """Name, for each effect, the controls and the perturbed samples whose value of the gene was left out."""
    listed: dict[int, str] = {}
    for sample, of_gene, of_row in outliers[["sample", "gene", "row"]].drop_duplicates().itertuples(index=False):
        key = (of_row + 1) * n_genes + of_gene  # so that the keys of the controls are the genes
        listed[key] = f"{listed[key]}; {sample}" if key in listed else sample
    keys, texts = pd.Index(list(listed), dtype=int), np.array([*listed.values(), ""], dtype=object)
    names, own = texts[keys.get_indexer(gene)], keys.get_indexer((row + 1) * n_genes + gene)
    has_own = np.flatnonzero(own >= 0)
    names[has_own] = [f"{names[at]}; {texts[own[at]]}".removeprefix("; ") for at in has_own]
    return names


def _tabulate(data: Dataset, effects: Effects, shown: np.ndarray, max_rows: int) -> _Tests:
    """Adjust the p-values of the ``shown`` rows of the effects, and count the calls."""
    pvalue = effects.pvalue
    qvalue = q_values(pvalue, effects.base_mean)
    perturbations = perturbation_table(data, effects, qvalue <= FDR)
    arrays = {"log2fc": effects.log2fc, "se": effects.se, "pvalue": pvalue, "qvalue": qvalue}
    arrays["is_target"] = perturbed_mask(effects.conditions, data.genes)
    epistasis, pairs = _epistasis_rows(effects, data.genes, arrays["is_target"], shown, max_rows)
    tests = _Tests(perturbations, arrays, effects.outliers, _interaction_rows(effects, data.genes), epistasis, pairs)
    return tests if shown.all() else _reordered(tests, np.flatnonzero(shown))


def _interaction_rows(effects: Effects, genes: Sequence[str]) -> pd.DataFrame:
    """Return a row for each test of an interaction, with the ``row`` of its effect."""
    tested = effects.interactions
    pair, gene = np.nonzero(~np.isnan(tested.pvalue))
    arrays = {"log2fc": tested.log2fc, "se": tested.se, "pvalue": tested.pvalue}
    arrays["qvalue"] = q_values(tested.pvalue, effects.base_mean)
    labels = {"row": tested.rows[pair], "reference": tested.reference, "gene": np.array(genes, dtype=object)[gene]}
    return pd.DataFrame(labels | {name: array[pair, gene] for name, array in arrays.items()})


def _epistasis_rows(
    effects: Effects, genes: Sequence[str], is_target: np.ndarray, shown: np.ndarray, max_rows: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the most significant tests of the ``shown`` pairs, and a line for each pair that counts all its tests."""
    tested = effects.epistasis
    pvalue = np.where(shown[tested.rows[0], None], tested.pvalue, np.nan)
    qvalue = q_values(pvalue, effects.base_mean)
    pair, gene = np.divmod(_most_significant(pvalue.ravel(), max_rows), len(genes))
    labels = {"row": tested.rows[0, pair], "gene": np.array(genes, dtype=object)[gene]}
    arrays = {"log2fc": tested.log2fc, "se": tested.se, "pvalue": pvalue, "qvalue": qvalue}
    tests = pd.DataFrame(labels | {name: array[pair, gene] for name, array in arrays.items()})
    return tests, pair_table(tested, qvalue, effects.log2fc, is_target, effects.conditions)


def _most_significant(pvalue: np.ndarray, max_rows: int, first: np.ndarray | None = None) -> np.ndarray:
    """Return the rising indices of the ``max_rows`` smallest p-values that are not NaN. Those ``first`` lead."""
    tested = ~np.isnan(pvalue)
    if tested.sum() <= max_rows:
        return np.flatnonzero(tested)
    first = np.empty(0, int) if first is None else first
    rough = pvalue.astype(np.float32)  # so that a screen's copy takes half the memory
    rough.partition(max_rows)  # NaN goes last
    is_candidate = pvalue <= np.nextafter(rough[max_rows], np.inf)
    is_candidate[first] = True
    candidates = np.flatnonzero(is_candidate)
    keys = pvalue[candidates]
    keys[np.searchsorted(candidates, first)] = -1
    limit = np.partition(keys, max_rows)[max_rows]
    kept = keys < limit
    kept[np.flatnonzero(keys == limit)[: max_rows - kept.sum()]] = True
    return candidates[kept]


def _named_tests(tests: pd.DataFrame, comparisons: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Replace ``row`` with the comparison's keys. The mode is given only where a perturbation has several."""
    table = tests.sort_values(["row", "pvalue"], kind="stable").join(comparisons.filter(KEYS), on="row")
    if "context" not in table:
        table["context"] = pd.Series("", table.index, dtype=object)
    several_modes = comparisons.groupby("perturbation")["mode"].nunique().max() > 1
    return table.filter([*columns, *(["mode"] if several_modes else []), "dose", "time"]).reset_index(drop=True)


def _time_point(point: TimePoint, max_rows: int) -> _Tests:
    """Test one time point separately, so that a lasting response does not pass for the baseline, or for noise."""
    effects = estimate_effects(point.data)
    tests = _tabulate(point.data, effects, np.ones(len(effects.conditions), bool), max_rows)
    earlier = np.array([key in point.unmatched for key in zip(effects.conditions, effects.contexts, strict=True)], bool)
    table = with_earlier_controls(tests.perturbations, earlier)
    if point.kind == STIMULUS:
        verdict = np.where(table["responding"] > 0, "genes responded", "nothing responded").astype(object)
        table = table.assign(mode="", label=STIMULUS, reference="before the stimulus", verdict=verdict)
    elif point.kind == "genes under stimulus":
        table[["perturbation", "label"]] += f"+{STIMULUS}"
    return _at_time(tests._replace(perturbations=table), point.time)


def _at_time(tests: _Tests, time: float) -> _Tests:
    table = tests.perturbations.copy()
    table.insert(list(table).index("samples"), "time", time)
    return tests._replace(perturbations=table)


def _stacked(parts: list[_Tests], *, timed: bool) -> _Tests:
    """Concatenate the tests, sorted by perturbation and time, with the steady state first."""
    starts = np.cumsum([0, *(len(part.perturbations) for part in parts)])

    def stack(name: str) -> pd.DataFrame:
        tables = [getattr(part, name) for part in parts]
        if "row" in tables[0]:
            tables = [
                _renumbered(table, start + np.arange(starts[-1]))
                for table, start in zip(tables, starts[:-1], strict=True)
            ]
        return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)

    arrays = {name: np.vstack([part.arrays[name] for part in parts]) for name in parts[0].arrays}
    table = clear_early_failures(stack("perturbations").fillna({"dose": ""}))
    order = table.sort_values([key for key in KEYS if key in table], na_position="first", kind="stable").index
    table = table if timed else table.drop(columns="time")
    return _reordered(_Tests(table, arrays, *map(stack, _BY_ROW)), order.to_numpy())


def _reordered(tests: _Tests, rows: np.ndarray) -> _Tests:
    """Keep these comparisons, in this order."""
    new_row = np.zeros(len(tests.perturbations), int)
    new_row[rows] = np.arange(len(rows))
    by_row = (getattr(tests, name) for name in _BY_ROW)
    kept = [_renumbered(table[table["row"].isin([-1, *rows])], new_row) for table in by_row]
    arrays = {name: array[rows] for name, array in tests.arrays.items()}
    return _Tests(tests.perturbations.iloc[rows].reset_index(drop=True), arrays, *kept)


def _renumbered(table: pd.DataFrame, new_row: np.ndarray) -> pd.DataFrame:
    """Map the column ``row`` through ``new_row``. The −1 of the controls stays."""
    return table.assign(row=np.append(new_row, -1)[table["row"]]).reset_index(drop=True)
