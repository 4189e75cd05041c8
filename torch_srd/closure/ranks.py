"""The processes of `torch.distributed`: messages among them, and their pieces joined as one call's.

A failure on one rank hangs none of the others.
"""

from __future__ import annotations

import enum
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..autodiff.evaluation import Evaluation, Shaped
from ..autodiff.reader.moments import Moments, Request
from ..autodiff.shards import is_sharded
from ..autodiff.shards import local as local_entries
from ..foreach import foreach
from ..pieces.groups import GroupSums
from ..pieces.identity import Identity
from ..pieces.join import Part, Whole, join, own_positions
from ..pieces.labels import decoded, encoded
from ..pieces.layout import Annotations, Layout
from ..tensors import converted, to_array, to_tensor

# Every message is padded to this many numbers. A longer one takes a second collective.
_MESSAGE_WORDS = 1024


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
    """Ranks talk in messages of one size, each naming its topic. Any larger collective follows one.

    A rank that fails sends a failure in place of its next message, whichever that would have been,
    so the others always hear of it. Use it as a context around the step.
    """

    def __init__(self, group: dist.ProcessGroup | None, device: torch.device) -> None:
        self._group = group
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)
        # NCCL takes no tensor on the host, even where the parameters are, and gloo none on MPS.
        kinds = [pair.split(":")[0] for pair in dist.get_backend_config(group).split(",")]
        taken = torch.device("cpu" if "cpu" in kinds else kinds[0])
        self._device = device if device.type in kinds else taken
        #: Messages start and end on the host, so any other device makes them wait.
        self._message_device = taken if "cpu" in kinds else self._device
        self._failed = False
        #: Whether the closure may have run since the last message.
        self.has_news = True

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
        """Return every rank's arrays, which are flat, int64 or float64, and of any lengths."""
        head = np.array([topic, len(arrays), sum(map(len, arrays)), *map(len, arrays)], np.int64)
        message = np.concatenate([head, *(array.view(np.int64) for array in arrays)])
        rows = self._gather(message[:_MESSAGE_WORDS], _MESSAGE_WORDS)
        if (rest := 3 + int(rows[:, 1:3].sum(axis=1).max()) - _MESSAGE_WORDS) > 0:
            rows = np.hstack([rows, self._gather(message[_MESSAGE_WORDS:], rest)])
        self.has_news = False
        parts = [np.split(row[3 + row[1] :], row[3 : 3 + row[1]].cumsum()) for row in rows]
        if topic is not Topic.FAILURE and (rows[:, 0] != topic).any():
            self._failed = True
            for rank in np.flatnonzero(rows[:, 0] == Topic.FAILURE):
                text = "".join(map(chr, parts[rank][0]))
                raise RuntimeError(f"the step failed on rank {rank}, with {text}")
            raise RuntimeError(
                "the ranks are out of step. Each must use the same optimizer settings, and its "
                "closure must call group_means the same number of times, and return nothing with "
                "those means that differs from rank to rank."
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
        device = tensors[0].device
        flat = self.sum(torch.cat([tensor.reshape(-1).to(device) for tensor in tensors]))
        parts = flat.split_with_sizes([tensor.numel() for tensor in tensors])
        return [converted(part.view(tensor.shape), tensor) for part, tensor in zip(parts, tensors)]

    def any(self, flag: bool) -> bool:
        return any(vote[0] for (vote,) in self.exchange(Topic.VOTE, np.array([flag], np.int64)))

    def all_of(self, flags: list[bool]) -> list[bool]:
        """Whether each flag holds on every rank."""
        failing = np.flatnonzero(np.logical_not(flags)).astype(np.int64)
        counts, places = zip(*self.exchange(Topic.VOTE, np.array([len(flags)], np.int64), failing))
        if np.ptp(counts):
            raise RuntimeError("the ranks' trainable parameters differ in number.")
        return list((np.bincount(np.concatenate(places), minlength=len(flags)) == 0).tolist())

    def confirm(self) -> None:
        """Hear of any failure in the closure or its backward pass on another rank.

        The message before a gradient's reduction has usually told already.
        """
        if self.has_news:
            self.any(False)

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

    def _gather(self, numbers: np.ndarray, length: int) -> np.ndarray:
        padded = np.zeros(length, np.int64)
        padded[: len(numbers)] = numbers
        sent = torch.from_numpy(padded).to(self._message_device)
        everyone = sent.new_empty(self.size, length)
        dist.all_gather(list(everyone), sent, group=self._group)
        return everyone.numpy(force=True)


class GatheredEvaluation(Evaluation):
    """Each tensor of the result is concatenated over the ranks, unless the pieces are shared.

    Shared pieces, made from group means, are the same on every rank. There a rank's gradient
    covers its own samples, times the number of ranks, so the true gradient is the average.

    Pieces that equal the `merged` means of a call of `group_means` need no message. The other
    ranks' `layers` and `collective` then stay unknown, which only a minibatch can afford.
    """

    allows_jacobian = False

    def __init__(self, local: Evaluation, ranks: Ranks, merged: np.ndarray | None = None) -> None:
        self._local, self._ranks = local, ranks
        identity = local.identity
        own = len(local.values) if identity.shared_from is None else identity.shared_from
        is_annotated = local.layout.needs_annotations
        own_flags = [identity.listed, local.layers, local.collective, is_annotated, own]
        sent = [
            np.array(local.layout.sizes, np.int64),
            local.values,
            np.array(own_flags, np.int64),
            local.layout.sample_weights if local.layout.is_weighted else np.zeros(0),
            np.flatnonzero(local.layout.row_starts if is_annotated else []).astype(np.int64),
        ]
        are_means = identity.shared_from == 0 and not local.layout.constrained
        is_known = are_means and merged is not None and np.array_equal(local.values, merged)
        everyone = [sent] * ranks.size if is_known else ranks.exchange(Topic.VALUES, *sent)
        sizes, values, flags, weights, starts = zip(*everyone)
        listed, layers, collective, annotated, owns = np.stack(flags).T
        self.layers, self.collective = int(layers.max()), bool(collective.any())
        common = _common([each[first:] for each, first in zip(values, owns)], local)
        if identity.shared_from == 0 and not owns.any():
            whole = join([Part(common, Layout.of_samples(len(common)))] * ranks.size, shared=1)
            layout, labels = local.layout, identity.pieces
        else:
            notes: Sequence[Annotations | None] = [None] * ranks.size
            if annotated.any():
                notes = list(map(_annotations, sizes, weights, starts))
            whole = _join_ranks(values, sizes, notes, local)
            layout, labels = whole.layout, None
        #: How many pieces are some rank's own. The shared ones follow them.
        self._separate = int(owns.sum())
        whole.values[self._separate :] = common
        self._shares, self._share = whole.shares, whole.shares[ranks.rank]
        joint = Identity(labels, identity.constraints, listed=bool(listed.all()))
        super().__init__(whole.values, layout, local.dtype, joint)

    def _listed_positions(self) -> np.ndarray | None:
        return own_positions(self._shares, self.piece_count) if self.identity.listed else None

    def gradients(self, weights: np.ndarray) -> Tensor:
        local_weights = np.ascontiguousarray(self._share.of(weights))
        return self._ranks.sum(self._local.gradients(local_weights))

    def local_weights(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights of this rank's pieces, for gradients that are added over the ranks."""
        return self._share.of(weights)

    def tensor_gradients(self, weights: np.ndarray) -> list[Tensor]:
        self._ranks.has_news = True
        gradients = self._local.tensor_gradients(self.local_weights(weights))
        # FSDP2 has averaged its own already.
        foreach("mul_", [local_entries(g) for g in gradients if is_sharded(g)], self._ranks.size)
        summed = iter(self._ranks.sum_each([g for g in gradients if not is_sharded(g)]))
        return [g if is_sharded(g) else next(summed) for g in gradients]

    def jacobian(self) -> Tensor:
        if self.collective:
            # A piece then depends on the other ranks' samples too.
            return super().jacobian()
        if not len(self._local.values):
            row = self._local.gradients(np.zeros((1, 0)))
            return self._ranks.sum(row.repeat(len(self.values), 1))
        local_rows = self._local.jacobian()
        rows = local_rows.new_zeros(len(self.values), local_rows.shape[1])
        rows[torch.from_numpy(self._share.places)] = (
            local_rows * to_tensor(self._share.fractions, local_rows)[:, None]
        )
        return self._ranks.sum(rows)

    def derivative(self, direction: Tensor) -> np.ndarray | None:
        local_slopes = self._local.derivative(direction) if len(self._local.values) else np.zeros(0)
        everyone = self._ranks.exchange(
            Topic.SLOPES, np.zeros(0) if local_slopes is None else local_slopes.copy()
        )
        total = np.zeros(len(self.values))
        for (slopes,), share in zip(everyone, self._shares):
            if len(slopes) != len(share.places):
                return None
            total[share.places] += share.fractions * slopes
        return total

    def has_one_pass(self) -> bool:
        idle = not (len(self._local.values) and self._local.layers)
        return self._ranks.all_of([idle or self._local.has_one_pass()])[0]

    def moments(self, request: Request) -> Moments | None:
        local_moments = (
            self._local.moments(request.part(self._share)) if len(self._local.values) else None
        )
        # A rank may have no samples, or miss a layer, so first agree on what there is to add.
        keys = np.array(list(local_moments.blocks) if local_moments else [], np.int64).ravel()
        everyone = self._ranks.exchange(
            Topic.MOMENTS, keys, np.array([local_moments.level if local_moments else 0.0])
        )
        blocks = sorted(
            {tuple(key) for keys, _ in everyone for key in keys.reshape(-1, 5).tolist()}
        )
        if not blocks:
            return None
        like = (
            local_moments.diagonal
            if local_moments
            else self._local.gradients(np.zeros((1, len(self._local.values))))[0]
        )
        total = Moments.zeros(blocks, like)
        total = total.add(local_moments) if local_moments else total
        total.level = sum(float(level[0]) for _, level in everyone)
        parts = [total.diagonal, *(part for block in blocks for part in total.blocks[block])]
        summed = self._ranks.sum(torch.cat([part.reshape(-1) for part in parts]), Topic.MOMENTS)
        for part, numbers in zip(parts, summed.split([part.numel() for part in parts])):
            part.copy_(numbers.view(part.shape))
        return total

    def shaped(self, weights: np.ndarray) -> Shaped:
        return self._local.shaped(weights[self._share.places])

    def name_piece(self, index: int) -> str:
        if index >= min(self._separate, self.piece_count):
            return super().name_piece(index)
        rank = next(rank for rank, share in enumerate(self._shares) if index in share.places)
        return f"piece {self._shares[rank].places.searchsorted(index)} on rank {rank}"

    def release(self) -> None:
        self._local.release()

    def check_connected(self) -> None:
        self._local.check_connected()


def merge_over_ranks(local: GroupSums, ranks: Ranks) -> GroupSums:
    """The result has no graph. It is added up on the host, where every rank gets the same bits."""
    sent = encoded(local.labels), to_array(local.sums), local.counts.astype(np.float64)
    parts = [
        local.with_totals(decoded(labels), torch.from_numpy(sums).to(local.sums.dtype), counts)
        for labels, sums, counts in ranks.exchange(Topic.GROUPS, *sent)
    ]
    return GroupSums.merged(parts)


def _common(everyone: list[np.ndarray], local: Evaluation) -> np.ndarray:
    first, roundoff = everyone[0], torch.finfo(local.dtype).eps
    if all(values.shape == first.shape for values in everyone):
        stacked = np.stack(everyone)
        if not np.isfinite(stacked).all():
            return np.where(np.isfinite(stacked).all(axis=0), first, np.nan)
        if np.abs(stacked - first).max(initial=0) <= 64 * roundoff * np.abs(first).max(initial=0):
            return first.copy()
    raise ValueError(
        "the closure calls group_means or returns a dict, which covers all ranks, but its result "
        "differs from rank to rank. Do not mix group means with a rank's own pieces in one closure."
    )


def _annotations(sizes: np.ndarray, weights: np.ndarray, starts: np.ndarray) -> Annotations:
    """What a rank has left out is as for plain vectors."""
    plain = Layout(tuple((size,) for size in sizes.tolist()))
    rows = np.isin(np.arange(sizes.sum()), starts) if len(starts) else plain.row_starts
    return Annotations(weights if len(weights) else plain.sample_weights, rows)


def _join_ranks(
    values: Sequence[np.ndarray],
    sizes: Sequence[np.ndarray],
    notes: Sequence[Annotations | None],
    local: Evaluation,
) -> Whole:
    """Ranks that return different numbers of tensors are simply put one after another."""
    like = local.layout
    if len(set(map(len, sizes))) > 1:
        if like.constrained:
            raise ValueError("with Constrained, every rank must return as many tensors of pieces.")
        like, sizes = Layout(()), [each.sum(keepdims=True) for each in sizes]
    shapes = [tuple((size,) for size in each.tolist()) for each in sizes]
    layouts = [replace(like, shapes=s, annotations=n) for s, n in zip(shapes, notes)]
    # If group means leave the pieces a rank's own, they are in both tensors of constraints.
    shared = 0 if local.identity.shared_from is None else 2
    return join([Part(*each) for each in zip(values, layouts)], shared=shared)
