"""A finished run, and its format on disk, which docs/reference/runs.md describes."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from rids_torch.analysis.model import FittedModel
from rids_torch.data.scaling import Units
from rids_torch.errors import InputError
from rids_torch.io.formats.writing import as_tsv, atomic, digest, write_text
from rids_torch.nn.custom_response import CustomResponse, Tabulated, check_response, tabulate
from rids_torch.nn.network import Network
from rids_torch.nn.response import RESPONSES, Normalised
from rids_torch.nn.sparse_network import SparseNetwork

FORMAT = 2
RECORD, MODEL, EDGES, EFFECTS = "run.json", "model.safetensors", "edges.tsv", "effects.tsv"
CHECKPOINTS = "rids-checkpoints"
_ARRAYS = [field.name for field in fields(FittedModel) if field.type == "np.ndarray"]


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """Attributes:
    edges: source, target, weight, score, qvalue; best first.
    info: the contents of ``run.json``.
    tables: ``genes``, ``history`` and ``steady_states``; ``effects`` and ``perturbations`` since format 2;
        ``control_check`` where controls sufficed; ``accuracy`` and ``holdout`` where they were asked for.
    """

    model: FittedModel
    edges: pd.DataFrame
    info: dict[str, Any]
    tables: dict[str, pd.DataFrame]


def write_run(run: Run, folder: Path) -> None:
    """``run.json`` comes last and holds the digests of the others, so a folder that has it is complete."""
    model, network = run.model, run.model.network
    inner = network.response.response if isinstance(network.response, Normalised) else network.response
    tensors = {f"network.{key}": value for key, value in network.state_dict().items()}
    for key in (key for key in tensors if key.startswith("network.response.")):
        tensors[key] = tensors[key].clone()  # safetensors refuses tied weights
    if isinstance(inner, CustomResponse):
        tensors |= {f"stand_in.{key}": value for key, value in tabulate(inner, network.log_b).state_dict().items()}
    arrays = {name: getattr(model, name) for name in _ARRAYS} | {"low": model.units.low, "span": model.units.span}
    tables: dict[str, dict[str, list[str] | None]] = {}  # for a column of text, the words that its numbers stand for
    names = pd.Index(model.genes, dtype=object)
    edges = run.edges.assign(**{end: names.get_indexer(run.edges[end]) for end in ("source", "target")})
    of_the_model = {"edges": edges} | ({} if model.doubts is None else {"doubts": model.doubts})
    for name, table in (run.tables | of_the_model).items():
        tables[name] = dict.fromkeys(table)
        for heading, column in table.items():
            if pd.api.types.is_numeric_dtype(column):
                arrays[f"{name}.{heading}"] = column.to_numpy()
            else:
                codes, words = pd.factorize(column)
                arrays[f"{name}.{heading}"], tables[name][heading] = codes.astype(np.int32), list(words)
    info = run.info | {"format": FORMAT}
    tensors |= {name: torch.tensor(np.ascontiguousarray(array)) for name, array in arrays.items()}
    about = {
        "genes": model.genes,
        "measured": model.measured,
        "power": model.units.power,
        "logarithmic": model.units.logarithmic,
        "log1p_base": model.units.log1p_base,
        "depth": model.units.depth,
        "anchored": model.anchored,
        "levels_off": getattr(network.response, "levels_off", False),
        "order": network.order,
        "normalised": inner is not network.response,
        "basal_rate": network.basal_rate.requires_grad,
        "tables": tables,
        "record": _seal(info),
    }
    with atomic(folder / MODEL) as file:
        file.write_bytes(save({k: v.cpu().contiguous() for k, v in tensors.items()}, {"about": json.dumps(about)}))
    write_text(folder / EDGES, as_tsv(run.edges))
    if "effects" in run.tables:
        write_text(folder / EFFECTS, as_tsv(run.tables["effects"]))
    files = {name: digest(folder / name) for name in (MODEL, EDGES, EFFECTS) if (folder / name).exists()}
    write_text(folder / RECORD, json.dumps(info | {"files": files}, indent=2, ensure_ascii=False) + "\n")


def _seal(info: dict[str, Any]) -> str:
    """The model holds this digest of ``run.json``, which its layout does not change."""
    return hashlib.sha256(json.dumps(info, sort_keys=True).encode()).hexdigest()


def read_record(folder: Path) -> dict[str, Any]:
    if not (folder / RECORD).is_file():
        unfinished = (folder / CHECKPOINTS).is_dir()
        remedy = "finish it with rids fit --resume" if unfinished else "give the folder that rids fit --out wrote"
        raise InputError(f"{folder} holds no finished run ({RECORD} is missing); {remedy}")
    try:
        info = json.loads((folder / RECORD).read_bytes())
        newer = info["format"] > FORMAT
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{folder / RECORD} is damaged or unreadable ({error}); restore it or fit again") from error
    if newer:
        raise InputError(
            f"{folder} has run format {info['format']}, and this version reads up to {FORMAT}; upgrade rids-torch"
        )
    return info


def read_run(folder: Path, response: nn.Module | None = None) -> Run:
    """Executes nothing from the folder. A custom response is read as a table, unless ``response`` takes its state."""
    info, edited = read_record(folder), InputError(f"{folder / RECORD} is damaged or edited; restore it or fit again")
    try:
        files = info.pop("files", {})
        if not {MODEL, EDGES} <= set(files):
            raise edited
        for name in (name for name in (MODEL, EDGES, EFFECTS) if name in files):
            if not (folder / name).is_file() or digest(folder / name) != files[name]:
                raise InputError(f"{folder / name} is missing, damaged or edited; restore it or fit again")
        with safe_open(folder / MODEL, "pt") as file:
            about, tensors = json.loads(file.metadata()["about"]), {k: file.get_tensor(k).clone() for k in file.keys()}  # noqa: SIM118
        if about["record"] != _seal(info):
            raise edited
        network = _network(tensors, about, info["settings"], response)
        low, span = tensors["low"].numpy(), tensors["span"].numpy()
        units = Units(about["power"], low, span, about["logarithmic"], about.get("log1p_base"), about.get("depth"))
        arrays = {name: tensors[name].numpy() for name in _ARRAYS}
        tables = {
            name: pd.DataFrame({c: _column(tensors.get(f"{name}.{c}"), words) for c, words in columns.items()})
            for name, columns in about["tables"].items()
        }
        later = {"anchored": about.get("anchored", True), "doubts": tables.pop("doubts", None)}  # since format 2
        model = FittedModel(network, tuple(about["genes"]), about["measured"], units, **arrays, **later)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError, SafetensorError) as error:
        raise InputError(f"the run in {folder} is damaged ({error!r}); restore it or fit again") from error
    return Run(model, with_gene_names(tables.pop("edges"), model.genes), info, tables)


def _column(numbers: Tensor | None, words: list[str] | None) -> Any:
    """Format 1 has no numbers for a column of text, and lists its words row by row."""
    if numbers is None:
        return list(words)  # type: ignore[arg-type]
    return numbers.numpy() if words is None else np.array(words, dtype=object)[numbers.numpy()]


def with_gene_names(edges: pd.DataFrame, genes: tuple[str, ...]) -> pd.DataFrame:
    """With names in place of the positions of source and target."""
    names = np.array(genes, dtype=object)
    return edges.assign(source=names[edges["source"]], target=names[edges["target"]])


def _network(tensors: dict[str, Tensor], about: dict, settings: dict, response: nn.Module | None) -> Network:
    state = {key.removeprefix("network."): value for key, value in tensors.items() if key.startswith("network.")}
    prefix = "response.response." if about["normalised"] else "response."
    inner: nn.Module
    if response is not None:
        if "stand_in.table" not in tensors:
            raise InputError(
                f"this run holds no module's state (its response is {settings['response']}); leave response out"
            )
        inner = check_response(response)
    elif settings["response"] in RESPONSES:
        inner = RESPONSES[settings["response"]]()
    else:
        source = "stand_in." if "stand_in.table" in tensors else f"network.{prefix}"
        inner = Tabulated(tensors[f"{source}table"], tensors[f"{source}span"])
        state = {k: v for k, v in state.items() if not k.startswith(prefix)} | inner.state_dict(prefix=prefix)
    kind: Callable[..., Network] = partial(SparseNetwork, columns=state["listed"]) if "listed" in state else Network
    network = kind(
        len(about["genes"]),
        Normalised(inner, about.get("levels_off", False)) if about["normalised"] else inner,
        regulators=state["regulators"],
        b=settings["b"],
        basal_rate=about["basal_rate"],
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
    network.order = about["order"]
    return network
