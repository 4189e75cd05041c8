"""What a closure may wrap its pieces in."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor


@dataclass(frozen=True)
class Weighted:
    """Return this from a closure to weight or mask its pieces.

    `Mean`, `CVaR`, the named spectra and the divergences take the weights as probabilities, so a
    weight of 2 is a sample that is there twice. Weight 0 removes a piece under any objective.

    Args:
        pieces: a tensor of losses. Those that are removed may be NaN.
        weights: numbers of at least 0, or booleans, shaped like `pieces` or its leading dimensions.
    """

    pieces: Tensor
    weights: Tensor | ArrayLike


class Limit:
    """What the layers below the objectives know of `AtMost`."""

    @property
    def _excess(self) -> Tensor:
        """h(c) less the limit, as a vector of one entry."""
        raise NotImplementedError

    def _exposed(self) -> tuple[Tensor, Any] | None:
        """Return c followed by minus the limit, and h, if h has kinks worth seeing."""
        raise NotImplementedError


@dataclass(frozen=True)
class Constrained:
    """Return this from a closure to minimise the objective of `pieces` under constraints.

    There is no penalty to choose. `info.violation` and `info.multipliers` report on them.

    Args:
        pieces: what the closure would otherwise return.
        inequalities: a tensor, or a list of them, whose entries must be at most 0. `AtMost` may
            stand in for a tensor.
        equalities: the same, for entries that must be 0.
    """

    pieces: Any
    inequalities: Tensor | Limit | Sequence[Tensor | Limit] | None = None
    equalities: Tensor | Sequence[Tensor] | None = None


Jacobian = Tensor | Sequence[Tensor]


@dataclass(frozen=True)
class WithJacobian:
    """Return this from a closure to hand over the Jacobian. The pieces then need no graph.

    Args:
        pieces: what the closure would otherwise return, m numbers in all. Masked pieces count,
            and so do the inequalities and then the equalities of a `Constrained`.
        jacobian: an m × n tensor over the trainable parameters, flattened in the optimizer's
            order; or a list with one tensor of shape `(m, *parameter.shape)` for each of them; or
            a function of no arguments that returns either. A function is called only at the
            points where the Jacobian is needed.
    """

    pieces: Any
    jacobian: Jacobian | Callable[[], Jacobian]

    def __post_init__(self) -> None:
        own = self.pieces.pieces if isinstance(self.pieces, Constrained) else self.pieces
        if isinstance(own, Mapping):
            raise TypeError("WithJacobian takes no dict. List the pieces in the order of the rows.")
