"""Figures for notebooks and papers. They need matplotlib, from the extra ``plot``.

Each takes a ``Result``, and returns the ``Axes`` that it drew on. Those of effects also take a
``DifferentialExpression``.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rids_torch.de.fdr import FDR
from rids_torch.de.tables import effect_matrix, gene_ids
from rids_torch.errors import InputError
from rids_torch.gene_names import NameIndex
from rids_torch.output.effect_text import level_unit, perturbation_names
from rids_torch.output.report.effects import comparison_rows, placed_effects, ranked_perturbations, sample_groups
from rids_torch.output.report.heatmap import heat_map_of, heat_maps
from rids_torch.wording import examples

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from rids_torch.effects import DifferentialExpression
    from rids_torch.result import Result

__all__ = ["activities", "binding", "gene", "heatmap", "network", "samples", "volcano"]
_UP, _DOWN, _UNMOVED, _ACTIVATES, _REPRESSES = "#b2182b", "#2166ac", "#b4bcc6", "#0072b2", "#d55e00"  # as in the report
# Rules of thumb for a legible figure.
_NAMED_GENES = 12
_MAX_COLOURS, _MARKERS = 10, "o^s"  # more groups than colours differ in their markers too
_LEGEND_ROWS = 18
_ACTIVITY_BARS = 16
_MAX_GROUPS = 40
_SMALL = 7  # points


def _axes(ax: Axes | None, width: float = 5.5, height: float = 4.2) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise InputError("rt.plot needs matplotlib; pip install matplotlib") from None
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _text(name: str) -> str:
    """Keep matplotlib from reading a name as a formula."""
    return name.replace("$", r"\$")


def _finish(ax: Axes, title: str, x: str, y: str, *, legend: bool = True) -> Axes:
    ax.set(title=_text(title), xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    if legend:
        # Left to itself, Matplotlib would skip every name that starts with an underscore, and not only its own.
        artists: list[Any] = [*ax.collections, *ax.lines, *ax.containers]
        named = [each for each in artists if not re.fullmatch(r"_child\d+|_container\d+|_nolegend_", each.get_label())]
        shown = ax.legend(
            named,
            [" "] * len(named),
            fontsize=_SMALL + 1,
            frameon=False,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            ncols=1 + len(named) // _LEGEND_ROWS,
        )
        for text, artist in zip(shown.get_texts(), named, strict=True):
            text.set_text(artist.get_label())
    return ax


def _annotate(ax: Axes, points: pd.DataFrame, most: int | None = None) -> None:
    """Name points, given as rows of name, x and y, in their order.

    A name that would cover another is left out. Without a ``most``, all are wanted, and it moves up instead.
    """
    ax.autoscale_view()
    middle, boxes = np.mean(ax.get_xlim()), list[Any]()
    for name, x, y in points.itertuples(index=False):
        across, side = (-3, "right") if x > middle else (3, "left")
        label = ax.annotate(_text(name), (x, y), (across, 2), textcoords="offset points", ha=side, fontsize=_SMALL)
        while (covers := label.get_window_extent().expanded(1.2, 1.1).count_overlaps(boxes)) and most is None:
            label.xyann = across, label.xyann[1] + _SMALL
        if covers or len(boxes) == most:
            label.remove()
            continue
        if label.xyann[1] > _SMALL:
            line = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0}
            ax.annotate("", (x, y), label.xyann, textcoords="offset points", arrowprops=line)
        boxes.append(label.get_window_extent().expanded(1.2, 1.1))


def _gene_indices(result: Result | DifferentialExpression, names: str | Sequence[str]) -> list[int]:
    """Find measured genes by their names or ids."""
    measured, found = list(result._measured), []
    index = NameIndex(measured, gene_ids(result._tables, measured))
    for name in [names] if isinstance(names, str) else names:
        if (gene := index.find(name)) is None:
            raise InputError(f"{name!r} was not measured in this study, whose genes are like {examples(measured, 3)}")
        found.append(measured.index(gene))
    return list(dict.fromkeys(found))


def _comparison(result: Result | DifferentialExpression, name: str) -> int:
    """Return the row of ``perturbations`` that the report names so, or else the strongest of that perturbation."""
    names = perturbation_names(result.perturbations)
    rows = [names.index(name)] if name in names else result._comparisons(name)
    return int(result.perturbations["responding"][rows].idxmax())


def volcano(
    result: Result | DifferentialExpression,
    name: str,
    *,
    genes: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each gene's significance against its fold change under one perturbation.

    Args:
        result: a ``Result`` or a ``DifferentialExpression``.
        name: a ``perturbation`` or a ``label``, of which the strongest comparison is drawn, or a comparison as the
            report names it, such as ``"Trp53 in irradiated"``.
        genes: the genes to circle and name, whether they respond or not. By default, the most significant are named.
        ax: where to draw. Default: a new figure.

    Returns:
        The axes.

    Example:
        >>> rt.plot.volcano(result, "G2").get_title()
        'Effects of G2'
    """
    table, row = result.perturbations, _comparison(result, name)
    chosen_genes = None if genes is None else _gene_indices(result, genes)
    log2fc, pvalue, qvalue = (
        effect_matrix(result._tables, result._measured, column)[row] for column in ("log2fc", "pvalue", "qvalue")
    )
    points = pd.DataFrame({"gene": result._measured, "x": log2fc, "y": -np.log10(np.maximum(pvalue, 1e-300))})
    is_target, called = points["gene"].isin(table["perturbation"][row].split("+")), qvalue <= FDR
    ax = _axes(ax)
    for label, kind, colour in (
        (f"q > {FDR:g}", qvalue > FDR, _UNMOVED),
        (f"down, q ≤ {FDR:g}", called & (log2fc < 0), _DOWN),
        (f"up, q ≤ {FDR:g}", called & (log2fc > 0), _UP),
    ):
        cloud = points[kind & ~is_target]
        counted = f"{label} ({len(cloud):,})"
        ax.scatter(cloud["x"], cloud["y"], s=9, c=colour, linewidths=0, label=counted, rasterized=True)
    if is_target.any():
        ax.scatter(points["x"][is_target], points["y"][is_target], c="black", marker="D", s=25, label="the target")
    if (responds := called & ~is_target).any():
        ax.axhline(points["y"][responds].min(), c="grey", ls="--", lw=0.8, label=f"the largest p\nwith q ≤ {FDR:g}")
    if chosen_genes is None:
        best = points[responds].nlargest(4 * _NAMED_GENES, "y")
        _annotate(ax, pd.concat([points[is_target], best]).dropna(), _NAMED_GENES)
    else:
        chosen = points.iloc[chosen_genes].dropna()
        ax.scatter(chosen["x"], chosen["y"], s=45, facecolors="none", edgecolors="black", linewidths=0.8)
        _annotate(ax, chosen)
    return _finish(ax, f"Effects of {perturbation_names(table)[row]}", "log₂ fold change", "−log₁₀ p")


def samples(result: Result | DifferentialExpression, *, ax: Axes | None = None) -> Axes:
    """Plot the samples on their first two principal components, and name those that are flagged.

    Args:
        result: a ``Result`` or a ``DifferentialExpression``.
        ax: where to draw. Default: a new figure.

    Returns:
        The axes.

    Example:
        >>> rt.plot.samples(result).get_title()
        'Samples'
    """
    table, ax = result.samples.dropna(subset="PC1"), _axes(ax)
    groups = sample_groups(table)
    if groups.nunique() > _MAX_COLOURS * len(_MARKERS):
        is_perturbed = groups.isin(perturbation_names(result.perturbations))
        few = table["perturbation"].nunique() <= _MAX_COLOURS * len(_MARKERS)
        groups = table["perturbation"] if few else is_perturbed.map({True: "perturbed", False: "control"})
    for number, (group, members) in enumerate(table.groupby(groups, sort=False)):
        look: dict[str, Any] = {"c": f"C{number % _MAX_COLOURS}", "marker": _MARKERS[number // _MAX_COLOURS]}
        ax.scatter(
            members["PC1"], members["PC2"], s=25, label=_text(str(group)), zorder=2 + (group == "control"), **look
        )
    if len(flagged := table[table["flag"] != ""]):
        ax.scatter(flagged["PC1"], flagged["PC2"], s=110, facecolors="none", edgecolors="black", label="flagged")
        _annotate(ax, flagged[["sample", "PC1", "PC2"]], _NAMED_GENES)
    explained = [*result.info["effects"]["variance_explained"], 0, 0]
    return _finish(ax, "Samples", *(f"PC{axis + 1} ({explained[axis]:.0%} of the variance)" for axis in range(2)))


def gene(result: Result | DifferentialExpression, name: str, *, ax: Axes | None = None) -> Axes:
    """Plot one gene under every perturbation, or under the 40 that change it most surely.

    It shows each replicate. A large study keeps those for its most responsive genes, and the others get their fold
    changes with 95 % intervals.

    Args:
        result: a ``Result`` or a ``DifferentialExpression``.
        name: the gene's name or id.
        ax: where to draw. Default: a new figure.

    Returns:
        The axes.

    Example:
        >>> rt.plot.gene(result, "G3").get_title()
        'G3'
    """
    tables, measured, names = result._tables, list(result._measured), perturbation_names(result.perturbations)
    (index,) = _gene_indices(result, name)
    columns = {key: effect_matrix(tables, measured, key)[:, index] for key in ("log2fc", "se", "pvalue", "qvalue")}
    effects = pd.DataFrame(columns, names)
    effects = effects[effects["pvalue"].rank(method="first", na_option="bottom") <= _MAX_GROUPS]
    levels = tables["levels"].query(f"gene == {index}")["level"].to_numpy() if "levels" in tables else np.empty(0)
    if len(levels):
        groups = sample_groups(result.samples)[: len(levels)]
        order = pd.Index([*groups[~groups.isin(names)].unique()[:_MAX_GROUPS], *effects.index])
        place = order.get_indexer(groups)
        spread = (groups.groupby(groups).cumcount() + 0.5) / groups.map(groups.value_counts()) - 0.5
        x, y = (place + 0.5 * spread.to_numpy())[place >= 0], levels[place >= 0]
        qvalue = effects["qvalue"].reindex(groups[place >= 0]).to_numpy()
    else:
        order, x, y, qvalue = effects.index, np.arange(len(effects)), effects["log2fc"], effects["qvalue"].to_numpy()
    ax = _axes(ax, max(4.5, 2 + 0.22 * len(order)))
    if not len(levels):
        ax.errorbar(x, y, 1.96 * effects["se"], fmt="none", ecolor=_UNMOVED, zorder=1)
    for label, chosen, colour in (
        ("controls", np.isnan(qvalue), "black"),
        (f"q > {FDR:g}", qvalue > FDR, _UNMOVED),
        (f"q ≤ {FDR:g}", qvalue <= FDR, _UP),
    ):
        if chosen.any():
            ax.scatter(x[chosen], y[chosen], s=18, c=colour, label=label)
    ax.set_xticks(range(len(order)), list(map(_text, order)), rotation=90, fontsize=_SMALL + 1)
    title = measured[index]
    if len(effects) < len(names):
        title += f", under {len(effects)} of {len(names):,} perturbations"
    return _finish(ax, title, "", level_unit(result.info, tables) if len(levels) else "log₂ fold change")


def heatmap(
    result: Result | DifferentialExpression, *, genes: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the clustered fold changes of up to 60 responding genes under the 60 strongest perturbations.

    Args:
        result: a ``Result`` or a ``DifferentialExpression``.
        genes: the genes to show instead, in this order, under the 60 perturbations that change them most surely.
        ax: where to draw. Default: a new figure.

    Returns:
        The axes.

    Example:
        >>> len(rt.plot.heatmap(result).images)
        1
    """
    total, tables = len(result.perturbations), result._tables
    if genes is not None:
        heat = heat_map_of(_effects_on(result, _gene_indices(result, genes)), FDR)
    elif maps := heat_maps(placed_effects(tables, result._measured), FDR):
        heat = maps[0]
    else:
        raise InputError(f"no gene responds at q ≤ {FDR:g}, so there is nothing to draw")
    names = perturbation_names(ranked_perturbations(tables))
    rows, genes = [names[row] for row in heat["rows"]], [result._measured[index] for index in heat["genes"]]
    ax = _axes(ax, max(5.5, 2.5 + 0.13 * len(genes)), 2 + 0.14 * len(rows))
    values = np.array(heat["log2fc"], dtype=float)
    image = ax.imshow(values, "RdBu_r", vmin=-heat["limit"], vmax=heat["limit"], aspect="auto")
    row, column = np.nonzero(heat["significant"])
    ax.scatter(column, row, s=3, c="black", linewidths=0)
    ax.figure.colorbar(image, ax=ax, label="log₂ fold change", extend="both", shrink=0.7, pad=0.02)
    ax.set_xticks(range(len(genes)), list(map(_text, genes)), rotation=90, fontsize=_SMALL)
    ax.set_yticks(range(len(rows)), list(map(_text, rows)), fontsize=_SMALL)
    return _finish(ax, f"Responses to {len(rows)} of {total:,} perturbations (· q ≤ {FDR:g})", "", "", legend=False)


def _effects_on(result: Result | DifferentialExpression, genes: list[int]) -> pd.DataFrame:
    """Return all tests of some genes, indexed as ``placed_effects`` has them, even where ``effects`` is short."""
    if not genes:
        raise InputError("genes is empty; name at least one, or leave it out")
    tables = result._tables
    rows = comparison_rows(tables["perturbations"], ranked_perturbations(tables))
    places = {"row": rows.repeat(len(genes)), "gene": np.tile(genes, len(rows))}
    names = ("log2fc", "pvalue", "qvalue")
    return pd.DataFrame(
        places | {name: effect_matrix(tables, result._measured, name)[:, genes].ravel() for name in names}
    )


def activities(
    result: Result | DifferentialExpression, name: str, *, top: int = _ACTIVITY_BARS, ax: Axes | None = None
) -> Axes:
    """Plot the regulators and gene sets whose activity changed most surely under one perturbation.

    Args:
        result: a ``Result`` or a ``DifferentialExpression``, made with a ``prior`` or ``gene_sets``.
        name: a perturbation or a comparison, as for ``volcano``.
        top: the number of bars.
        ax: where to draw. Default: a new figure.

    Returns:
        The axes.

    Example:
        >>> sets = pd.DataFrame({"source": "pathway", "target": ["G1", "G3", "G4", "G5", "G6"]})
        >>> rt.plot.activities(rt.differential_expression(study.expression, gene_sets=sets), "G2").get_title()
        'Activities under G2'
    """
    table, row = result.activities, _comparison(result, name)
    if not isinstance(top, int | np.integer) or top < 1:
        raise InputError(f"top must be a whole number of 1 or more, not {top!r}")
    comparison = perturbation_names(result.perturbations)[row]
    table = table[comparison_rows(table, result.perturbations) == row].dropna(subset="pvalue")
    if table.empty:
        raise InputError(f"no activity was scored under {comparison}; give a prior or gene_sets that name its genes")
    best = table.nsmallest(top, "pvalue").sort_values("score", ignore_index=True)
    ax, called = _axes(ax, 7.5, 1.2 + 0.22 * len(best)), best["qvalue"] <= FDR
    for label, kind, colour in (
        (f"more active, q ≤ {FDR:g}", called & (best["score"] > 0), _UP),
        (f"less active, q ≤ {FDR:g}", called & (best["score"] <= 0), _DOWN),
        (f"q > {FDR:g}", ~called, _UNMOVED),
    ):
        if kind.any():
            ax.barh(best.index[kind], best["score"][kind], color=colour, label=label)
    ax.axvline(0, c="black", lw=0.6)
    ax.set_yticks(best.index, list(map(_text, best["source"])), fontsize=_SMALL + 1)
    return _finish(ax, f"Activities under {comparison}", "Score", "")


def network(result: Result, top: int = 40, *, ax: Axes | None = None) -> Axes:
    """Plot the best edges. Those that are not confident are dashed.

    Args:
        result: a ``Result``.
        top: the number of edges.
        ax: where to draw. Default: a new figure.

    Returns:
        The axes.

    Example:
        >>> rt.plot.network(result, 10).get_title()
        'The top 10 edges'
    """
    from rids_torch.output.export import confident_edge_count, top_edges
    from rids_torch.output.report.layout import layout

    if not hasattr(result, "edges") or result.edges.empty:
        raise InputError("there are no edges to draw; rt.fit infers them")
    edges, (fdr, confident) = top_edges(result._run, top), confident_edge_count(result._run)
    placed, ax = layout(list(zip(edges["source"], edges["target"], strict=True))), _axes(ax, 8, 5.5)
    at = dict(zip(placed["genes"], zip(placed["x"], placed["y"], strict=True), strict=True))
    for edge in edges.itertuples():
        head, colour = ("-|>", _ACTIVATES) if edge.sign > 0 else ("|-|,widthA=0,widthB=0.3", _REPRESSES)
        style = {"arrowstyle": head, "color": colour, "shrinkA": 4, "shrinkB": 6, "connectionstyle": "arc3,rad=0.06"}
        ax.annotate("", at[edge.target], at[edge.source], arrowprops=style | {"ls": "--" if edge.qvalue > fdr else "-"})
    perturbed = np.array([result._run.model.perturbed[result.genes.index(name)] for name in at])
    for label, chosen, fill in ("perturbed", perturbed, "black"), ("not perturbed", ~perturbed, "white"):
        x, y = np.array(list(at.values()))[chosen].T
        ax.scatter(x, y, s=30, c=fill, edgecolors="black", label=label, zorder=4)
    backing = {"color": "white", "alpha": 0.7, "pad": 0.3, "linewidth": 0}
    for name, point in at.items():
        ax.annotate(_text(name), point, (0, 5), textcoords="offset points", ha="center", size=_SMALL + 1, bbox=backing)
    ax.plot([], [], color=_ACTIVATES, label="activates")
    ax.plot([], [], color=_REPRESSES, label="represses")
    if confident is not None:
        ax.plot([], [], "--", color="grey", label=f"q > {fdr:g}")
    ax.margins(0.06)
    ax.set_axis_off()
    return _finish(ax, f"The top {len(edges):,} edges", "", "")


def binding(result: Result, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the share of bound genes by their response to a regulator, beside that of like genes that do not respond.

    What stands above that background is the share of direct targets.

    Args:
        result: a ``Result`` that was fitted with ``binding``.
        name: the regulator. Default: the first.
        ax: where to draw. Default: a new figure.

    Returns:
        The axes.

    Example:
        >>> counts = rt.simulate(80, 1, family="log", assay="counts", replicates=3).expression
        >>> fitted = rt.fit(counts, binding={rt.read(counts).perturbed[0]: ["G3", "G5", "G8"]}, steps=1)
        >>> rt.plot.binding(fitted).get_ylabel()
        'Share that is bound'
    """
    table = result._tables.get("binding", pd.DataFrame({"source": []}))
    if table.empty:
        raise InputError("this result has no binding of a perturbed gene; fit with binding=")
    name = table["source"].iloc[0] if name is None else name
    if name not in set(table["source"]):
        raise InputError(f"the binding of {name!r} was not given; that of {examples(table['source'])} was")
    groups, ax = table[table["source"] == name], _axes(ax, width=7)
    # The strongest responders of each side are at the two ends.
    groups = pd.concat(
        [groups.query("side == 'activated'"), groups.query("side == 'repressed'")[::-1]], ignore_index=True
    )
    for side, colour in (("activated", _ACTIVATES), ("repressed", _REPRESSES)):
        bars = groups[groups["side"] == side]
        ax.bar(bars.index, bars["bound"], color=colour, label=f"seems {side}")
    ax.plot(groups.index, groups["background"], "k--", linewidth=1, label="like genes that\ndo not respond")
    ranks = [f"{first:,}–{last:,}" for first, last in groups[["first", "last"]].to_numpy()]
    ax.set_xticks(groups.index, ranks, rotation=60, ha="right", rotation_mode="anchor", fontsize=_SMALL + 1)
    window = groups["window"].iloc[0]
    title = f"Genes with a peak of {name} within {window:,} bases" if window else f"Genes that {name} binds"
    return _finish(ax, title, "Rank of the p-value on each side", "Share that is bound")
