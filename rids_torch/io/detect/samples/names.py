"""Apply what the fields of the labels say to the samples, or stop where they leave the design in doubt."""

from __future__ import annotations

import re

import pandas as pd

from rids_torch.data.notes import Decision
from rids_torch.errors import DesignError
from rids_torch.io.detect.labels.fields import Fields
from rids_torch.io.detect.labels.non_genes import ParsedLabels
from rids_torch.io.detect.labels.parser import LabelParser
from rids_torch.io.detect.labels.vocabulary import is_symbol, is_untreated
from rids_torch.io.detect.samples.factors import MAX_ROWS_WITH_UNUSED
from rids_torch.io.formats.options import ReadOptions
from rids_torch.wording import examples

_LANE = re.compile(r"[_.]L00\d(?!\d)")
_NO_GENE = re.compile(r"[A-Z]{1,3}\d{3,}[A-Z]?|FALSE")  # BY4741 or HEK293T is likelier the control than a gene


def is_filled_sheet(metadata: pd.DataFrame) -> bool:
    """Whether the labels come from a design's column ``perturbation``, which is read as it stands."""
    listed = metadata[metadata["listed"]]
    return bool(len(listed) and (listed["label_column"] == "perturbation").all())


def read_names(metadata: pd.DataFrame, parser: LabelParser, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Teach the parser the study's labels, and return the annotations with any context or batch that those hold."""
    labels, filled = metadata["label"], is_filled_sheet(metadata)
    given = {role for role in ("context", "unit", "batch", "time") if role in metadata and metadata[role].any()}
    has_units = "unit" in given
    if given - {"time"}:  # then the user has thought about the design, and the other words are taken for names
        given |= {"batch", "unit"}
    fields = Fields(labels.value_counts(sort=False).to_dict(), parser, as_written=filled, given=given)
    if fields.question:
        raise DesignError(fields.question)
    parser.learn(list(labels.unique()), fields.labels, fields.literal)
    if filled and (blank := metadata["listed"] & (labels == "")).any():
        if all(parser.parse(label) == () for label in labels[~blank & metadata["listed"]].unique()):
            raise DesignError(f"the sheet's perturbation is still empty for {examples(metadata['name'][blank])}")
        choice = f"Left out {examples(metadata['name'][blank])}"
        notes.append(Decision("labels", choice, "the sheet's perturbation is empty", "", len(blank) < 1000))
    if fields.dropped:
        choice, evidence = f"Took {examples(fields.dropped)} for no gene", "it is neither measured nor spelt like one"
        notes.append(Decision("labels", choice, evidence, "a --design", doubtful=True))
    for role in ("context", "batch"):
        is_free = getattr(options, role) is None and not (role in metadata and metadata[role].any())
        if is_free and (values := fields.roles.get(role)) and not (role == "batch" and "batch" in given):
            metadata = metadata.assign(**{role: labels.map(values).fillna("none")})
            doubtful = role == "context" and not any(map(is_untreated, values.values()))
            choice = f"The labels give the {role} too ({examples(values.values())})"
            notes.append(Decision("labels", choice, "controls and mutants share those words", "a --design", doubtful))
    return metadata if filled or options.unit or has_units else _with_libraries(metadata, notes)


def _with_libraries(metadata: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Make one unit of the samples whose names differ only in Illumina's lane, since they are no replicates."""
    if len(metadata) > MAX_ROWS_WITH_UNUSED:
        return metadata
    libraries = metadata["name"].str.replace(_LANE, "", regex=True)
    if libraries.nunique() == metadata["name"].nunique():
        return metadata
    choice = f"The lanes of a library count once ({examples(libraries[libraries.duplicated()])})"
    notes.append(Decision("labels", choice, "their names differ only in the lane", "a --design with a column 'unit'"))
    return metadata.assign(unit=libraries)


def require_control(metadata: pd.DataFrame, parsed: ParsedLabels, parser: LabelParser, options: ReadOptions) -> None:
    """Stop if no label is a control, unless the labels are genes. Otherwise one of them is likely the control.

    So is Kras beside Kras+Trp53, where all labels have one gene.
    """
    from_names = (metadata["label"] == metadata["name"]).all()
    stated = not from_names and (metadata["label_column"] == "perturbation").any()
    if stated or options.scale == "logfc" or options.label or metadata["chip"].any() or not all(parsed.values()):
        return
    genes = {gene for targets in parsed.values() for gene, _ in targets}
    measured = set(filter(parser.find, genes))
    symbols = {gene for gene in genes if is_symbol(gene) and not _NO_GENE.fullmatch(gene)}
    in_all = set.intersection(*({gene for gene, _ in targets} for targets in parsed.values()))
    are_numbered = len({gene.rstrip("0123456789") for gene in genes}) <= (len(genes) + 1) / 2  # WTLPS1 to KOLPS3
    are_genes = len(measured) > len(genes) / 2 or (genes == symbols | measured and not are_numbered)
    if not are_genes or (in_all and len(set(parsed.values())) > 1):
        raise DesignError(f"no label says which samples are the controls ({examples(parsed)}); --control names them")
