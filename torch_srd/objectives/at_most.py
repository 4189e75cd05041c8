"""A limit on an objective, as one constraint."""

from __future__ import annotations

import numbers
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..pieces.wrappers import Limit
from .base import Objective
from .sum import check_objective


class AtMost(Limit):
    """The constraint `objective(pieces) <= limit`, as an entry of `Constrained`'s inequalities.

    The optimizer sees the kinks inside it, as it does the objective's. It has one multiplier.

    Args:
        objective: any convex one, such as `L1()` for a turnover or `L2()` for a ball.
        pieces: what a closure would return for that objective.
        limit: a number, or a tensor with one entry, which may depend on the parameters.
    """

    def __init__(self, objective: Objective, pieces: Any, limit: float | Tensor) -> None:
        self.objective, self.pieces, self.limit = check_objective(objective), pieces, limit
        if not (
            limit.numel() == 1 if isinstance(limit, Tensor) else isinstance(limit, numbers.Real)
        ):
            got = f"shape {tuple(limit.shape)}" if isinstance(limit, Tensor) else repr(limit)
            raise TypeError(f"AtMost takes one number as its limit, got {got}.")
        self._bound, self._flat, _ = objective._prepare(pieces)
        if not self._bound._convex:
            raise ValueError(f"AtMost needs a convex objective, and {objective!r} is not one.")

    def __repr__(self) -> str:
        return f"AtMost({self.objective!r}, {len(self._flat)} pieces, {self.limit})"

    @cached_property
    def _excess(self) -> Tensor:
        return self.objective(self.pieces) + self._offset

    @property
    def _offset(self) -> Tensor:
        return -torch.as_tensor(self.limit, dtype=self._flat.dtype).to(self._flat).reshape(1)

    def _exposed(self) -> tuple[Tensor, Objective] | None:
        bound, count = self._bound, len(self._flat)
        # Nearly everywhere these are smooth, and an ordinary constraint is all that they need.
        if bound._curved and bound._conic_set(count) is None:
            return None
        return torch.cat([self._flat, self._offset]), bound
