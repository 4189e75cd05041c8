"""A limit on an objective, as one constraint."""

from __future__ import annotations

import numbers
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..pieces.groups import as_measured
from ..pieces.wrappers import Limit
from ..tensors import as_tensor, converted
from .base import Objective, bind_to_result, check_objective


class AtMost(Limit):
    """The constraint `objective(pieces) <= limit`, as an entry of `Constrained`'s inequalities.

    The optimizer sees the kinks inside it, as it does the objective's. It has one multiplier.

    Args:
        objective: any convex one, such as `L1()` for a turnover or `L2()` for a ball.
        pieces: what a closure would return for that objective.
        limit: a number, or a tensor with one entry, which may depend on the parameters.
    """

    def __init__(self, objective: Objective, pieces: Any, limit: float | Tensor) -> None:
        pieces = as_measured(pieces)
        self.objective, self.pieces, self.limit = check_objective(objective), pieces, limit
        if not (
            limit.numel() == 1 if isinstance(limit, Tensor) else isinstance(limit, numbers.Real)
        ):
            got = f"shape {tuple(limit.shape)}" if isinstance(limit, Tensor) else repr(limit)
            raise TypeError(f"AtMost takes one number as its limit, got {got}.")
        self._term, self._flat = bind_to_result(objective, pieces)
        if not self._term.convex:
            raise ValueError(f"AtMost needs a convex objective, and {objective!r} is not one.")

    def __repr__(self) -> str:
        return f"AtMost({self.objective!r}, {len(self._flat)} pieces, {self.limit})"

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_term", "_flat", "_excess")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._term, self._flat = bind_to_result(self.objective, self.pieces)

    @cached_property
    def _excess(self) -> Tensor:
        return self.objective(self.pieces) + self._offset

    @property
    def _offset(self) -> Tensor:
        return -converted(as_tensor(self.limit), self._flat).reshape(1)

    def _exposed(self) -> tuple[Tensor, Any] | None:
        # Nearly everywhere these are smooth, and an ordinary constraint is all that they need.
        if self._term.curved and not self._term.makes_zeros:
            return None
        return torch.cat([self._flat, self._offset]), self._term
