"""The options of reading. Each settles one thing that the input can leave ambiguous."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args, get_origin, get_type_hints

from rids_torch.errors import InputError

REPEATABLE = ("batch", "covariate", "keep")  # the flags that may be given several times


class BatchColumn(str):
    """The name of a covariate that was given as a batch, and so is a category even if its levels are numbers."""


def _option(text: str) -> Any:
    return field(default=None, metadata={"help": text})


@dataclass(frozen=True)
class ReadOptions:
    """How to read expression data. Where an option is None, the reader infers it and says what it chose."""

    design: str | None = _option(
        "The sample sheet, which says what was perturbed in each sample; or a DREAM5 chip-features file."
    )
    column: str | None = _option("The column that holds the perturbation labels.")
    control: str | None = _option("The label of the controls; separate several with commas.")
    batch: str | None = _option(
        "The columns that hold batches, as in A,B. 'file' makes each file a batch, and 'none' puts all samples in one."
    )
    context: str | None = _option("The column of treatments, cell lines or tissues. Each gets its own effects.")
    unit: str | None = _option(
        "The column of independent replicates, such as clones or animals. Samples of one unit count as one."
    )
    covariate: tuple[str, ...] | None = _option(
        "A column of categories or numbers to adjust for. Repeat the flag for more."
    )
    time: str | None = _option(
        "The column of times. Without a column 'series', each combination of perturbation and batch is one time course."
    )
    label: str | None = _option("The label of every sample in a file that has no labels, such as 'stimulus'.")
    layer: str | None = _option("Which values to read: a layer or 'raw', a modality, or a measure such as TPM.")
    scale: Literal["counts", "linear", "log", "logfc"] | None = _option(
        "What the values are; logfc means log fold changes."
    )
    mode: Literal["knockout", "knockdown", "overexpression", "activation", "inhibition"] | None = _option(
        "What was done to the perturbed genes, if neither a column 'mode' nor the labels say it."
    )
    genes_in: Literal["columns", "rows"] | None = _option("Whether the table has its genes in columns or in rows.")
    assay: Literal["bulk", "single-cell"] | None = _option("Whether the samples are single cells, which are pooled.")
    gene_map: str | None = _option("A table, such as BioMart's, or a GTF that gives the gene ids their symbols.")
    symbols: str | None = _option("The column of the data or the gene map that names the genes. 'none' keeps the ids.")
    keep: tuple[str, ...] | None = _option("Names to treat as genes although they look like something else, as in A,B.")
    sheet: str | None = _option("The sheet of a workbook that holds the expression values.")
    encoding: str | None = _option("The encoding of text files, such as cp1250 or shift_jis.")
    decimal: Literal["point", "comma"] | None = _option(
        "The decimal mark, if a number like 1,234 could be read both ways."
    )

    @staticmethod
    def of(**given: Any) -> ReadOptions:
        """Check the options as a user gives them: those that can be repeated may be a name or a list."""
        for name in REPEATABLE:
            value = given.get(name)
            if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
                given[name] = (",".join(value) if name == "batch" else tuple(value)) or None
            elif name != "batch" and isinstance(value, str):
                given[name] = (value,)
        options = ReadOptions(**given)
        if problems := options.problems():
            raise InputError("; ".join(problems))
        return options

    def problems(self) -> list[str]:
        """Return an error message for each option that has an invalid value."""
        hints, found = get_type_hints(type(self)), []
        for option in fields(self):
            value, kind = getattr(self, option.name), get_args(hints[option.name])[0]
            choices = get_args(kind) if get_origin(kind) is Literal else ()
            flag = "--" + option.name.replace("_", "-")
            if value is not None and choices and value not in choices:
                found.append(f"{flag} is one of {', '.join(choices)}, not {value!r}")
            elif value is not None and not isinstance(value, tuple if get_origin(kind) is tuple else str):
                found.append(f"{flag} takes text, not {value!r}")
        return found
