"""Send a Python object from each rank to all the others."""

from __future__ import annotations

import io
import pickle
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")
_SENT_APART_FROM = 2**17  # bytes; a smaller array is copied in less time than another message takes
_NUMPY_TYPES = (torch.float32, torch.float64, torch.int64, torch.bool)


class _Pickler(pickle.Pickler):
    """Pickles a plain tensor as an array. PyTorch's own way writes an archive of the tensor's whole storage."""

    def reducer_override(self, value: Any) -> Any:
        is_plain = type(value) is torch.Tensor and value.layout == torch.strided and not value.requires_grad
        if is_plain and value.is_cpu and value.dtype in _NUMPY_TYPES:
            return torch.from_numpy, (value.numpy(),)
        return NotImplemented


def exchange(value: T) -> list[T]:
    """Return every rank's value, as ``all_gather_object`` does. That takes several times as long for arrays."""
    device, ranks = "cuda" if dist.get_backend() == "nccl" else "cpu", range(dist.get_world_size())
    parts = [torch.frombuffer(part, dtype=torch.uint8).to(device) for part in _pickled(value)]
    sizes = _sizes_by_rank(parts)
    by_rank = [
        parts if rank == dist.get_rank() else [parts[0].new_empty(size) for size in sizes[rank]] for rank in ranks
    ]
    for sending in [dist.broadcast(part, rank, async_op=True) for rank in ranks for part in by_rank[rank]]:
        sending.wait()
    return [value if each is parts else _unpickled(each) for each in by_rank]


def _pickled(value: object) -> list[memoryview]:
    """Return the pickle, and then the large arrays, which are sent from where they lie (PEP 574)."""
    stream, arrays = io.BytesIO(), []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if (memory := buffer.raw()).nbytes < _SENT_APART_FROM or memory.readonly:
            return True
        arrays.append(memory)
        return False

    _Pickler(stream, pickle.HIGHEST_PROTOCOL, buffer_callback=stays_inside).dump(value)
    return [stream.getbuffer(), *arrays]


def _unpickled(parts: list[Tensor]) -> Any:
    stream, *arrays = (part.cpu().numpy().data for part in parts)
    return pickle.loads(stream, buffers=arrays)


def _sizes_by_rank(parts: list[Tensor]) -> list[list[int]]:
    """Return the sizes of every rank's parts. An all-gather needs equal lengths, so they travel padded."""
    sizes = torch.tensor([len(part) for part in parts], device=parts[0].device)
    counts = [int(count) for count in _all_gather(sizes.new_tensor([len(parts)]))]
    padded = torch.nn.functional.pad(sizes, (0, max(counts) - len(parts)))
    return [of_rank[:count].tolist() for of_rank, count in zip(_all_gather(padded), counts, strict=True)]


def _all_gather(tensor: Tensor) -> list[Tensor]:
    gathered = [torch.empty_like(tensor) for _ in range(dist.get_world_size())]
    dist.all_gather(gathered, tensor)
    return gathered
