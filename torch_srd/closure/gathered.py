"""The pieces of all ranks, as if one process had computed them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..autodiff.evaluation import Evaluation
from ..autodiff.layers.moments import Moments, Request
from ..autodiff.shards import is_sharded
from ..pieces.groups import GroupSums
from ..pieces.identity import Identity
from ..pieces.labels import decoded, encoded
from ..pieces.layout import Layout, interleave
from ..tensors import to_array, to_tensor
from .ranks import Ranks, Topic


class GatheredEvaluation(Evaluation):
    """Each tensor of the result is concatenated over the ranks, unless the pieces are shared.

    Shared pieces, made from group means, are the same on every rank. There a rank's gradient
    covers its own samples, times the number of ranks, so the true gradient is the average.
    """

    allows_jacobian = False

    def __init__(self, local: Evaluation, ranks: Ranks) -> None:
        self._local, self._ranks, local_layout = local, ranks, local.layout
        identity, labels = local.identity, None
        count = len(local.values) if identity.shared_from is None else identity.shared_from
        flags = [
            identity.listed,
            local.layers,
            local.collective,
            local_layout.needs_metadata,
            count,
        ]
        sizes, values, flags = zip(
            *ranks.exchange(
                Topic.VALUES,
                np.array(local_layout.sizes, np.int64),
                local.values,
                np.array(flags, np.int64),
            )
        )
        listed, layers, collective, metadata_bytes, counts = np.stack(flags).T
        self.layers = int(layers.max())
        self.collective, self._counts = bool(collective.any()), counts.tolist()
        common = _common([each[k:] for each, k in zip(values, counts)], local)
        if identity.shared_from == 0 and not counts.any():
            self._order, layout = np.arange(0), local_layout
            labels = identity.pieces
        else:
            piece_metadata = (
                [
                    n.reshape(-1, 2)
                    for (n,) in ranks.exchange(
                        Topic.VALUES, local_layout.piece_metadata[:count].ravel()
                    )
                ]
                if metadata_bytes.any()
                else []
            )
            self._order, layout = _joined(
                sizes, local_layout, piece_metadata, identity.shared_from is not None
            )
        start, total = sum(self._counts[: ranks.rank]), len(self._order)
        places = np.argsort(self._order)[start : start + count], total + np.arange(len(common))
        self._local_places = np.concatenate(places)
        self._local_scales = np.repeat([1, 1 / ranks.size], [count, len(common)])
        separate = np.concatenate([each[:k] for each, k in zip(values, counts)])[self._order]
        joint = Identity(labels, identity.constraints, listed=bool(listed.all()))
        super().__init__(np.concatenate([separate, common]), layout, local.dtype, joint)

    def gradients(self, weights: np.ndarray) -> Tensor:
        local_weights = np.ascontiguousarray(weights[:, self._local_places] * self._local_scales)
        return self._ranks.sum(self._local.gradients(local_weights))

    def local_weights(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights of this rank's pieces, for gradients that are added over the ranks."""
        return weights[self._local_places] * self._local_scales

    def tensor_gradients(self, weights: np.ndarray) -> list[Tensor]:
        gradients = self._local.tensor_gradients(self.local_weights(weights))
        # FSDP2 has averaged its own already.
        summed = iter(self._ranks.sum_each([g for g in gradients if not is_sharded(g)]))
        return [g.mul_(self._ranks.size) if is_sharded(g) else next(summed) for g in gradients]

    def jacobian(self) -> Tensor:
        if self.collective:
            # A piece then depends on the other ranks' samples too.
            return super().jacobian()
        if not len(self._local_places):
            row = self._local.gradients(np.zeros((1, 0)))
            return self._ranks.sum(row.repeat(len(self.values), 1))
        local_rows = self._local.jacobian()
        rows = local_rows.new_zeros(len(self.values), local_rows.shape[1])
        rows[torch.from_numpy(self._local_places)] = (
            local_rows * to_tensor(self._local_scales, local_rows)[:, None]
        )
        return self._ranks.sum(rows)

    def derivative(self, direction: Tensor) -> np.ndarray | None:
        local_slopes = self._local.derivative(direction) if len(self._local_places) else np.zeros(0)
        everyone = self._ranks.exchange(
            Topic.SLOPES, np.zeros(0) if local_slopes is None else local_slopes.copy()
        )
        parts = [slopes for (slopes,) in everyone]
        shared = len(self.values) - len(self._order)
        if any(len(part) != count + shared for part, count in zip(parts, self._counts)):
            return None
        separate = np.concatenate([part[:k] for part, k in zip(parts, self._counts)])
        common = np.mean([part[k:] for part, k in zip(parts, self._counts)], axis=0)
        return np.concatenate([separate[self._order], common])

    def has_one_pass(self) -> bool:
        idle = not (len(self._local_places) and self._local.layers)
        return self._ranks.all_of([idle or self._local.has_one_pass()])[0]

    def moments(self, request: Request) -> Moments | None:
        local_moments = (
            self._local.moments(request.part(self._local_places, self._local_scales))
            if len(self._local_places)
            else None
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
            else self._local.gradients(np.zeros((1, len(self._local_places))))[0]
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
        return self._local.shaped(weights[self._local_places], device)

    def name_piece(self, index: int) -> str:
        if index >= min(len(self._order), self.piece_count):
            return super().name_piece(index)
        position, ends = self._order[index], np.cumsum(self._counts)
        rank = int(np.searchsorted(ends, position, side="right"))
        return f"piece {position - ends[rank] + self._counts[rank]} on rank {rank}"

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


def _joined(
    sizes: Sequence[np.ndarray],
    local: Layout,
    piece_metadata: list[np.ndarray],
    common_constraints: bool,
) -> tuple[np.ndarray, Layout]:
    """Ranks that return different numbers of tensors are simply put one after another."""
    if len({len(rank_sizes) for rank_sizes in sizes}) > 1:
        if local.constrained:
            raise ValueError("with Constrained, every rank must return as many tensors of pieces.")
        total = int(np.concatenate(sizes).sum())
        metadata_bytes = np.concatenate(piece_metadata).tobytes() if piece_metadata else None
        return np.arange(total), Layout(((total,),), metadata_bytes=metadata_bytes)
    if not common_constraints:
        return interleave(np.stack(sizes), local, piece_metadata)
    order, layout = interleave(np.stack(sizes)[:, :-2], local, piece_metadata)
    ones = np.ones((sum(local.constraints), 2))
    metadata_bytes = (
        None if layout.metadata_bytes is None else layout.metadata_bytes + ones.tobytes()
    )
    return order, replace(
        layout, shapes=layout.shapes + local.shapes[-2:], metadata_bytes=metadata_bytes
    )
