"""The top of the network, for NetworkX, Cytoscape and AnnData."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from rids_torch.errors import InputError
from rids_torch.formats.h5ad import is_anndata
from rids_torch.formats.names import gene_name, tidy
from rids_torch.formats.writing import atomic
from rids_torch.output.run import Run
from rids_torch.wording import examples

if TYPE_CHECKING:
    import networkx as nx

_FDR = 0.1
_FEWEST = 100
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def confidence(run: Run) -> tuple[float, int | None]:
    """The false discovery rate, which is the fit's own if it had one, and how many edges are within it.

    The count is None where there are no q-values.
    """
    fdr, qvalues = run.info["settings"]["fdr"] or _FDR, run.edges["qvalue"]
    return fdr, None if qvalues.isna().all() else int((qvalues <= fdr).sum())


def best_edges(run: Run, top: int | None = None) -> pd.DataFrame:
    """The first ``top`` edges, with their ``sign`` and ``rank``. ``Result.to_networkx`` states the default."""
    if top is None:
        confident, genes = confidence(run)[1], len(run.model.genes)
        top = genes if confident is None else max(confident, min(genes, _FEWEST))
    elif not isinstance(top, int | np.integer) or top < 1:
        raise InputError(f"top must be a whole number of 1 or more, not {top!r}")
    edges = run.edges.iloc[:top].reset_index(drop=True)
    return edges.assign(sign=np.where(edges["weight"] < 0, -1, 1), rank=np.arange(1, len(edges) + 1))


def gene_table(run: Run, edges: pd.DataFrame) -> pd.DataFrame:
    """A row per gene: whether it was measured and perturbed, and how many targets and regulators ``edges`` give it."""
    model = run.model
    genes = pd.Index(model.genes, dtype=object)
    ends = {"targets": "source", "regulators": "target"}
    degrees = {name: np.bincount(genes.get_indexer(edges[end]), minlength=len(genes)) for name, end in ends.items()}
    flags = {"measured": np.arange(len(genes)) < model.measured, "perturbed": model.perturbed}
    return pd.DataFrame(flags | degrees, index=genes)


def to_networkx(run: Run, top: int | None) -> nx.DiGraph:
    import networkx as nx

    edges, graph = best_edges(run, top), nx.DiGraph()
    graph.add_nodes_from(gene_table(run, edges).to_dict("index").items())
    for edge in edges.to_dict("records"):
        graph.add_edge(edge.pop("source"), edge.pop("target"), **edge)
    return graph


def write_graphml(run: Run, path: Path, top: int | None) -> None:
    """Genes without an edge are left out, and so is a NaN, whose spelling GraphML readers do not agree on."""
    import networkx as nx

    graph = to_networkx(run, top)
    graph.remove_nodes_from(list(nx.isolates(graph)))
    graph = nx.relabel_nodes(graph, lambda gene: _NOT_XML.sub(lambda found: ascii(found[0])[1:-1], gene))
    nx.set_node_attributes(graph, {gene: gene for gene in graph}, "name")
    for *_, edge in graph.edges(data=True):
        edge["interaction"] = "activates" if edge["sign"] > 0 else "represses"
        if np.isnan(edge["qvalue"]):
            del edge["qvalue"]
    with atomic(path) as partial:
        nx.write_graphml(graph, partial, named_key_ids=True)


def to_anndata(run: Run, adata: Any, top: int | None) -> Any:
    edges = best_edges(run, top)
    genes = gene_table(run, edges)
    if adata is None:
        try:
            from anndata import AnnData
        except ImportError:
            raise InputError("to_anndata needs anndata: pip install 'rids-torch[h5ad]'") from None
        adata = AnnData(var=genes[[]])
    elif not is_anndata(adata):
        raise InputError(f"to_anndata takes an AnnData, or nothing to make a new one; not {type(adata).__name__}")
    places = _places(genes.index, adata.var)
    source, target = (places[edges[end]].to_numpy() for end in ("source", "target"))
    inside = (source >= 0) & (target >= 0)
    for name in ("weight", "score"):
        entries = edges[name].to_numpy()[inside], (source[inside], target[inside])
        adata.varp[f"rids_{name}"] = sparse.csr_matrix(entries, shape=(adata.n_vars, adata.n_vars))
    found = places.to_numpy() >= 0
    for name, column in genes[found].set_axis(places[found]).items():
        adata.var[f"rids_{name}"] = column.reindex(range(adata.n_vars), fill_value=column.dtype.type(0)).to_numpy()
    # An object array, which is how anndata stores text under every version of pandas.
    named = edges.astype({"source": object, "target": object}) if len(edges) else edges.astype("category")
    adata.uns["rids"] = {"edges": named, "absent": genes.index[~found].to_numpy()}
    return adata


def _places(genes: pd.Index, var: pd.DataFrame) -> pd.Series:
    """Each gene's row of ``var``, or −1: by the column that names the most genes, and failing that by the index."""

    def find(names: Any) -> np.ndarray:
        rows = {gene_name(tidy(name)): row for row, name in reversed(list(enumerate(names)))}
        return np.array([rows.get(gene, -1) for gene in genes])

    by_index = find(var.index)
    by_column = (find(column) for _, column in var.select_dtypes(exclude=["number", "bool"]).items())
    options = [by_index, *(np.where(rows >= 0, rows, by_index) for rows in by_column)]
    places = max(options, key=lambda rows: (rows >= 0).sum())
    if (places < 0).all():
        raise InputError(
            f"none of the network's genes ({examples(genes, 3)}) is in var_names ({examples(var.index, 3)}) or in a "
            "column of var; pass the AnnData that was fitted, or add a column of these names"
        )
    return pd.Series(places, index=genes)
