"""The ``rids`` command. Each command imports its libraries only when it runs, so that ``--help`` is fast."""

from __future__ import annotations

import atexit
import gc
from collections.abc import Sequence
from typing import Annotated

import typer

from rids_torch.cli.console import set_stdout_errors, with_error_messages
from rids_torch.cli.fitting import check, demo, effects, fit
from rids_torch.cli.flags import Command
from rids_torch.cli.ground_truth import benchmark, evaluate, simulate
from rids_torch.cli.runs import export, predict, report, steer, suggest
from rids_torch.version import __version__

_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # at Python's 700, the imports' objects are searched for cycles again and again

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)
_PANELS: dict[str, tuple[Command, ...]] = {
    "Analyse a study": (demo, check, effects, fit),
    "Use it": (report, predict, suggest, steer, export),
    "Test against a known network": (simulate, evaluate, benchmark),
}
for _panel, _commands in _PANELS.items():
    for _command in _commands:
        app.command(rich_help_panel=_panel)(with_error_messages(_command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"rids-torch {__version__}")
        raise typer.Exit


@app.callback()
def _rids(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Infer a signed, directed gene regulatory network from perturbation experiments and time courses.

    Start with `rids demo`, or with `rids fit expression.tsv --out runs/first`.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, on ``sys.argv`` by default. It always raises ``SystemExit``."""
    set_stdout_errors(exact=False)  # for the help, which is printed before any command runs
    if arguments is None:  # the process is the command's own
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)  # or Python would spend a second on collecting what it is about to drop
    app(arguments, prog_name="rids")
