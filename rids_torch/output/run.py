"""Read and write a finished run, in the format that docs/reference/runs.md describes."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from rids_torch.analysis.model import FittedModel
from rids_torch.data.scaling import Units
from rids_torch.errors import InputError
from rids_torch.io.formats.writing import atomic, digest, write_text, write_tsv
from rids_torch.nn.custom_response import CustomResponse, Tabulated, check_response, split_state, tabulate
from rids_torch.nn.indirect import DoseSteps, IndirectEffects
from rids_torch.nn.network import Network
from rids_torch.nn.response import RESPONSES, Normalised
from rids_torch.nn.sparse_network import SparseNetwork
from rids_torch.output.folder import CHECKPOINTS, EDGES, MODEL, RUN_RECORD
from rids_torch.output.tables import EFFECTS, write_side_files

FORMAT = 2
_OPTIONAL_ARRAYS = ("context_controls", "control_mean")  # fields of the model that earlier releases lack


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """Everything that a finished fit produced, as a run folder stores it.

    Attributes:
        model: the trained network, with its gene names and units.
        edges: source, target, weight, score, qvalue and, since format 2, probability; best first.
        info: the contents of ``run.json``.
        tables: ``genes``, ``history`` and ``steady_states``; those of ``analyse_effects`` that the version which
            fitted it had; ``accuracy`` and ``holdout`` where they were asked for.
    """

    model: FittedModel
    edges: pd.DataFrame
    info: dict[str, Any]
    tables: dict[str, pd.DataFrame]


def write_run(run: Run, folder: Path, user_files: dict[str, str] | None = None) -> None:
    """Write a run's model, tables and ``run.json`` to ``folder``.

    ``run.json`` is written last and holds the digests of the other files, so a folder that has it is complete. No
    table takes a name in ``user_files``.
    """
    model, network = run.model, run.model.network
    inner = network.response.response if isinstance(network.response, Normalised) else network.response
    state, extra_state = split_state(network)
    tensors = {f"network.{key}": value for key, value in state.items()}
    if isinstance(inner, CustomResponse):
        stand_in = tabulate(inner, network.log_b, network.regulators)
        tensors |= {f"stand_in.{key}": value for key, value in stand_in.state_dict().items()}
    arrays = {
        "control": model.control,
        "noise": model.noise,
        "perturbed": model.perturbed,
        "single_genes": model.single_genes,
        "single_changes": model.single_changes,
        "single_errors": model.single_errors,
        "low": model.units.low,
        "span": model.units.span,
    }
    arrays |= {name: getattr(model, name) for name in _OPTIONAL_ARRAYS if getattr(model, name) is not None}
    if model.indirect is not None:
        tensors |= model.indirect.state_dict(prefix="indirect.")
    tables: dict[str, dict[str, list[str] | None]] = {}  # each table's columns, and the categories of text ones
    edges = with_gene_indices(run.edges, model.genes)
    optional = {"doubts": model.edge_posterior, "doses": model.doses}
    model_tables = {"edges": edges} | {name: table for name, table in optional.items() if table is not None}
    for name, table in (run.tables | model_tables).items():
        tables[name] = dict.fromkeys(table)
        for column_name, column in table.items():
            if pd.api.types.is_numeric_dtype(column):
                arrays[f"{name}.{column_name}"] = column.to_numpy()
            else:
                codes, categories = pd.factorize(column)
                arrays[f"{name}.{column_name}"], tables[name][column_name] = codes.astype(np.int32), list(categories)
    info = run.info | {"format": FORMAT}
    tensors |= {name: torch.from_numpy(np.require(array, requirements=["C", "W"])) for name, array in arrays.items()}
    metadata = {
        "genes": model.genes,
        "measured": model.measured,
        "power": model.units.power,
        "logarithmic": model.units.logarithmic,
        "log1p_base": model.units.log1p_base,
        "depth": model.units.depth,
        "anchored": model.anchored,
        "screen": model.screen,
        "contexts": model.contexts,
        "tried_pairs": model.tried_pairs,
        "levels_off": getattr(network.response, "levels_off", False),
        "order": network.order,
        "extra_state": extra_state,
        "normalised": inner is not network.response,
        "basal_rate": network.basal_rate.requires_grad,
        "tables": tables,
        "record": _record_digest(info),
    }
    _write_model(tensors, metadata, folder / MODEL)
    write_tsv(folder / EDGES, run.edges)
    if "effects" in run.tables:
        write_tsv(folder / EFFECTS, run.tables["effects"])
    files = {name: digest(folder / name) for name in (MODEL, EDGES, EFFECTS) if (folder / name).exists()}
    files |= write_side_files(info, run.tables, folder, user_files or {})
    write_text(folder / RUN_RECORD, json.dumps(info | {"files": files}, indent=2, ensure_ascii=False) + "\n")


def _write_model(tensors: dict[str, Tensor], metadata: dict[str, Any], path: Path) -> None:
    """Write the model's file straight from the tensors, which in a screen take gigabytes."""
    separate = {}
    storages = set()
    for key, tensor in tensors.items():
        tensor = tensor.cpu().contiguous()
        storage = tensor.untyped_storage().data_ptr()
        separate[key] = tensor.clone() if storage in storages else tensor  # safetensors refuses tied weights
        storages.add(storage)
    with atomic(path) as file:
        file.touch()
        mode = file.stat().st_mode  # as the user's umask has it; safetensors would keep the file from their group
        try:
            save_file(separate, file, {"about": json.dumps(metadata)})
        except SafetensorError as error:
            raise OSError(str(error)) from error
        file.chmod(mode)


def _record_digest(info: dict[str, Any]) -> str:
    """Hash the contents of ``run.json``, whatever their order and spacing. The model file stores this hash."""
    return hashlib.sha256(json.dumps(info, sort_keys=True).encode()).hexdigest()


def read_record(folder: Path) -> dict[str, Any]:
    """Read ``run.json``, and check that this version supports its format."""
    if not (folder / RUN_RECORD).is_file():
        unfinished = (folder / CHECKPOINTS).is_dir()
        remedy = "finish it with rids fit --resume" if unfinished else "give the folder that rids fit --out wrote"
        raise InputError(f"{folder} holds no finished run ({RUN_RECORD} is missing); {remedy}")
    try:
        info = json.loads((folder / RUN_RECORD).read_bytes())
        newer = info["format"] > FORMAT
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"{folder / RUN_RECORD} is damaged or unreadable ({error}); restore it or fit again"
        ) from error
    if newer:
        raise InputError(
            f"{folder} has run format {info['format']}, and this version reads up to {FORMAT}; upgrade rids-torch"
        )
    return info


def read_run(folder: Path, response: nn.Module | None = None) -> Run:
    """Read a run folder and verify its digests, without executing anything from it.

    A custom response is loaded as a lookup table, unless ``response`` is a module to load its state into.
    """
    info = read_record(folder)
    edited = InputError(f"{folder / RUN_RECORD} is damaged or edited; restore it or fit again")
    try:
        files = info.pop("files", {})
        if not {MODEL, EDGES} <= set(files):
            raise edited
        for name in (name for name in (MODEL, EDGES, EFFECTS) if name in files):
            if not (folder / name).is_file() or digest(folder / name) != files[name]:
                raise InputError(f"{folder / name} is missing, damaged or edited; restore it or fit again")
        with safe_open(folder / MODEL, "pt") as file:
            metadata = json.loads(file.metadata()["about"])
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        if metadata["record"] != _record_digest(info):
            raise edited
        network = _load_network(tensors, metadata, info["settings"], response)
        low, span = tensors["low"].numpy(), tensors["span"].numpy()
        units = Units(
            metadata["power"], low, span, metadata["logarithmic"], metadata.get("log1p_base"), metadata.get("depth")
        )
        tables = {
            name: pd.DataFrame(
                {c: _decode_column(tensors.get(f"{name}.{c}"), categories) for c, categories in columns.items()}
            )
            for name, columns in metadata["tables"].items()
        }
        model = FittedModel(
            network=network,
            genes=tuple(metadata["genes"]),
            measured=metadata["measured"],
            units=units,
            control=tensors["control"].numpy(),
            noise=tensors["noise"].numpy(),
            perturbed=tensors["perturbed"].numpy(),
            single_genes=tensors["single_genes"].numpy(),
            single_changes=tensors["single_changes"].numpy(),
            single_errors=tensors["single_errors"].numpy(),
            anchored=metadata.get("anchored", True),  # format 1 lacks this and the next
            edge_posterior=tables.pop("doubts", None),
            screen=metadata.get("screen", False),
            indirect=_load_indirect_effects(tensors),
            doses=tables.pop("doses", None),
            contexts=tuple(metadata.get("contexts", [""])),
            tried_pairs=tuple(map(tuple, metadata.get("tried_pairs", []))),
            **{name: tensors[name].numpy() for name in _OPTIONAL_ARRAYS if name in tensors},
        )
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError, SafetensorError) as error:
        raise InputError(f"the run in {folder} is damaged ({error!r}); restore it or fit again") from error
    return Run(model, with_gene_names(tables.pop("edges"), model.genes), info, tables)


def _load_indirect_effects(tensors: dict[str, Tensor]) -> IndirectEffects | None:
    if "indirect.trust" not in tensors:
        return None
    parts = {key.rpartition(".")[2]: value for key, value in tensors.items() if key.startswith("indirect.")}
    return IndirectEffects(DoseSteps(*(parts[name] for name in ("genes", "sizes", "starts", "ends"))), **parts)


def _decode_column(numbers: Tensor | None, categories: list[str] | None) -> Any:
    """Decode a stored column: numbers, or codes into ``categories``. Format 1 lists text row by row, without codes."""
    if numbers is None:
        return list(categories)  # type: ignore[arg-type]
    return numbers.numpy() if categories is None else np.array(categories, dtype=object)[numbers.numpy()]


def with_gene_names(edges: pd.DataFrame, genes: tuple[str, ...]) -> pd.DataFrame:
    """Replace the gene indices in ``source`` and ``target`` by names."""
    names = np.array(genes, dtype=object)
    return edges.assign(source=names[edges["source"]], target=names[edges["target"]])


def with_gene_indices(edges: pd.DataFrame, genes: tuple[str, ...]) -> pd.DataFrame:
    """Replace the gene names in ``source`` and ``target`` by their indices in ``genes``."""
    index = pd.Index(genes, dtype=object)
    return edges.assign(source=index.get_indexer(edges["source"]), target=index.get_indexer(edges["target"]))


def _load_network(tensors: dict[str, Tensor], metadata: dict, settings: dict, response: nn.Module | None) -> Network:
    """Rebuild the network from its saved tensors and metadata."""
    state = {key.removeprefix("network."): value for key, value in tensors.items() if key.startswith("network.")}
    state |= metadata.get("extra_state", {})
    prefix = "response.response." if metadata["normalised"] else "response."
    inner: nn.Module
    if response is not None:
        if "stand_in.table" not in tensors:
            raise InputError(
                f"this run holds no module's state (its response is {settings['response']}); leave response out"
            )
        inner = check_response(response.cpu())
    elif settings["response"] in RESPONSES:
        inner = RESPONSES[settings["response"]]()
    else:
        source = "stand_in." if "stand_in.table" in tensors else f"network.{prefix}"
        inner = Tabulated(tensors[f"{source}table"], tensors[f"{source}span"], tensors.get(f"{source}rows"))
        state = {k: v for k, v in state.items() if not k.startswith(prefix)} | inner.state_dict(prefix=prefix)
    network_class: Callable[..., Network] = (
        partial(SparseNetwork, columns=state["listed"]) if "listed" in state else Network
    )
    network = network_class(
        len(metadata["genes"]),
        Normalised(inner, metadata.get("levels_off", False)) if metadata["normalised"] else inner,
        regulators=state["regulators"],
        b=settings["b"],
        basal_rate=metadata["basal_rate"],
        nonnegative=settings["nonnegative"],
        tau=1.0 if "log_tau" in state else None,
    ).to(state["A"].dtype)
    try:
        network.load_state_dict(state)
    except RuntimeError as error:
        if response is None:
            raise
        raise InputError(
            f"this run was fitted with {settings['response']}, and its state does not fit: {error}"
        ) from error
    network.order = metadata["order"]
    return network
