"""Write docs/reference/api.md from the signatures and Google-style docstrings of the public API.

Only text from our own source reaches the page, so it is the same on every version of Python and of the libraries.
"""

from __future__ import annotations

import inspect
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import rids_torch as rt
from rids_torch import compat
from rids_torch.classifier.feature_table import FEATURES

PAGE = Path(__file__).resolve().parents[1] / "docs/reference/api.md"
INTRODUCTION = """\
# Python API

`python scripts/api_page.py` writes this page from the docstrings. The examples run as tests, in an empty folder, and
assume:

```python
import numpy as np
import pandas as pd
import torch

import rids_torch as rt

study = rt.simulate(12, 9, degree=2, noise=0.02, signed=True)
classifier, given = rt.EdgeClassifier.load(), []
classifier.register_forward_pre_hook(lambda module, inputs: given.extend(inputs))
result = rt.fit(study.expression, classifier=classifier)
features = given[0]  # what the classifier was handed
```"""
# A public name goes under the last topic whose prefix its module has.
TOPICS = {
    "Reading, fitting and scoring": ("rids_torch",),
    "Figures": ("rids_torch.plot",),
    "PyTorch parts": ("rids_torch.nn",),
    "Recovery theory": ("rids_torch.paper",),
    "The edge classifier": ("rids_torch.classifier", "rids_torch.features"),
}
_LISTS = ("Args", "Attributes", "Raises")  # the sections that hold "name: text" items
_SECTION = re.compile(r"^(Args|Attributes|Returns|Yields|Raises|Warns|Notes?|References|Examples?):\n", re.MULTILINE)
_LIBRARY_HOOKS = {"extra_repr"}  # PyTorch calls these; users do not
_EARLIER_NAMES = {*compat.CLASSIFIER_ATTRIBUTES, "spread"}  # which work, but are not advertised
_WIDTH = 100  # of a signature on one line; GitHub scrolls a code block that is much wider


class Entry(NamedTuple):
    """A public function, class, method or property."""

    name: str
    kind: str
    definition: Any
    members: tuple[Entry, ...] = ()

    @property
    def sections(self) -> dict[str, str]:
        """The docstring's sections by title. The text before the first is under ``""``."""
        description, *rest = _SECTION.split(inspect.cleandoc(self.definition.__doc__ or ""))
        bodies = (textwrap.dedent(body).strip("\n") for body in rest[1::2])
        titles = ("Example" if title == "Examples" else title for title in rest[::2])
        return {"": description.strip()} | dict(zip(titles, bodies, strict=True))

    @property
    def signature(self) -> inspect.Signature:
        """The signature without ``self``. It is empty for a class whose constructor is a library's."""
        function = _constructor(self.definition) if self.kind == "class" else self.definition
        if function is None:
            return inspect.Signature()
        signature = inspect.signature(function)
        parameters = [each for each in signature.parameters.values() if each.name not in ("self", "cls", "_cls")]
        returned = signature.empty if self.kind == "class" else signature.return_annotation
        return signature.replace(parameters=parameters, return_annotation=returned)


def public_api() -> list[Entry]:
    """List the public functions, then the classes with their members. Aliases are left out."""
    named = {f"rt.{name}": getattr(rt, name) for name in rt.__all__}
    for module in ("plot", "theory"):
        named |= {f"rt.{module}.{name}": getattr(getattr(rt, module), name) for name in getattr(rt, module).__all__}
    named = {name: value for name, value in named.items() if name.endswith(f".{value.__name__}")}
    functions = [Entry(name, "function", value) for name, value in named.items() if inspect.isfunction(value)]
    classes = [value for value in named.items() if inspect.isclass(value[1])]
    return functions + [Entry(name, "class", cls, tuple(_members(cls))) for name, cls in classes]


def _our_attributes(cls: type) -> dict[str, Any]:
    """Collect the attributes that a class and its bases define in this package, in the order of the source."""
    bases = [base for base in reversed(cls.__mro__) if base.__module__.startswith("rids_torch")]
    return {name: value for base in bases for name, value in vars(base).items()}


def _constructor(cls: type) -> Any:
    attributes = _our_attributes(cls)
    return cls.__new__ if issubclass(cls, tuple) else attributes.get("__init__")


def _members(cls: type) -> Iterator[Entry]:
    attributes = items(Entry(cls.__name__, "class", cls).sections.get("Attributes", ""))
    described = {name for names, _ in attributes for name in names.split(", ")}  # a property may be among them
    for name, value in _our_attributes(cls).items():
        if name.startswith("_") or name in _LIBRARY_HOOKS | _EARLIER_NAMES | described:
            continue
        if isinstance(value, property | cached_property):
            yield Entry(f"{cls.__name__}.{name}", "property", value.fget if isinstance(value, property) else value.func)
        elif isinstance(value, staticmethod | classmethod) or inspect.isfunction(value):
            yield Entry(f"{cls.__name__}.{name}", "method", getattr(value, "__func__", value))


def items(section: str) -> list[tuple[str, str]]:
    """Split a section such as ``Args`` into (names, text), where the names may be several: ``low, high``."""
    pairs = (item.partition(":") for item in re.split(r"\n(?=\S)", section) if item)
    return [(names, " ".join(text.split())) for names, _, text in pairs]


def _annotation(annotation: Any) -> str:
    """Return an annotation as the source spells it. The repr of an evaluated one varies with the version."""
    text = getattr(annotation, "__forward_arg__", annotation)  # a NamedTuple wraps its annotations
    if not isinstance(text, str):
        raise TypeError(f"{annotation} was evaluated; its module needs `from __future__ import annotations`")
    return text


def _default(value: Any) -> str:
    """Return a literal's repr, and ``...`` for anything else, such as a path on this machine."""
    parts = value if isinstance(value, tuple) else (value,)
    return repr(value) if all(isinstance(part, str | int | float | None) for part in parts) else "..."


class _Verbatim(str):
    """Text that ``inspect`` prints without quotes."""

    def __repr__(self) -> str:
        return str(self)


def _signature_text(entry: Entry) -> str:
    signature, parts = entry.signature, []
    returned = signature.return_annotation
    arrow = "" if returned is signature.empty else f" -> {_annotation(returned)}"
    if entry.kind == "property":
        return entry.name + arrow.replace(" ->", ":", 1)
    for parameter in signature.parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(part.startswith("*") for part in parts):
            parts.append("*")
        if parameter.annotation is not parameter.empty:
            parameter = parameter.replace(annotation=_Verbatim(_annotation(parameter.annotation)))
        if parameter.default is not parameter.empty:
            parameter = parameter.replace(default=_Verbatim(_default(parameter.default)))
        parts.append(str(parameter))
    line = f"{entry.name}({', '.join(parts)}){arrow}"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{entry.name}(", *(f"    {part}," for part in parts), f"){arrow}"])


def _inline(text: str) -> str:
    """Turn ``code`` into Markdown's, and escape what Markdown would take for markup outside it."""
    pieces = re.split(r"``?(.+?)``?", text, flags=re.DOTALL)
    pieces[::2] = (re.sub(r"[*<~$]|(?<!\w)_|_(?!\w)", r"\\\g<0>", piece) for piece in pieces[::2])
    return "`".join(pieces)


def _paragraphs(text: str) -> Iterator[str]:
    """Yield Markdown blocks. Doctests and indented blocks, such as equations, become code."""
    for block in filter(None, re.split(r"\n{2,}", text)):
        if doctest := re.search(r"^>>>", block, re.MULTILINE):
            yield from _paragraphs(block[: doctest.start()].rstrip())
            yield f"```pycon\n{block[doctest.start() :]}\n```"
        elif block.startswith("    "):
            yield f"```text\n{textwrap.dedent(block)}\n```"
        else:
            yield _inline(block)


def _entry_blocks(entry: Entry, level: int) -> Iterator[str]:
    yield f"{'#' * level} `{entry.name}`"
    yield f"```python\n{_signature_text(entry)}\n```"
    for title, body in entry.sections.items():
        if title:
            yield f"**{title}**"
        if title in _LISTS:
            yield "\n".join(f"- `{names.replace(', ', '`, `')}`: {_inline(text)}" for names, text in items(body))
        else:
            yield from _paragraphs(body)
    for member in entry.members:
        yield from _entry_blocks(member, level + 1)


def _topic(entry: Entry) -> str:
    module = entry.definition.__module__
    if module == "rids_torch":  # a class gives its public path
        module = f"rids_torch.{rt._HOMES[entry.definition.__name__]}"
    return [title for title, prefixes in TOPICS.items() if module.startswith(prefixes)][-1]


def _link(entry: Entry) -> str:
    return f"[`{entry.name}`](#{entry.name.lower().replace('.', '')})"


def _feature_blocks() -> Iterator[str]:
    """Yield the table of features, with one row for a feature that both targets and regulators have."""
    kinds = defaultdict(list)
    for feature in FEATURES:
        kinds[f"`{feature.name}`", _inline(feature.description), _inline(feature.scale)].append(f"`{feature.kind}`")
    rows = [("field", "name", "meaning", "scale"), ("---",) * 4]
    rows += [(", ".join(fields), *cells) for cells, fields in kinds.items()]
    yield "## The classifier's features"
    yield (
        "Each is an entry in a field of [`rt.EdgeFeatures`](#rtedgefeatures), such as\n"
        '`features.signed["response"]`. `signed` and `unsigned` describe a candidate edge, `targets` a gene,\n'
        "`sources` a regulator, and `study` the whole study."
    )
    yield "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows)


def render() -> str:
    """Return the whole page as Markdown."""
    entries = public_api()
    topics = {title: [entry for entry in entries if _topic(entry) == title] for title in TOPICS}
    index = [f"- {title}: {', '.join(map(_link, group))}" for title, group in topics.items()]
    blocks = [INTRODUCTION, "\n".join([*index, "- [The classifier's features](#the-classifiers-features)"])]
    for title, group in topics.items():
        blocks += [f"## {title}", *(block for entry in group for block in _entry_blocks(entry, level=3))]
    return "\n\n".join([*blocks, *_feature_blocks()]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8", newline="\n")
    print(f"Wrote {PAGE}")
