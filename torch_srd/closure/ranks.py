"""Messages among the processes of `torch.distributed`, such that a failure on one hangs none."""

from __future__ import annotations

import enum

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor


class Topic(enum.IntEnum):
    FAILURE = 0
    GROUPS = 1
    VALUES = 2
    SLOPES = 3
    GRADIENTS = 4
    POINT = 5
    MOMENTS = 6
    VOTE = 7


class Ranks:
    """Every collective follows a small header that names its topic.

    A rank that fails sends a failure in place of its next header, whichever that would have been,
    so the others always hear of it. Use it as a context around the step.
    """

    def __init__(self, group: dist.ProcessGroup | None, device: torch.device) -> None:
        self._group, self._device = group, device
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)
        self._failed = False

    @staticmethod
    def check(distributed: object) -> bool | dist.ProcessGroup:
        if isinstance(distributed, (bool, dist.ProcessGroup)):
            return distributed
        raise TypeError(f"distributed must be True, False or a process group, got {distributed!r}.")

    @staticmethod
    def of(distributed: bool | dist.ProcessGroup, device: torch.device) -> Ranks | None:
        if distributed is False or not (dist.is_available() and dist.is_initialized()):
            return None
        group = None if isinstance(distributed, bool) else distributed
        return Ranks(group, device) if dist.get_world_size(group) > 1 else None

    def exchange(self, topic: Topic, *arrays: np.ndarray) -> list[list[np.ndarray]]:
        """Return every rank's arrays: up to three, flat, int64 or float64, of any lengths."""
        header = np.zeros(4, dtype=np.int64)
        header[: 1 + len(arrays)] = [topic, *map(len, arrays)]
        headers = self._gather(header)
        payload = np.zeros(headers[:, 1:].sum(axis=1).max(), dtype=np.int64)
        if arrays:
            payload[: header[1:].sum()] = np.concatenate([a.view(np.int64) for a in arrays])
        payloads = self._gather(payload) if len(payload) else np.zeros((self.size, 0), np.int64)
        parts = [np.split(row, sizes.cumsum()) for row, sizes in zip(payloads, headers[:, 1:])]
        if topic is not Topic.FAILURE and (headers[:, 0] != topic).any():
            self._failed = True
            for rank in np.flatnonzero(headers[:, 0] == Topic.FAILURE):
                text = "".join(map(chr, parts[rank][0]))
                raise RuntimeError(f"the step failed on rank {rank}, with {text}")
            raise RuntimeError(
                "the ranks are out of step. Each must use the same optimizer settings, and its "
                "closure must call group_means the same number of times."
            )
        return [[part.view(a.dtype) for part, a in zip(received, arrays)] for received in parts]

    def sum(self, rows: Tensor, topic: Topic = Topic.GRADIENTS) -> Tensor:
        self._agree_on(topic, rows)
        sent = rows.to(self._device).contiguous()
        dist.all_reduce(sent, group=self._group)
        return sent.to(rows.device)

    def sum_each(self, tensors: list[Tensor]) -> list[Tensor]:
        """One message serves them all."""
        if not tensors:
            return []
        flat = self.sum(torch.cat([tensor.reshape(-1).to(self._device) for tensor in tensors]))
        parts = flat.split_with_sizes([tensor.numel() for tensor in tensors])
        return [part.view(tensor.shape).to(tensor) for part, tensor in zip(parts, tensors)]

    def any(self, flag: bool) -> bool:
        return any(vote[0] for (vote,) in self.exchange(Topic.VOTE, np.array([flag], np.int64)))

    def all_of(self, flags: list[bool]) -> list[bool]:
        """Whether each flag holds on every rank."""
        votes = [vote for (vote,) in self.exchange(Topic.VOTE, np.array(flags, np.int64))]
        if len({len(vote) for vote in votes}) > 1:
            raise RuntimeError("the ranks' trainable parameters differ in number.")
        return list(np.all(votes, axis=0).tolist())

    def first(self, x: Tensor) -> Tensor:
        """Return the first rank's vector: `x` itself where they are equal."""
        self._agree_on(Topic.POINT, x)
        copy = x.to(self._device, copy=True)
        dist.broadcast(copy, group=self._group, group_src=0)
        return x if torch.equal(copy := copy.to(x.device), x) else copy

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is not None and not self._failed:
            text = f"{type(error).__name__}: {error}"[:1000]
            self.exchange(Topic.FAILURE, np.array([ord(letter) for letter in text], np.int64))

    def _agree_on(self, topic: Topic, tensor: Tensor) -> None:
        shapes = [tuple(s) for (s,) in self.exchange(topic, np.array(tensor.shape, np.int64))]
        if len(set(shapes)) > 1:
            raise RuntimeError(f"the ranks' trainable parameters differ: their sizes are {shapes}.")

    def _gather(self, numbers: np.ndarray) -> np.ndarray:
        sent = torch.from_numpy(numbers).to(self._device)
        everyone = [torch.empty_like(sent) for _ in range(self.size)]
        dist.all_gather(everyone, sent, group=self._group)
        return torch.stack(everyone).cpu().numpy()
