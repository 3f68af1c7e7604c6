"""The arguments of ``Dataset`` up to release 3, when it took its design piece by piece. They keep working."""

from __future__ import annotations

from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar

from rids_torch.sheet.schema import TIMING, SampleSheet

_Class = TypeVar("_Class", bound=type)
_ORDER = (
    *("genes", "values", "conditions", "batches", "scale", "variance", "notes", "log1p_base", "depth", "cells"),
    *("parts", "guides", "series", "times", "stimulated", "time_unit", "sheet", "covariates", "left_out"),
    *("reference_context", "cell_design", "gene_ids", "guide_table", "high_multiplicity"),
)


_ABOUT_THE_STUDY = {"time_unit", "covariates", "left_out", "reference_context"}


def with_released_arguments(cls: _Class) -> _Class:
    """Let ``Dataset(...)`` and ``dataclasses.replace`` take the pieces of a design, which go into its sheet."""
    construct = cls.__init__  # type: ignore[misc]

    @wraps(construct)
    def init(self: Any, *positional: Any, **named: Any) -> None:
        if len(positional) > 2 and isinstance(positional[2], SampleSheet):
            return construct(self, *positional, **named)
        named |= zip(_ORDER, positional, strict=False)
        design = _take_design(named)
        construct(self, design=design, **named)

    cls.__init__ = init  # type: ignore[misc]
    return cls


def _take_design(named: dict[str, Any]) -> SampleSheet:
    """Remove the design and its pieces from the arguments, and return them as one sheet."""
    design = named.pop("design", None)
    if "conditions" in named:
        conditions = named.pop("conditions")
        fits = design is not None and len(design) == len(conditions)
        design = design.assign(condition=conditions) if fits else SampleSheet.of(conditions)
    if design is None:
        raise TypeError("a Dataset needs a design, or the samples' conditions; rt.read makes one from a table")
    if len(table := named.pop("sheet", ())) == len(design) > 0:
        design = design.with_table(table)
    if "batches" in named:
        design = design.with_strata(named.pop("batches"))
    for name, column in {"series": "series", "times": "time", "stimulated": "stimulated"}.items():
        if name in named:
            values = named.pop(name)
            design = design.assign(**{column: TIMING[column] if values is None else list(values)})
    others = {name: named.pop(name) for name in named.keys() & _ABOUT_THE_STUDY}
    return replace(design, **others) if others else design
