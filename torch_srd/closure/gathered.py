"""The pieces of all ranks, as if one process had computed them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..autodiff.evaluation import Evaluation
from ..autodiff.reader.moments import Moments, Request
from ..autodiff.shards import is_sharded
from ..pieces.groups import GroupSums
from ..pieces.identity import Identity
from ..pieces.join import Part, Whole, join
from ..pieces.labels import decoded, encoded
from ..pieces.layout import Annotations, Layout
from ..tensors import to_array, to_tensor
from .ranks import Ranks, Topic


class GatheredEvaluation(Evaluation):
    """Each tensor of the result is concatenated over the ranks, unless the pieces are shared.

    Shared pieces, made from group means, are the same on every rank. There a rank's gradient
    covers its own samples, times the number of ranks, so the true gradient is the average.
    """

    allows_jacobian = False

    def __init__(self, local: Evaluation, ranks: Ranks) -> None:
        self._local, self._ranks = local, ranks
        identity = local.identity
        own = len(local.values) if identity.shared_from is None else identity.shared_from
        flags = [
            identity.listed,
            local.layers,
            local.collective,
            local.layout.needs_annotations,
            own,
        ]
        sent = np.array(local.layout.sizes, np.int64), local.values, np.array(flags, np.int64)
        sizes, values, flags = zip(*ranks.exchange(Topic.VALUES, *sent))
        listed, layers, collective, annotated, owns = np.stack(flags).T
        self.layers, self.collective = int(layers.max()), bool(collective.any())
        common = _common([each[first:] for each, first in zip(values, owns)], local)
        if identity.shared_from == 0 and not owns.any():
            whole = join([Part(common, Layout.of_samples(len(common)))] * ranks.size, shared=1)
            layout, labels = local.layout, identity.pieces
        else:
            notes = _annotations(local.layout, ranks) if annotated.any() else [None] * ranks.size
            whole = _join_ranks(values, sizes, notes, local)
            layout, labels = whole.layout, None
        #: How many pieces are some rank's own. The shared ones follow them.
        self._separate = int(owns.sum())
        whole.values[self._separate :] = common
        self._shares, self._share = whole.shares, whole.shares[ranks.rank]
        joint = Identity(labels, identity.constraints, listed=bool(listed.all()))
        super().__init__(whole.values, layout, local.dtype, joint)

    def gradients(self, weights: np.ndarray) -> Tensor:
        local_weights = np.ascontiguousarray(self._share.of(weights))
        return self._ranks.sum(self._local.gradients(local_weights))

    def local_weights(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights of this rank's pieces, for gradients that are added over the ranks."""
        return self._share.of(weights)

    def tensor_gradients(self, weights: np.ndarray) -> list[Tensor]:
        gradients = self._local.tensor_gradients(self.local_weights(weights))
        # FSDP2 has averaged its own already.
        summed = iter(self._ranks.sum_each([g for g in gradients if not is_sharded(g)]))
        return [g.mul_(self._ranks.size) if is_sharded(g) else next(summed) for g in gradients]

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

    def shaped(
        self, weights: np.ndarray, device: torch.device
    ) -> Tensor | list[Tensor] | tuple[Tensor, ...]:
        return self._local.shaped(weights[self._share.places], device)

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
    """The result has no graph."""
    sent = encoded(local.labels), to_array(local.sums), local.counts.astype(np.float64)
    parts = [
        replace(local, labels=decoded(labels), sums=to_tensor(sums, local.sums), counts=counts)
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
        "the closure calls group_means, which covers all ranks, but its result differs from rank "
        "to rank. Do not mix group means with a rank's own pieces in one closure."
    )


def _annotations(local: Layout, ranks: Ranks) -> Sequence[Annotations | None]:
    everyone = ranks.exchange(Topic.VALUES, local.sample_weights, local.row_starts.astype(np.int64))
    return [Annotations(weights, starts > 0) for weights, starts in everyone]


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
