"""Flags made from the fields of ``Settings`` and ``ReadOptions``, and those that several commands share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import Field, fields
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

import typer

from rids_torch.io.formats.options import ReadOptions
from rids_torch.settings import PRESETS, Settings, plain_type

Command = Callable[..., None]
STUDY, RUN = "Your study", "The run"
_READING, _METHOD, _MACHINE = "If the data is read wrongly", "The method", "The machine"
_ORDER = ["", STUDY, RUN, _READING, _METHOD, _MACHINE]
_PANELS = {ReadOptions: _READING, Settings: _METHOD}
_MOVED = {"design": STUDY} | dict.fromkeys(["fdr", "top", "holdout"], RUN)
_MOVED |= dict.fromkeys(["device", "threads", "dtype", "chunk"], _MACHINE)
_METAVARS = {int: "N", float: "X", bool: ""}


def option(text: str, metavar: str | None = None, *names: str, panel: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def switch(name: str, text: str, panel: str | None = None) -> Any:
    """A flag with no ``--no-`` twin."""
    return option(text, "", name, panel=panel)


RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="A folder that `rids fit` wrote.")]
Force = Annotated[bool, switch("--force", "Replace what is already there.")]


def with_flags(*sources: type) -> Callable[[Command], Command]:
    """Give a command, in place of its ``**options``, a flag for each field. One that is not given arrives as None."""

    def extend(command: Command) -> Command:
        own = signature(command, eval_str=True)
        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in own.parameters.values() if p.kind != p.VAR_KEYWORD]
        for source in sources:
            hints = get_type_hints(source)
            parameters += [_flag(field, plain_type(hints[field.name]), _PANELS[source]) for field in fields(source)]
        parameters.sort(key=_place_in_help)
        command.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in parameters}
        return command

    return extend


def _place_in_help(parameter: Parameter) -> int:
    _, info = get_args(parameter.annotation)
    return _ORDER.index(info.rich_help_panel or "")


def _flag(field: Field, kind: Any, panel: str) -> Parameter:
    """The library checks the value, so that a flag, a config file and a keyword get the same message."""
    name = "--" + field.name.replace("_", "-")
    metavar = "FILE" if field.name == "design" else _METAVARS.get(kind, "TEXT")
    info = option(_help(field, kind), metavar, name, panel=_MOVED.get(field.name, panel))
    parsed: Any = kind if kind in (int, float, bool) else str
    return Parameter(field.name, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[parsed | None, info])


def _help(field: Field, kind: Any) -> str:
    text = field.metadata["help"]
    if get_origin(kind) is Literal:
        text += f" One of: {', '.join(get_args(kind))}."
    default = PRESETS["default"].get(field.name, field.default)
    if default is None or kind is bool:
        return text
    if field.default is None:
        return f"{text} Default: {default}, or as the preset says."
    return f"{text} Default: {default}."
