"""Send a Python object from each rank to all the others."""

from __future__ import annotations

import io
import pickle
from typing import Any, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")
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
    pickled = io.BytesIO()
    _Pickler(pickled, pickle.HIGHEST_PROTOCOL).dump(value)
    sent = torch.frombuffer(pickled.getbuffer(), dtype=torch.uint8).to(device)
    sizes = [torch.zeros(1, dtype=torch.int64, device=device) for _ in ranks]
    dist.all_gather(sizes, torch.tensor([len(sent)], device=device))
    buffers = [sent if rank == dist.get_rank() else sent.new_empty(int(sizes[rank])) for rank in ranks]
    for sending in [dist.broadcast(buffers[rank], rank, async_op=True) for rank in ranks]:
        sending.wait()
    return [value if buffer is sent else pickle.loads(buffer.cpu().numpy().data) for buffer in buffers]
