"""Parameters that FSDP2 has split by rows among the ranks. A plain tensor is its own shard."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "placements")


def is_split_by_rows(tensor: Any) -> bool:
    """As `fully_shard` leaves it, on a mesh of one dimension or with replicas too."""
    *replicas, rows = tensor.placements
    return rows.is_shard(0) and all(placement.is_replicate() for placement in replicas)


def local(tensor: Any) -> Tensor:
    """Return this rank's entries. Writing to them spoils no graph."""
    return (tensor.to_local() if is_sharded(tensor) else tensor).data


def as_sharded(rows: Tensor, like: Any) -> Any:
    if not is_sharded(like):
        return rows
    from torch.distributed.tensor import DTensor

    form = {"shape": like.shape, "stride": like.stride()}
    return DTensor.from_local(rows, like.device_mesh, like.placements, **form)


def gathered(rows: Tensor, like: Tensor) -> Tensor:
    # An offloaded parameter's rows are gathered on the mesh's device.
    return as_sharded(rows, like).full_tensor().to(rows.device) if is_sharded(like) else rows


def local_rows(whole: Tensor, like: Any) -> Tensor:
    if not is_sharded(like):
        return whole
    first, count = _own_rows(like)
    return whole[first:][:count]


def first_entry(tensor: Tensor) -> int:
    """Return the place of this rank's first entry in the whole tensor."""
    return _own_rows(tensor)[0] * tensor.shape[1:].numel() if is_sharded(tensor) else 0


def _own_rows(tensor: Any) -> tuple[int, int]:
    mesh = tensor.device_mesh
    count = -(-len(tensor) // mesh.size(mesh.ndim - 1))
    return mesh.get_local_rank(mesh.ndim - 1) * count, count


def summed_over_shards(table: Tensor, tensors: Sequence[Any]) -> Tensor:
    """`table` has a row of partial sums for each tensor. Add those of the other shards to it."""
    if sharded := [place for place, tensor in enumerate(tensors) if is_sharded(tensor)]:
        mesh, are_all = tensors[sharded[0]].device_mesh, len(sharded) == len(tensors)
        # Offloaded parameters are on the host, which NCCL does not serve.
        partial_sums = (table if are_all else table[sharded]).to(mesh.device_type)
        dist.all_reduce(partial_sums, group=mesh.get_group(mesh.ndim - 1))
        table[slice(None) if are_all else sharded] = partial_sums.to(table.device)
    return table
