"""Read and check everything that a fit is given, before any work starts."""

from __future__ import annotations

import hashlib
import json
import tomllib
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rids_torch import compat
from rids_torch.analysis.metrics import accuracy
from rids_torch.data.dataset import Dataset
from rids_torch.de.expressed import expressed_genes
from rids_torch.errors import InputError
from rids_torch.features.candidates import candidate_count, describe_candidates, unlisted_warnings
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.writing import files_among
from rids_torch.io.knowledge.binding import BoundGenes, read_binding
from rids_torch.io.knowledge.gene_sets.members import read_gene_sets
from rids_torch.io.knowledge.lists import read_gold, read_prior, read_regulators, with_symbols
from rids_torch.io.knowledge.start_sites import has_positions
from rids_torch.io.read import read
from rids_torch.notes import CHECK_PREFIX
from rids_torch.settings import Settings, resolve
from rids_torch.sheet.conditions import condition_label
from rids_torch.sheet.schema import LeftOut
from rids_torch.wording import count, examples

_FILE_OPTIONS = (
    "design",
    "gene_map",
    "regulators",
    "prior",
    "gene_sets",
    "gold",
    "classifier",
    "annotation",
    "binding",
)
_INPUT_OPTIONS = {*_FILE_OPTIONS, *(option.name for option in fields(ReadOptions))}
OPTION_NAMES = _INPUT_OPTIONS | {setting.name for setting in fields(Settings)}  # all that ``split_options`` takes


@dataclass(frozen=True)
class Inputs:
    """The data and the lists that go with them.

    Attributes:
        gold: only scores the result: no method is handed it.
        summary: what was read, for the user.
        candidates: how many genes may regulate.
        warnings: about the lists.
    """

    data: Dataset
    regulators: tuple[str, ...] | None
    prior: pd.DataFrame | None
    gold: pd.DataFrame | None
    summary: str
    candidates: int
    gene_sets: pd.DataFrame | None = None
    binding: dict[str, BoundGenes] | None = None
    warnings: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of samples, genes and candidate regulators."""
        genes = len(self.data.genes) + len(self.data.unmeasured)
        return len(self.data.conditions), genes, self.candidates

    @property
    def unlisted(self) -> list[str]:
        """The perturbed genes that the list of regulators leaves out."""
        return _unlisted(self.data, self.regulators)

    def digest(self) -> str:
        """Hash the data, regulators and prior as they were parsed, so that the file's format does not matter."""
        data = self.data
        labels = [data.genes, data.conditions, data.batches, data.scale, sorted(self.regulators or ())]
        digest = hashlib.sha256(json.dumps(labels).encode())
        for array in (data.values, data.variance):
            digest.update(b"" if array is None else np.ascontiguousarray(array, dtype=float).data)
        if any(each.dose for condition in data.conditions for each in condition):
            digest.update(json.dumps({"doses": list(map(condition_label, data.conditions))}).encode())
        if data.times is not None:
            times = [None if np.isnan(time) else time for time in data.times.tolist()]
            digest.update(json.dumps({"series": data.series, "times": times}).encode())
        if data.stimulated is not None:
            digest.update(json.dumps({"stimulated": data.stimulated.tolist()}).encode())
        if data.sheet["unit"].any() or data.covariates:
            digest.update(data.sheet[["unit", *data.covariates]].to_csv(index=False).encode())
        for table in (self.prior, self.gene_sets):
            digest.update(b"" if table is None else table.to_csv(index=False).encode())
        for regulator, bound in (self.binding or {}).items():
            digest.update(regulator.encode())
            for array in (bound.known, bound.listed, bound.distance, bound.signal, bound.width):
                digest.update(b"" if array is None else array.tobytes())
        if data.tests is not None:
            digest.update(data.tests.pvalue.tobytes())
        return digest.hexdigest()

    def gold_digest(self) -> str | None:
        if self.gold is None:
            return None
        return hashlib.sha256(self.gold[["source", "target", "edge"]].to_csv(index=False).encode()).hexdigest()


def _unlisted(data: Dataset, regulators: tuple[str, ...] | None) -> list[str]:
    return [] if regulators is None else sorted(set(data.perturbed) - set(regulators))


def split_options(config: str | PathLike[str] | None, given: dict[str, Any]) -> tuple[dict[str, Any], Settings]:
    """Split the options into those that describe the inputs, and the settings.

    The first are the keywords of ``read_inputs``, and ``classifier``. What is ``given``, and not None, wins over
    ``config``.
    """
    options = _read_config(Path(config)) if config is not None else {}
    options |= _with_current_names({name: value for name, value in given.items() if value is not None})
    reading = {name: options.pop(name) for name in _INPUT_OPTIONS & set(options)}
    return reading, resolve(options)


def named_files(input_options: dict[str, Any]) -> tuple[Path, ...]:
    """Return the files that the options of the inputs name."""
    return files_among(*(input_options.get(name) for name in _FILE_OPTIONS))


def _with_current_names(options: dict[str, Any]) -> dict[str, Any]:
    """Rename the options that an earlier release called otherwise."""
    for old, new in compat.OPTIONS.items():
        if old in options and new in options:
            raise InputError(f"{old} is the earlier name of {new}; give only {new}")
    return {compat.OPTIONS.get(name, name): value for name, value in options.items()}


def _read_config(path: Path) -> dict[str, Any]:
    """Read options from a TOML or JSON file. Paths in it are relative to its folder."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        content = json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
        options = {name.replace("-", "_"): value for name, value in content.get("settings", content).items()}
    except (OSError, ValueError, AttributeError) as error:
        raise InputError(f"cannot read the config {path} as TOML or JSON: {error}") from error
    options = _with_current_names(options)
    files = [name for name in _FILE_OPTIONS if isinstance(options.get(name), str)]
    if isinstance(binding := options.get("binding"), dict):
        options["binding"] = {gene: path.parent / str(file) for gene, file in binding.items()}
    return options | {name: path.parent / options[name] for name in files}


def _steady_states_only(data: Dataset) -> Dataset:
    """Drop the samples with a time or a stimulus, which the paper's method cannot use."""
    others = data.timed | data.disturbed
    if not others.any():
        return data
    if others.all():
        raise InputError(
            "the paper's method needs steady states, and every sample has a time or a stimulus; use the default preset"
        )
    note = f"Left out {count(int(others.sum()), 'sample')} with a time or a stimulus, as the paper's method does."
    left_out = [LeftOut(name, row, "not a steady state") for row, name in data.sheet["sample"][others].items()]
    steady = data.select(~others)
    design = replace(steady.design, left_out=(*data.left_out, *left_out))
    return replace(steady, design=design, notes=(*data.notes, note))


def _unmatched_warnings(data: Dataset, prior: pd.DataFrame) -> list[str]:
    if not data.perturbed or not set(data.perturbed).isdisjoint(prior["source"]):
        return []
    return [
        f"the prior lists no target of {examples(data.perturbed)}, so it says nothing of the perturbed genes' edges; "
        "if it names them otherwise, give a --gene-map with that name, such as the human orthologue's"
    ]


def _read_binding(
    binding: Any, annotation: Any, gene_map: Any, data: Dataset
) -> tuple[dict[str, BoundGenes], list[str]]:
    if annotation is None and gene_map is not None and has_positions(gene_map):
        annotation = gene_map
    found, lines = read_binding(binding, annotation, data)
    expressed = {*data.unmeasured, *np.array(data.genes)[expressed_genes(data)]}
    if silent := sorted(set(found) - expressed):
        raise InputError(f"--binding: {examples(silent)} is neither perturbed nor expressed, so it can have no edges")
    return found, lines


def read_inputs(
    source: Any,
    settings: Settings,
    regulators: Any = None,
    prior: Any = None,
    gold: Any = None,
    gene_sets: Any = None,
    binding: Any = None,
    annotation: Any = None,
    **options: Any,
) -> Inputs:
    """Read the data and the lists, and check them against each other. ``options`` are those of ``read``."""
    data = read(source, **options)
    if settings.preset != "default":
        data = _steady_states_only(data)
    lines, warnings = [data.summary()], []
    if prior is not None:
        prior, notes = read_prior(prior, data)
        warnings += _unmatched_warnings(data, prior)
        lines += [f"prior edges: {len(prior):,}", *notes, *(f"{CHECK_PREFIX}{warning}." for warning in warnings)]
    if binding is not None:
        binding, said = _read_binding(binding, annotation, options.get("gene_map"), data)
        lines += said
    elif annotation is not None:
        raise InputError("--annotation places the peaks of --binding, which was not given")
    sources = () if prior is None else prior["source"]
    if regulators is not None:
        regulators, notes = read_regulators(regulators, data, sources)
        lines += [f"regulators: {len(regulators):,}", *notes]
        lines += [f"{CHECK_PREFIX}{warning}." for warning in unlisted_warnings(_unlisted(data, regulators))]
        if prior is not None and (unused := int((~prior["source"].isin(regulators)).sum())):
            lines.append(f"{unused:,} prior edges start at a gene that is not a regulator, and serve only activities.")
    if gene_sets is not None:
        gene_sets, notes = read_gene_sets(gene_sets, data)
        lines += [f"gene sets: {gene_sets['source'].nunique():,}", *notes]
    candidates = len(regulators or (*data.genes, *data.unmeasured))
    if regulators is None and settings.preset == "default":
        candidates = candidate_count(data, prior)
        lines += filter(None, [describe_candidates(data, prior)])
    if gold is not None:
        gold = with_symbols(read_gold(gold), data)
        usable = gold["source"].isin(regulators or (*data.genes, *data.unmeasured, *sources)) & gold["target"].isin(
            data.genes
        )
        if not usable.any():
            example = " → ".join(gold[["source", "target"]].iloc[0])
            raise InputError(
                f"no pair of the gold standard (such as {example}) joins a regulator and a gene of the data"
            )
        accuracy(gold.iloc[:0], gold)  # so that one which cannot score is refused before the training
        lines.append(f"gold standard: {int(gold['edge'].sum()):,} true edges")
    return Inputs(data, regulators, prior, gold, "\n".join(lines), candidates, gene_sets, binding, tuple(warnings))
