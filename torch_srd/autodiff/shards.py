"""Parameters that FSDP2 has split by rows among the ranks. A plain tensor is its own shard."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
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
    mesh = like.device_mesh
    size = -(-len(whole) // mesh.size(mesh.ndim - 1))
    return whole[mesh.get_local_rank(mesh.ndim - 1) * size :][:size]


def summed_over_shards(
    rows: Sequence[Tensor], tensors: Sequence[Any], squared: bool = False
) -> Tensor:
    """Stack one row of partial sums for each tensor, and add those of the other shards."""
    device = rows[0].device
    table = torch.stack([row if row.device == device else row.to(device) for row in rows])
    table = table.square_() if squared else table
    if sharded := [place for place, tensor in enumerate(tensors) if is_sharded(tensor)]:
        mesh, partial_sums = tensors[sharded[0]].device_mesh, table[sharded]
        dist.all_reduce(partial_sums, group=mesh.get_group(mesh.ndim - 1))
        table[sharded] = partial_sums
    return table
