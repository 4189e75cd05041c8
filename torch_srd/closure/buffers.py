"""Copies of modules' buffers, in a number of kernels that does not grow with theirs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .. import torch_internals as internals
from ..foreach import foreach

#: A module, and the name of one of its buffers.
Slot = tuple[nn.Module, str]


def slots_of(module: nn.Module) -> list[Slot]:
    return [
        (module, name)
        for name, buffer in internals.buffers(module).items()
        if buffer is None
        or (buffer.layout is torch.strided and not (buffer.is_meta or is_lazy(buffer)))
    ]


@dataclass(frozen=True)
class _Copy:
    """The entries of the buffers at these places, one after another."""

    places: list[int]
    entries: Tensor
    #: None if it is a plain copy of one buffer.
    shapes: list[torch.Size] | None

    def parts(self) -> list[Tensor]:
        if self.shapes is None:
            return [self.entries]
        parts = self.entries.split_with_sizes([shape.numel() for shape in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes)]


class Snapshot:
    """Which tensor each slot holds, and its entries. Taking one does not wait for the device."""

    def __init__(
        self,
        slots: Sequence[Slot],
        buffers: Sequence[Tensor | None],
        contents: Iterable[Tensor | None],
    ) -> None:
        self.slots, self._buffers = slots, buffers
        with torch.no_grad():
            self._copies = _copied(contents)

    @staticmethod
    def of(slots: Sequence[Slot]) -> Snapshot:
        buffers = [_held_in(*slot) for slot in slots]
        return Snapshot(slots, buffers, buffers)

    @cached_property
    def _contents(self) -> dict[int, Tensor]:
        return {p: part for copy in self._copies for p, part in zip(copy.places, copy.parts())}

    def changes(self) -> Snapshot:
        """Return the part that no longer holds. That is one wait for each device."""
        changed: list[int] = []
        kept: list[int] = []
        for place, (slot, buffer) in enumerate(zip(self.slots, self._buffers)):
            if _held_in(*slot) is not buffer:
                changed.append(place)
            elif buffer is not None:
                (kept if _form(buffer) == _form(self._contents[place]) else changed).append(place)
        part = self if len(kept) == len(self.slots) else self._part(kept)
        return self._part(changed + [kept[place] for place in part._written_to()])

    def _written_to(self) -> Iterator[int]:
        masks = defaultdict(list)
        for old, new in zip(self._copies, Snapshot.of(self.slots)._copies):
            if old.shapes is not None:
                masks[old.entries.device].append((old, old.entries != new.entries))
            elif not torch.equal(old.entries, new.entries):
                yield from old.places
        for pairs in masks.values():
            differs, end = torch.cat([mask for _, mask in pairs]).numpy(force=True), 0
            for place in (place for copy, _ in pairs for place in copy.places):
                start, end = end, end + self._contents[place].numel()
                if differs[start:end].any():
                    yield place

    def restore(self) -> None:
        for slot, buffer in zip(self.slots, self._buffers):
            internals.set_buffer(*slot, buffer)
        for copy in self._copies:
            pairs = [(self._buffers[place], self._contents[place]) for place in copy.places]
            fitting = [(b.data, old) for b, old in pairs if b is not None and b.shape == old.shape]
            foreach("copy_", [buffer for buffer, _ in fitting], [old for _, old in fitting])

    def _part(self, places: Sequence[int]) -> Snapshot:
        """It has copies of its own, so that those of large constant buffers are freed."""
        slots, buffers = [self.slots[p] for p in places], [self._buffers[p] for p in places]
        return Snapshot(slots, buffers, [self._contents.get(place) for place in places])


def _held_in(module: nn.Module, name: str) -> Tensor | None:
    buffers = internals.buffers(module)
    # A scripted module's buffers have no `get`.
    return buffers[name] if name in buffers else None  # noqa: SIM401


def _form(tensor: Tensor) -> object:
    return tensor.shape, tensor.dtype, tensor.device


def _copied(tensors: Iterable[Tensor | None]) -> list[_Copy]:
    copies, alike = [], defaultdict(list)
    for place, tensor in enumerate(tensors):
        if tensor is None:
            continue
        if internals.is_plain(tensor):
            alike[tensor.device, tensor.dtype].append((place, tensor))
        else:
            copies.append(_Copy([place], tensor.clone(), None))
    for pairs in alike.values():
        entries = torch.cat([t if t.ndim == 1 else t.reshape(-1) for _, t in pairs])
        copies.append(_Copy([place for place, _ in pairs], entries, [t.shape for _, t in pairs]))
    return copies
