"""f = h(c(x)) + weight decay, for the length of one step."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..closure.box import Box
from ..closure.runner import ClosureRunner
from ..objectives.adapter.structure import Structure


@dataclass(frozen=True)
class Function:
    """Gradients are zero where `movable` is false."""

    runner: ClosureRunner
    objective: Structure
    #: Each entry's weight decay. Its term is one more piece, the last.
    decay: Tensor | None
    #: The same for each tensor.
    decays: tuple[float, ...]
    movable: Tensor | None
    solver: str
    #: Whether the faces of the box follow the pieces, as inequalities.
    faces: bool = False
    #: Whether some entries are held at their bounds, so that `movable` differs between steps.
    holds: bool = False
    #: A box inside the user's, which takes its place.
    narrowed: Box | None = None

    @property
    def box(self) -> Box | None:
        return self.narrowed or self.runner.box

    def admissible(self, x: Tensor, origin: Tensor) -> Tensor:
        """Return the nearest point to `x` that a step from `origin` may reach."""
        if self.holds and self.movable is not None:
            x = torch.where(self.movable, x, origin)
        return self.runner.parameters.round(x if (box := self.box) is None else box.clip(x))

    def comparable(self, change: Tensor, shift: Tensor) -> Tensor:
        """Drop from a change in the gradient the entries that were held at either end."""
        if not self.holds or self.movable is None:
            return change
        return change.mul_(self.movable & (shift != 0))
