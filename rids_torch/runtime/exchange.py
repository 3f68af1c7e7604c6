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
    counts = _all_gather(torch.tensor([len(parts)], device=device))
    own_sizes = [len(part) for part in parts] + [0] * (int(max(counts)) - len(parts))
    sizes = _all_gather(torch.tensor(own_sizes, device=device))
    by_rank = [
        parts if rank == dist.get_rank() else [parts[0].new_empty(size) for size in sizes[rank].tolist() if size]
        for rank in ranks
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


def _all_gather(own: Tensor) -> list[Tensor]:
    gathered = [torch.empty_like(own) for _ in range(dist.get_world_size())]
    dist.all_gather(gathered, own)
    return gathered
