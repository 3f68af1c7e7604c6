"""The commands that use a finished run: report, predict, suggest, steer and export."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import rids_torch as rt
from rids_torch.cli.console import print_stderr
from rids_torch.cli.flags import Force, RunPath, option, switch
from rids_torch.errors import InputError

Context = Annotated[
    str | None, option("The context to predict in. Default: the untreated one, or else the first.", "NAME")
]


def report(run: RunPath) -> None:
    """Write RUN/report.html, one page that opens offline."""
    from rids_torch.output.folder import add_report
    from rids_torch.output.tables import REPORT

    result = rt.load(run)
    add_report(run, result.info, result.report)
    print(run / REPORT)


def predict(
    run: RunPath,
    perturb: Annotated[
        list[str],
        option(
            "`G1` knocks out a gene, and `G1+G7` two. `G1=0.2x` holds it at that multiple of the control, "
            "and `G1=3.5` at that level. Repeat the flag for more.",
            "LABEL",
        ),
    ],
    times: Annotated[
        str | None,
        option("Predict at these times, as in `0,10,20` or `30min,2h`. The run must have had time courses.", "LIST"),
    ] = None,
    interval: Annotated[float | None, option("Add an interval with this coverage, such as 0.9.", "P")] = None,
    noise: Annotated[bool, switch("--noise", "Give the interval of a new measurement, not of the true level.")] = False,
    context: Context = None,
    network_only: Annotated[
        bool, switch("--network-only", "Leave out the indirect effects that were learned beside the network.")
    ] = False,
) -> None:
    """Predict every gene's level under new perturbations.

    Prints a TSV in the input's units, with a row for each `--perturb`. With `--times` each of those has a row for
    each time, and with `--interval` a row for each gene.
    """
    from rids_torch.io.formats.writing import as_tsv

    if noise and interval is None:
        raise InputError("--noise widens an interval; give --interval too, such as 0.9")
    if interval is None:
        levels = rt.load(run).predict(perturb, times=times, context=context, network_only=network_only)
        table = levels.reset_index(allow_duplicates=True)  # a gene may be called "perturbation"
    elif network_only:
        raise InputError("intervals are for the whole prediction; give --interval or --network-only, not both")
    elif times is None:
        table = rt.load(run).predict_intervals(perturb, interval, context=context, noise=noise)
    else:
        raise InputError("intervals are for steady states; give --interval or --times, not both")
    print(as_tsv(table), end="")


def suggest(run: RunPath, n: Annotated[int, option("How many genes to suggest.", "N", "-n")] = 10) -> None:
    """Rank the genes to perturb next, with a reason for each."""
    from rids_torch.io.formats.writing import as_tsv

    table = rt.load(run).suggest(n)
    print(as_tsv(table), end="")
    if repeat := table.attrs.get("repeat"):
        print_stderr(
            f"Repeating the perturbation of {', '.join(repeat)} is expected to resolve more edges than a new one."
        )
    if pairs := table.attrs.get("pairs"):
        print_stderr(
            f"These untried pairs move the same genes, so they are least certain to add up: {', '.join(pairs)}."
        )
    if table.empty:
        print_stderr(
            "No new knockout is expected to settle an edge. A fit with --prior or --regulators knows more candidates."
        )


def steer(
    run: RunPath,
    goal: Annotated[Path, option("A file with a gene and its wanted level on each line, in the data's units.", "FILE")],
    n: Annotated[int, option("The most genes to perturb at once, from 1 to 3.", "N", "-n")] = 2,
    overexpress: Annotated[
        bool, switch("--overexpress", "Consider raising every gene, and not only those that the study raised.")
    ] = False,
    context: Context = None,
) -> None:
    """Find the perturbations that bring the cell nearest to a wanted state.

    Prints a TSV, the best first. `untested` names the perturbations that the study never made.
    """
    from rids_torch.io.formats.writing import as_tsv

    table = rt.load(run).steer(goal, n, overexpress=overexpress, context=context)
    print(as_tsv(table), end="")
    print_stderr(f"With no perturbation, the distance is {table.attrs['unperturbed']:.3g}.")


def export(
    run: RunPath,
    out: Annotated[Path, option("The file to write: NAME.graphml or NAME.h5ad.", "FILE")],
    adata: Annotated[Path | None, option("An .h5ad to add the network to; `--out` gets the copy.", "FILE")] = None,
    top: Annotated[
        int | None, option("How many edges. Default: those with a q-value of at most 0.1, or the best few.", "N")
    ] = None,
    force: Force = False,
) -> None:
    """Write the network as GraphML for Cytoscape, or into an .h5ad."""
    from rids_torch.io.formats.writing import files_among, refuse_existing, refuse_replacing
    from rids_torch.output.export import write_h5ad
    from rids_torch.output.run import read_run

    kind = out.suffix.lower()
    if adata and kind != ".h5ad":
        raise InputError(f"--out must end in .h5ad, with --adata; got {out}")
    if kind not in (".graphml", ".h5ad"):
        raise InputError(f"--out must end in .graphml or .h5ad; got {out}")
    refuse_replacing([out], files_among(adata))
    refuse_existing([out], force)
    if kind == ".graphml":
        rt.load(run).to_graphml(out, top)
    else:
        write_h5ad(read_run(run), out, adata, top)
    print(out)
