"""Build command-line flags from the fields of ``Settings`` and ``ReadOptions``, and define the shared ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import Field, fields
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

import typer

from rids_torch.io.formats.options import REPEATABLE, ReadOptions
from rids_torch.settings import PRESETS, Settings, plain_type

Command = Callable[..., None]
STUDY, RUN = "Your study", "The run"
_READING, _METHOD, _MACHINE = "If the data is read wrongly", "The method", "The machine"
_PANEL_ORDER = ["", STUDY, RUN, _READING, _METHOD, _MACHINE]
_DEFAULT_PANELS = {ReadOptions: _READING, Settings: _METHOD}
_FIELD_PANELS = dict.fromkeys(["design", "gene_map", "batch", "context", "unit", "covariate"], STUDY)
_FIELD_PANELS |= dict.fromkeys(["fdr", "top", "holdout"], RUN)
_FIELD_PANELS |= dict.fromkeys(["device", "threads", "dtype", "chunk"], _MACHINE)
_METAVARS = {int: "N", float: "X", bool: ""}


def option(text: str, metavar: str | None = None, *names: str, panel: str | None = None) -> Any:
    """Return a Typer option with this help text, shown in the given panel of ``--help``."""
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def switch(name: str, text: str, panel: str | None = None) -> Any:
    """Return a boolean flag that has no ``--no-`` counterpart."""
    return option(text, "", name, panel=panel)


RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="A folder that `rids fit` wrote.")]
Force = Annotated[bool, switch("--force", "Replace what is already there.")]


def with_flags(*sources: type) -> Callable[[Command], Command]:
    """Return a decorator that replaces a command's ``**options`` by a flag for each field of the given dataclasses.

    A flag that is not given arrives as None.
    """

    def extend(command: Command) -> Command:
        original = signature(command, eval_str=True)
        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in original.parameters.values() if p.kind != p.VAR_KEYWORD]
        for source in sources:
            hints = get_type_hints(source)
            parameters += [
                _flag(field, plain_type(hints[field.name]), _DEFAULT_PANELS[source]) for field in fields(source)
            ]
        parameters.sort(key=_panel_index)
        command.__signature__ = original.replace(parameters=parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in parameters}
        return command

    return extend


def _panel_index(parameter: Parameter) -> int:
    _, info = get_args(parameter.annotation)
    return _PANEL_ORDER.index(info.rich_help_panel or "")


def _flag(field: Field, kind: Any, panel: str) -> Parameter:
    """Build the parameter for one field.

    The library checks the value, so that a flag, a config file and a keyword give the same error message.
    """
    name = "--" + field.name.replace("_", "-")
    metavar = "FILE" if field.name in ("design", "gene_map") else _METAVARS.get(kind, "TEXT")
    info = option(_help(field, kind), metavar, name, panel=_FIELD_PANELS.get(field.name, panel))
    parsed: Any = kind if kind in (int, float, bool) else list[str] if field.name in REPEATABLE else str
    return Parameter(field.name, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[parsed | None, info])


def _help(field: Field, kind: Any) -> str:
    """Return a field's help text, with its choices and its default."""
    text = field.metadata["help"]
    if get_origin(kind) is Literal:
        text += f" One of: {', '.join(get_args(kind))}."
    default = PRESETS["default"].get(field.name, field.default)
    if default is None or kind is bool:
        return text
    if field.default is None:
        return f"{text} Default: {default}, or as the preset says."
    return f"{text} Default: {default}."
