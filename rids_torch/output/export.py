"""Export the top edges of a network to NetworkX, GraphML (for Cytoscape) and AnnData."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from rids_torch.de.tables import effect_matrix, gene_ids
from rids_torch.errors import InputError
from rids_torch.io.formats.h5ad import is_anndata
from rids_torch.io.formats.names import gene_name, tidy
from rids_torch.io.formats.writing import atomic
from rids_torch.output.effect_text import perturbation_names
from rids_torch.output.run import Run
from rids_torch.wording import examples

if TYPE_CHECKING:
    import networkx as nx

DEFAULT_FDR = 0.1  # DESeq2's default level
_MIN_EDGES = 100  # a rule of thumb: a study with few confident edges still gets a graph to explore
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def confident_edge_count(run: Run) -> tuple[float, int | None]:
    """Return the false discovery rate, and the number of edges whose q-value is at most that.

    The rate is the fit's ``fdr`` if it had one. The number is None where there are no q-values.
    """
    fdr = run.info["settings"]["fdr"] or DEFAULT_FDR
    qvalues = run.edges["qvalue"]
    if qvalues.isna().all():
        return fdr, None
    return fdr, int((qvalues <= fdr).sum())


def drop_empty_probability(edges: pd.DataFrame) -> pd.DataFrame:
    """Drop the ``probability`` column if it is all NaN.

    Only the edge classifier gives probabilities. Other methods leave the column empty, and runs of format 1 lack it.
    """
    empty = "probability" in edges and len(edges) and edges["probability"].isna().all()
    return edges.drop(columns="probability") if empty else edges


def _default_top(run: Run) -> int:
    """Return how many edges to export: the confident ones, with a floor, or one a gene without q-values."""
    _, confident = confident_edge_count(run)
    genes = len(run.model.genes)
    if confident is None:
        return genes
    return max(confident, min(genes, _MIN_EDGES))


def top_edges(run: Run, top: int | None = None) -> pd.DataFrame:
    """Return the first ``top`` edges, with their ``sign`` and ``rank``. ``Result.to_networkx`` states the default."""
    if top is None:
        top = _default_top(run)
    elif not isinstance(top, int | np.integer) or top < 1:
        raise InputError(f"top must be a whole number of 1 or more, not {top!r}")
    edges = drop_empty_probability(run.edges).iloc[:top].reset_index(drop=True)
    return edges.assign(sign=np.where(edges["weight"] < 0, -1, 1), rank=np.arange(1, len(edges) + 1))


def gene_table(run: Run, edges: pd.DataFrame) -> pd.DataFrame:
    """Return a row per gene: whether it was measured and perturbed, and its out- and in-degree in ``edges``."""
    model = run.model
    genes = pd.Index(model.genes, dtype=object)

    def degrees(end: str) -> np.ndarray:
        return np.bincount(genes.get_indexer(edges[end]), minlength=len(genes))

    columns = {
        "measured": np.arange(len(genes)) < model.measured,
        "perturbed": model.perturbed,
        "targets": degrees("source"),
        "regulators": degrees("target"),
    }
    return pd.DataFrame(columns, index=genes)


def to_networkx(run: Run, top: int | None) -> nx.DiGraph:
    """Build a directed graph of every gene and the ``top`` edges."""
    import networkx as nx

    edges, graph = top_edges(run, top), nx.DiGraph()
    graph.add_nodes_from(gene_table(run, edges).to_dict("index").items())
    nx.set_node_attributes(graph, gene_ids(run.tables, run.model.genes), "gene_id")
    for edge in edges.to_dict("records"):
        graph.add_edge(edge.pop("source"), edge.pop("target"), **edge)
    return graph


def write_graphml(run: Run, path: Path, top: int | None) -> None:
    """Write the ``top`` edges as GraphML.

    Genes without an edge are left out. So is a NaN q-value, since GraphML readers disagree on how NaN is spelt.
    """
    import networkx as nx

    graph = to_networkx(run, top)
    graph.remove_nodes_from(list(nx.isolates(graph)))
    graph = nx.relabel_nodes(graph, _xml_name)
    nx.set_node_attributes(graph, {gene: gene for gene in graph}, "name")
    for *_, edge in graph.edges(data=True):
        edge["interaction"] = "activates" if edge["sign"] > 0 else "represses"
        if np.isnan(edge["qvalue"]):
            del edge["qvalue"]
    with atomic(path) as partial:
        nx.write_graphml(graph, partial, named_key_ids=True)


def _xml_name(gene: str) -> str:
    """Replace the characters that XML cannot hold by Python escapes."""
    return _NOT_XML.sub(lambda match: match[0].encode("unicode_escape").decode(), gene)


def _import_anndata(purpose: str) -> Any:
    try:
        import anndata
    except ImportError:
        raise InputError(f"{purpose} needs the anndata package; pip install anndata") from None
    return anndata


def to_anndata(run: Run, adata: Any, top: int | None) -> Any:
    """Add the ``top`` edges to ``adata`` in place, or to a new AnnData if it is None, and return it.

    Text is stored as object arrays: before 0.13, anndata may refuse to write the strings that pandas 3 makes.
    """
    edges = top_edges(run, top)
    genes = gene_table(run, edges)
    if adata is None:
        no_cells = pd.DataFrame(index=pd.Index([], dtype=object))
        adata = _import_anndata("to_anndata").AnnData(obs=no_cells, var=genes[[]])
    elif not is_anndata(adata):
        raise InputError(f"to_anndata takes an AnnData, or nothing to make a new one; not {type(adata).__name__}")
    var_rows = _var_rows(genes.index, gene_ids(run.tables, run.model.genes), adata.var)
    source, target = (var_rows[edges[end]].to_numpy() for end in ("source", "target"))
    both_present = (source >= 0) & (target >= 0)
    adata.varp.pop("rids_probability", None)  # an earlier export may have left one, and this run may have none
    for name in edges.columns.intersection(["weight", "score", "probability"]):
        entries = edges[name].to_numpy()[both_present], (source[both_present], target[both_present])
        adata.varp[f"rids_{name}"] = sparse.csr_matrix(entries, shape=(adata.n_vars, adata.n_vars))
    present = var_rows.to_numpy() >= 0
    for name, column in genes[present].set_axis(var_rows[present]).items():
        zero = column.dtype.type(0)  # for the genes of adata that the network lacks
        adata.var[f"rids_{name}"] = column.reindex(range(adata.n_vars), fill_value=zero).to_numpy()
    named = edges.astype({"source": object, "target": object})
    if edges.empty:  # HDF5 finds no type in an empty column of objects
        names = pd.CategoricalDtype(genes.index)
        named = edges.astype({"source": names, "target": names})
    adata.uns["rids"] = {"edges": named, "absent": genes.index[~present].to_numpy()}
    _add_effects(run, adata, var_rows.to_numpy()[: run.model.measured])
    return adata


def _add_effects(run: Run, adata: Any, var_rows: np.ndarray) -> None:
    """Put the effects in ``varm``, [genes, comparisons], as tables with named columns.

    Programs index the arrays of release 3 by position, so those stay beside them, with their names in ``uns``.
    """
    for name in ("log2fc", "qvalue"):
        for key in (f"rids_{name}", f"rids_{name}_table"):
            adata.varm.pop(key, None)
        if len(run.tables.get("perturbations", ())):
            matrix = effect_matrix(run.tables, run.model.genes[: run.model.measured], name).T
            placed = np.full((adata.n_vars, matrix.shape[1]), np.nan, matrix.dtype)
            placed[var_rows[var_rows >= 0]] = matrix[var_rows >= 0]
            names = perturbation_names(run.tables["perturbations"])
            headings = pd.Index([each.replace("/", "∕") for each in names], dtype=object)  # HDF5 parts paths at a slash
            adata.varm[f"rids_{name}"] = placed
            adata.varm[f"rids_{name}_table"] = pd.DataFrame(placed, adata.var_names, headings, copy=False)
            adata.uns["rids"]["comparisons"] = np.array(names, dtype=object)


def write_h5ad(run: Run, path: Path, source: Path | None, top: int | None) -> None:
    """Write the network as an .h5ad file: alone, or added to a copy of the file ``source``."""
    anndata = _import_anndata("writing .h5ad")
    text_as_objects = pd.option_context("future.infer_string", False)
    nullable_text_kept = anndata.settings.override(allow_write_nullable_strings=True)  # where the source has some
    with text_as_objects, nullable_text_kept:
        try:
            source_data = None if source is None else anndata.read_h5ad(source)
        except (OSError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"cannot read {source} as .h5ad: {error}") from error
        annotated = to_anndata(run, source_data, top)
        with atomic(path) as partial:
            annotated.write_h5ad(partial)


def _var_rows(genes: pd.Index, ids: dict[str, str], var: pd.DataFrame) -> pd.Series:
    """Return each gene's row in ``var``, or −1, matched by the column that names the most genes, else by the index."""

    def find(names: Any) -> np.ndarray:
        rows: dict[str, int] = {}
        for row, name in enumerate(names):
            rows.setdefault(gene_name(tidy(name)), row)  # the first of a repeated name
        return np.array([rows.get(gene, rows.get(ids.get(gene, gene), -1)) for gene in genes])

    by_index = find(var.index)
    candidates = [by_index]
    for _, column in var.select_dtypes(exclude=["number", "bool"]).items():
        by_column = find(column)
        candidates.append(np.where(by_column >= 0, by_column, by_index))
    var_rows = max(candidates, key=lambda rows: (rows >= 0).sum())
    if (var_rows < 0).all():
        raise InputError(
            f"none of the network's genes ({examples(genes, 3)}) is in var_names ({examples(var.index, 3)}) or in a "
            "column of var; pass the AnnData that was fitted, or add a column of these names"
        )
    return pd.Series(var_rows, index=genes)
