"""The pieces of all ranks, as if one process had computed them."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .evaluation import Evaluation
from .layers.moments import Moments, Request
from .layout import Layout, interleave
from .ranks import Ranks, Topic


class GatheredEvaluation(Evaluation):
    """Each tensor of the result is concatenated over the ranks, unless the pieces are `shared`.

    Shared pieces, made from group means, are the same on every rank. There a rank's gradient
    covers its own samples, times the number of ranks, so the true gradient is the average.
    """

    allows_jacobian = False

    def __init__(self, local: Evaluation, ranks: Ranks, shared: bool) -> None:
        self._local, self._ranks, self._shared = local, ranks, shared
        sizes = np.array(local.layout.sizes, dtype=np.int64)
        everyone = ranks.exchange(
            Topic.VALUES,
            sizes,
            local.values,
            np.array([local.listed, local.layers, local.collective], np.int64),
        )
        self.listed = all(flags[0] for _, _, flags in everyone)
        self.layers = max(int(flags[1]) for _, _, flags in everyone)
        self.collective = any(flags[2] for _, _, flags in everyone)
        everyone = [own[:2] for own in everyone]
        if shared:
            values, layout = _common([values for _, values in everyone], local), local.layout
            self._own, self.labels = np.arange(len(values)), local.labels
        else:
            self._counts = [len(values) for _, values in everyone]
            self._order, layout = _joined([sizes for sizes, _ in everyone], local.layout)
            values = np.concatenate([values for _, values in everyone])[self._order]
            start = sum(self._counts[: ranks.rank])
            self._own = np.argsort(self._order)[start : start + len(local.values)]
        if not len(values):
            raise ValueError("the closure returned no pieces on any rank: its result is empty.")
        super().__init__(values, layout, local.dtype)

    def gradients(self, weights: np.ndarray) -> Tensor:
        return self._combine(self._local.gradients(np.ascontiguousarray(weights[:, self._own])))

    def jacobian(self) -> Tensor:
        if self.collective:
            # A piece then depends on the other ranks' samples too.
            return super().jacobian()
        if not len(self._own):
            row = self._local.gradients(np.zeros((1, 0)))
            return self._combine(row.repeat(len(self.values), 1))
        own = self._local.jacobian()
        rows = own.new_zeros(len(self.values), own.shape[1])
        rows[torch.from_numpy(self._own)] = own
        return self._combine(rows)

    def derivative(self, direction: Tensor) -> np.ndarray | None:
        own = self._local.derivative(direction) if len(self._own) else np.zeros(0)
        everyone = self._ranks.exchange(Topic.SLOPES, np.zeros(0) if own is None else own.copy())
        slopes = np.concatenate([slopes for (slopes,) in everyone])
        if self._shared:
            complete = len(slopes) == self._ranks.size * len(self.values)
            return slopes.reshape(self._ranks.size, -1).mean(axis=0) if complete else None
        return slopes[self._order] if len(slopes) == len(self.values) else None

    def moments(self, request: Request) -> Moments | None:
        share = 1 / self._ranks.size if self._shared else 1.0
        own = self._local.moments(request.part(self._own, share)) if len(self._own) else None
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
        if self._shared:
            return super().name_piece(index)
        position, ends = self._order[index], np.cumsum(self._counts)
        rank = int(np.searchsorted(ends, position, side="right"))
        return f"piece {position - ends[rank] + self._counts[rank]} on rank {rank}"

    def release(self) -> None:
        self._local.release()

    def check_connected(self) -> None:
        self._local.check_connected()

    def _combine(self, rows: Tensor) -> Tensor:
        rows = self._ranks.sum(rows)
        return rows / self._ranks.size if self._shared else rows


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


def _joined(sizes: list[np.ndarray], local: Layout) -> tuple[np.ndarray, Layout]:
    """Ranks that return different numbers of tensors are simply put one after another."""
    if len({len(own) for own in sizes}) == 1:
        return interleave(np.stack(sizes), local)
    total = int(np.concatenate(sizes).sum())
    return np.arange(total), Layout(((total,),))
