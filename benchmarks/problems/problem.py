"""What a problem is, and the helpers that state one."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_srd import Max, Objective

CLOSED_FORM = "closed form"
SLSQP = "SLSQP on the epigraph form"


@dataclass(frozen=True)
class Problem:
    """Minimise ``objective(pieces(x))`` from ``start``.

    Attributes:
        name: Unique within the tables, and usable as a test id.
        pieces: Takes a float64 or float32 vector. Under ``Sum`` it returns one tensor per term.
        start: A float64 vector, shared by all users of the problem: clone it before writing.
        optimum: The optimal value, or NaN when it is not stored.
        objective: Combines the pieces.
        source: Where the optimum comes from.
        minimiser: A point that attains the optimum, when one is known in closed form.
    """

    name: str
    pieces: Callable[[Tensor], Tensor | tuple[Tensor, ...]]
    start: Tensor
    optimum: float
    objective: Objective = field(default_factory=Max)
    source: str = CLOSED_FORM
    minimiser: Tensor | None = None


class Constants:
    """A problem's data in both precisions, so that no timing includes a conversion."""

    def __init__(self, *arrays: ArrayLike) -> None:
        self._by_dtype = {
            dtype: tuple(torch.as_tensor(array, dtype=dtype) for array in arrays)
            for dtype in (torch.float64, torch.float32)
        }

    def like(self, x: Tensor) -> tuple[Tensor, ...]:
        """Return the arrays in the dtype of ``x``."""
        return self._by_dtype[x.dtype]


def point(*coordinates: float) -> Tensor:
    """Return a float64 vector."""
    return torch.tensor(coordinates, dtype=torch.float64)
