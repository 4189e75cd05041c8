"""Work on many tensors in few kernel launches, over buckets that fit the cache."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import torch_internals as internals

# The entries in one bucket, which bound the temporaries. On the CPU they stay in the cache.
_CPU_BUCKET = 1 << 18
_DEVICE_BUCKET = 1 << 23


def foreach(name: str, tensors: Sequence[Tensor], *arguments: Any, **options: Any) -> Any:
    """Call a method of each tensor. An argument that is a list has one entry for each."""
    if not tensors:
        return []
    if (joint := internals.foreach_kernel(name)) is not None:
        return joint(tensors, *arguments, **options)
    columns = [each if isinstance(each, list) else [each] * len(tensors) for each in arguments]
    return [getattr(tensor, name)(*row, **options) for tensor, *row in zip(tensors, *columns)]


class Kind(NamedTuple):
    """Tensors share a bucket only with their own `family`, and lie in it in the order of `rank`."""

    family: Hashable = None
    rank: tuple[int, ...] = ()
    is_whole: bool = False


@dataclass(frozen=True, eq=False)
class Bucket:
    """Some tensors of a list, or some rows of one, all of one dtype and device."""

    places: list[int]
    shapes: list[torch.Size]
    sizes: list[int]
    rows: slice | None = None

    def of(self, items: Sequence[Any]) -> list[Any]:
        return [items[place] for place in self.places]

    def parts(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return self.of(tensors) if self.rows is None else [tensors[self.places[0]][self.rows]]

    def joined(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return the parts as one vector. That of a lone contiguous part is a view."""
        flat = [part if part.ndim == 1 else part.reshape(-1) for part in self.parts(tensors)]
        return flat[0] if len(flat) == 1 else torch.cat(flat)

    def split(self, vector: Tensor) -> list[Tensor]:
        pairs = zip(vector.split_with_sizes(self.sizes), self.shapes)
        return [part if len(shape) == 1 else part.view(shape) for part, shape in pairs]


def buckets(tensors: Sequence[Tensor], kinds: tuple[Kind, ...] = ()) -> tuple[Bucket, ...]:
    """A large tensor is split by rows, unless its kind is whole. Like lists give the same tuple."""
    forms = tuple([(tensor.shape, tensor.dtype, tensor.device) for tensor in tensors])
    return _buckets(forms, kinds or (Kind(),) * len(forms), _CPU_BUCKET, _DEVICE_BUCKET)


@lru_cache(maxsize=32)
def _buckets(
    forms: tuple[tuple[torch.Size, torch.dtype, torch.device], ...],
    kinds: tuple[Kind, ...],
    on_cpu: int,
    on_device: int,
) -> tuple[Bucket, ...]:
    found: list[Bucket] = []
    filling: dict[Hashable, Bucket] = {}
    for place in sorted(range(len(forms)), key=lambda place: kinds[place].rank):
        (shape, dtype, device), kind = forms[place], kinds[place]
        most, size = on_cpu if device.type == "cpu" else on_device, shape.numel()
        if size > most and not kind.is_whole:
            length = -(-shape[0] // -(-size // most))
            for start in range(0, shape[0], length):
                part = torch.Size([min(length, shape[0] - start), *shape[1:]])
                found.append(Bucket([place], [part], [part.numel()], slice(start, start + length)))
            continue
        key = kind.family, dtype, device
        if key not in filling or sum(filling[key].sizes) + size > most:
            filling[key] = Bucket([], [], [])
            found.append(filling[key])
        filling[key].places.append(place)
        filling[key].shapes.append(shape)
        filling[key].sizes.append(size)
    return tuple(found)


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    return list(foreach("mul", tensors, 1))


def exchange(first: Sequence[Tensor], second: Sequence[Tensor]) -> None:
    """Swap the contents, so that views of either stay valid."""
    for bucket in buckets(first):
        ones, others = bucket.parts(first), bucket.parts(second)
        kept = copies(ones)
        foreach("copy_", ones, others)
        foreach("copy_", others, kept)


def places_by_value(values: Sequence[Any]) -> dict[Any, list[int]]:
    """Some operations take only one number for all their tensors."""
    places: dict[Any, list[int]] = {}
    for place, value in enumerate(values):
        places.setdefault(value, []).append(place)
    return places
