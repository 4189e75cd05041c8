"""What the layers above know of one call of the closure."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..pieces.identity import ANONYMOUS, Identity
from ..pieces.layout import Layout
from ..pieces.offsets import Offsets
from .parameters import Rounding
from .passes import SecondOrder
from .reader.moments import Moments, Request
from .reader.residuals import ResidualReader

DETACHED = (
    "the closure returned losses that do not depend on the parameters. Return them with their "
    "graph: no .detach(), .item() or torch.no_grad(). Check too that the optimizer was given "
    "this model's parameters."
)
# Two orders of summation differ by at most this many times the rounding of the terms.
_SUMMATION_ERROR = 16
#: A number for each piece, in the form of the closure's result.
Shaped = Tensor | list[Tensor] | tuple[Tensor, ...] | dict[int | str, Tensor]


class Evaluation:
    """The pieces c at one point, and products with their Jacobian J there."""

    #: Whether J is already at hand.
    has_jacobian = False
    #: How many matrix layers can be read from the pieces' graph.
    layers = 0
    #: Whether J may be assembled at all.
    allows_jacobian = True
    #: Whether `second_order` is worth asking for.
    allows_second_order = False
    #: Whether the pieces are known to depend on the parameters.
    connected = True
    #: The entries of the graph's largest intermediate result, and whether it spans the ranks.
    breadth: float = math.inf
    collective = False

    def __init__(
        self, values: np.ndarray, layout: Layout, dtype: torch.dtype, identity: Identity = ANONYMOUS
    ) -> None:
        self.values, self.layout, self.dtype, self.identity = values, layout, dtype, identity
        #: The values without any offsets.
        self.plain_values = values

    def add(self, offsets: Offsets) -> None:
        """Add to the values. Constants change no derivative."""
        count, values = self.piece_count, self.plain_values.copy()
        names = self.piece_names
        values[:count] += offsets.level + (0.0 if names is None else offsets.of(names))
        if offsets.shifts is not None:
            values[count:][~self.inside_limits] += offsets.shifts_of(self.constraint_names)
        self.values = values

    @property
    def piece_names(self) -> np.ndarray | None:
        """Each piece's group, or else its position in a list of tasks. Samples have none."""
        if self.identity.pieces is not None:
            return self.identity.pieces.names
        positions = self._listed_positions()
        # A batch of one sample looks like a list of one task.
        return positions if positions is not None and positions.any() else None

    def _listed_positions(self) -> np.ndarray | None:
        return np.arange(self.piece_count) if self.identity.listed else None

    @property
    def constraint_names(self) -> np.ndarray:
        """Each constraint's name, or else its position. An `AtMost` has one."""
        labels = self.identity.constraints
        return np.arange(np.count_nonzero(~self.inside_limits)) if labels is None else labels.names

    @property
    def piece_count(self) -> int:
        """How many pieces are the objective's own. The rest are constraints."""
        layout = self.layout
        return sum(layout.sizes[:-2] if layout.constrained else layout.sizes)

    @property
    def equal(self) -> np.ndarray:
        """Which constraints are equalities."""
        before, count = self.layout.constraints
        places = np.arange(len(self.values) - self.piece_count)
        return (places >= before) & (places < before + count)

    @property
    def violations(self) -> np.ndarray:
        """By how much each constraint is broken, in the user's units."""
        values = self.constraint_values
        return np.where(self.equal, np.abs(values), values.clip(0))

    @property
    def inside_limits(self) -> np.ndarray:
        """Which constraints are really the pieces inside an `AtMost`."""
        inside = np.zeros(len(self.values) - self.piece_count, bool)
        for limit in self.layout.limits:
            inside[limit.pieces] = True
        return inside

    @property
    def constraint_values(self) -> np.ndarray:
        """The last row of an `AtMost` gets its whole value, and the others 0."""
        rows = values = self.values[self.piece_count :]
        if self.layout.limits and np.isfinite(rows).all():
            values = np.where(self.inside_limits, 0.0, rows)
            for limit in self.layout.limits:
                values[limit.head] = limit.excess(rows)
        return values

    def gradients(self, weights: np.ndarray) -> Tensor:
        """Return Jᵀy, as a row, for each row y of `weights`."""
        raise NotImplementedError

    def tensor_gradients(self, weights: np.ndarray) -> list[Tensor]:
        """Return Jᵀy for one y, as a tensor for each parameter. They must not be written to."""
        raise NotImplementedError

    def jacobian(self) -> Tensor:
        return self.gradients(np.eye(len(self.values)))

    def derivative(self, direction: Tensor) -> np.ndarray | None:
        """Return J d, or None if autograd cannot."""
        return None

    def second_order(self, weights: np.ndarray) -> SecondOrder | None:
        """Return None unless autograd can differentiate the backward pass for these weights."""
        return None

    def has_one_pass(self) -> bool:
        """Whether one backward pass gives the gradient of every piece."""
        return False

    def moments(self, request: Request) -> Moments | None:
        """Return the layers' second moments, or None without `layers`."""
        return None

    def residual_reader(self) -> ResidualReader | None:
        """Return None unless the residuals can be read from one graph, which is at hand."""
        return None

    def restore(self) -> None:
        """Put this point into the parameters, which the graph saved by reference."""

    def release(self) -> None:
        """Free the graph. If it is needed after all, the closure is called again."""

    def check_connected(self) -> None:
        """After a backward pass, refuse pieces whose graph led to none of our parameters."""
        if not self.connected:
            raise ValueError(DETACHED)

    def check_gradient(self, summary: float) -> None:
        """`summary` is any number that all the entries of a gradient here went into."""
        self.check_connected()
        if not math.isfinite(summary):
            raise ValueError(
                "the pieces are finite at the current parameters, but their gradient is NaN "
                "or infinite. The usual causes are sqrt or a power at 0, a NaN in the unused "
                "branch of torch.where, and a NaN in a masked sample's data: use nan_to_num."
            )

    def matches(
        self, values: np.ndarray, roundoff: float, rounding: Rounding | None = None
    ) -> bool:
        """Whether the pieces are these, but for rounding.

        A small residual has the rounding error of the large terms that made it. With `rounding`,
        a backward pass measures those before the answer is no.
        """
        if self.values.shape != values.shape:
            return False
        if self.values.tobytes() == values.tobytes():
            return True
        errors = np.abs(self.values - values)
        if errors.max() <= roundoff ** (2 / 3) * np.abs(values).max():
            return True
        if rounding is None or not np.isfinite(errors.max()):
            return False
        slopes = self.gradients(np.eye(1, len(errors), int(errors.argmax())))[0]
        return bool(errors.max() <= _SUMMATION_ERROR * rounding(slopes))

    @property
    def _keys(self) -> list[int | str]:
        """Those of the closure's dict of losses, if it returned one."""
        labels = self.identity.pieces
        return labels.names.tolist() if labels and labels.are_keys else []

    def name_piece(self, index: int) -> str:
        keys = self._keys
        return f"the loss {keys[index]!r}" if index < len(keys) else self.layout.name_piece(index)

    def shaped(self, weights: np.ndarray) -> Shaped:
        """Return a copy of the weights in the form of the closure's result."""
        flat = self.as_tensor(weights[: self.piece_count])
        if keys := self._keys:
            return dict(zip(keys, flat))
        return self.layout.without_constraints.unflatten(flat)

    def as_tensor(self, numbers: np.ndarray) -> Tensor:
        return torch.from_numpy(numbers.astype("f8" if self.dtype is torch.float64 else "f4"))
