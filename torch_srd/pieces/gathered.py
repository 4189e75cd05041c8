"""The pieces of all ranks, as if one process had computed them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .evaluation import Evaluation, to_tensor
from .layers.moments import Moments, Request
from .layout import Layout, interleave
from .ranks import Ranks, Topic


class GatheredEvaluation(Evaluation):
    """Each tensor of the result is concatenated over the ranks, unless the pieces are shared.

    Shared pieces, made from group means, are the same on every rank. There a rank's gradient
    covers its own samples, times the number of ranks, so the true gradient is the average.
    """

    allows_jacobian = False

    def __init__(self, local: Evaluation, ranks: Ranks) -> None:
        self._local, self._ranks, own = local, ranks, local.layout
        count = len(local.values) if local.shared_from is None else local.shared_from
        flags = [local.listed, local.layers, local.collective, own.needs_notes, count]
        sizes, values, flags = zip(
            *ranks.exchange(
                Topic.VALUES, np.array(own.sizes, np.int64), local.values, np.array(flags, np.int64)
            )
        )
        listed, layers, collective, noted, counts = np.stack(flags).T
        self.listed, self.layers = bool(listed.all()), int(layers.max())
        self.collective, self._counts = bool(collective.any()), counts.tolist()
        common = _common([each[k:] for each, k in zip(values, counts)], local)
        if local.shared_from == 0 and not counts.any():
            self._order, layout = np.arange(0), own
            self.labels, self.masses = local.labels, local.masses
        else:
            notes = (
                [
                    n.reshape(-1, 2)
                    for (n,) in ranks.exchange(Topic.VALUES, own.notes[:count].ravel())
                ]
                if noted.any()
                else []
            )
            self._order, layout = _joined(sizes, own, notes, local.shared_from is not None)
        if local.shared_from is not None:
            self.constraint_labels = local.constraint_labels
            self.constraint_masses = local.constraint_masses
        start, total = sum(self._counts[: ranks.rank]), len(self._order)
        places = np.argsort(self._order)[start : start + count], total + np.arange(len(common))
        self._own = np.concatenate(places)
        self._shares = np.repeat([1, 1 / ranks.size], [count, len(common)])
        separate = np.concatenate([each[:k] for each, k in zip(values, counts)])[self._order]
        super().__init__(np.concatenate([separate, common]), layout, local.dtype)

    def gradients(self, weights: np.ndarray) -> Tensor:
        own = np.ascontiguousarray(weights[:, self._own] * self._shares)
        return self._ranks.sum(self._local.gradients(own))

    def jacobian(self) -> Tensor:
        if self.collective:
            # A piece then depends on the other ranks' samples too.
            return super().jacobian()
        if not len(self._own):
            row = self._local.gradients(np.zeros((1, 0)))
            return self._ranks.sum(row.repeat(len(self.values), 1))
        own = self._local.jacobian()
        rows = own.new_zeros(len(self.values), own.shape[1])
        rows[torch.from_numpy(self._own)] = own * to_tensor(self._shares, own)[:, None]
        return self._ranks.sum(rows)

    def derivative(self, direction: Tensor) -> np.ndarray | None:
        own = self._local.derivative(direction) if len(self._own) else np.zeros(0)
        everyone = self._ranks.exchange(Topic.SLOPES, np.zeros(0) if own is None else own.copy())
        parts = [slopes for (slopes,) in everyone]
        shared = len(self.values) - len(self._order)
        if any(len(part) != count + shared for part, count in zip(parts, self._counts)):
            return None
        separate = np.concatenate([part[:k] for part, k in zip(parts, self._counts)])
        common = np.mean([part[k:] for part, k in zip(parts, self._counts)], axis=0)
        return np.concatenate([separate[self._order], common])

    def moments(self, request: Request) -> Moments | None:
        own = self._local.moments(request.part(self._own, self._shares)) if len(self._own) else None
        # A rank may have no samples, or miss a layer, so first agree on what there is to add.
        keys = np.array(list(own.blocks) if own else [], np.int64).ravel()
        everyone = self._ranks.exchange(Topic.MOMENTS, keys, np.array([own.level if own else 0.0]))
        blocks = sorted(
            {tuple(key) for keys, _ in everyone for key in keys.reshape(-1, 5).tolist()}
        )
        if not blocks:
            return None
        like = own.diagonal if own else self._local.gradients(np.zeros((1, len(self._own))))[0]
        total = Moments.zeros(blocks, like)
        total = total.add(own) if own else total
        total.level = sum(float(level[0]) for _, level in everyone)
        parts = [total.diagonal, *(part for block in blocks for part in total.blocks[block])]
        summed = self._ranks.sum(torch.cat([part.reshape(-1) for part in parts]), Topic.MOMENTS)
        for part, numbers in zip(parts, summed.split([part.numel() for part in parts])):
            part.copy_(numbers.view(part.shape))
        return total

    def shaped(
        self, weights: np.ndarray, device: torch.device
    ) -> Tensor | list[Tensor] | tuple[Tensor, ...]:
        return self._local.shaped(weights[self._own], device)

    def name_piece(self, index: int) -> str:
        if index >= min(len(self._order), self.own_count):
            return super().name_piece(index)
        position, ends = self._order[index], np.cumsum(self._counts)
        rank = int(np.searchsorted(ends, position, side="right"))
        return f"piece {position - ends[rank] + self._counts[rank]} on rank {rank}"

    def release(self) -> None:
        self._local.release()

    def check_connected(self) -> None:
        self._local.check_connected()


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
    sizes: Sequence[np.ndarray], local: Layout, notes: list[np.ndarray], shares_constraints: bool
) -> tuple[np.ndarray, Layout]:
    """Ranks that return different numbers of tensors are simply put one after another."""
    if len({len(own) for own in sizes}) > 1:
        if local.constrained:
            raise ValueError("with Constrained, every rank must return as many tensors of pieces.")
        total = int(np.concatenate(sizes).sum())
        noted = np.concatenate(notes).tobytes() if notes else None
        return np.arange(total), Layout(((total,),), noted=noted)
    if not shares_constraints:
        return interleave(np.stack(sizes), local, notes)
    order, layout = interleave(np.stack(sizes)[:, :-2], local, notes)
    ones = np.ones((sum(local.constraints), 2))
    noted = None if layout.noted is None else layout.noted + ones.tobytes()
    return order, replace(layout, shapes=layout.shapes + local.shapes[-2:], noted=noted)
