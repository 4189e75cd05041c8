"""Adam's direction (Kingma and Ba, 2015) with quasi-hyperbolic momentum, in SOAP's basis.

m ← β m + (1 − β) g,   v ← β₂ v + (1 − β₂) g²,   d = (νβ m + (1 − νβ) g)/√v.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...autodiff.shards import gathered, local_rows, summed_over_shards
from ...foreach import buckets, foreach
from ...records import record
from .soap import SoapBasis
from .variables import Variable

_SQUARES_MEMORY = 0.99  # β₂. A shorter memory would clip the gradients of rare groups.
_DISCOUNT = 0.85  # ν. The average already acts as momentum, so less is needed.
# No entry's scale counts as less than this fraction of its tensor's. Rotating leaves rounding error
# in the directions that have no gradient.
_FLOOR = 1e-4
# Nor as less than this fraction of the median tensor's floor. Some tensors' gradients are all
# rounding, such as that of a bias before a softmax or a normalisation.
_MODEL_FLOOR = 0.01
#: The columns of `descend`'s result: g·m, gᵀHm, gᵀHg, and mᵀHm for the next step's m.
PRODUCTS = 4


@record("momentum", "total mass")
@dataclass
class Momentum:
    """The mean is `total`/`mass`, which is Adam's bias correction for any sequence of β."""

    total: Tensor
    mass: float = 0.0


@record("preconditioner", "squares basis mass mean_square steps")
@dataclass
class Preconditioner:
    squares: Tensor
    basis: SoapBasis | None
    mass: float = 0.0
    #: The mean of `squares`.
    mean_square: float = 0.0
    steps: int = 0


class Update(NamedTuple):
    variable: Variable
    momentum: Momentum
    preconditioner: Preconditioner
    gradient: Tensor
    squared_norm: float
    length: float


def descend(updates: Sequence[Update], beta: float) -> Tensor:
    """Take in the gradients, and move each variable by −`length`·d. Return their products."""
    gradients = [_in_basis(update) for update in updates]
    floors = [_advance(update, beta) for update in updates]
    typical = sorted(floors)[len(floors) // 2]
    floors = [floor + _MODEL_FLOOR * typical for floor in floors]
    columns = (
        [update.variable.entries for update in updates],
        gradients,
        [update.momentum.total for update in updates],
        [update.preconditioner.squares for update in updates],
    )
    whole = [bool(u.preconditioner.basis or u.variable.bounds) for u in updates]
    products: list[Any] = [None] * len(updates)
    for places, (entries, *moments) in buckets(*columns, whole=whole):
        chosen = [updates[place] for place in places]
        directions, found = _directions(chosen, moments, [floors[p] for p in places], beta)
        _move(chosen, entries, directions, beta)
        for place, row in zip(places, found):
            products[place] = row if products[place] is None else products[place] + row
    return summed_over_shards(products, [update.variable.parameter for update in updates])


def _in_basis(update: Update) -> Tensor:
    """Return the gradient in this step's basis, and bring the moments into it too."""
    variable, momentum, state, gradient, *_ = update
    state.steps += 1
    if (basis := state.basis) is None:
        return gradient
    # Clipping is a projection only in the parameters' own axes.
    if state.steps >= basis.due or variable.bounds is not None:
        plain = _rotated(state, momentum.total, variable, back=True)
        basis.renew(state.steps)
        state.basis = None if variable.bounds else basis
        momentum.total.copy_(_rotated(state, plain, variable))
        # The squares cannot be rotated. Those that are now too small would make a long step.
        state.squares.clamp_(
            min=momentum.total.square().mul_(state.mass / (momentum.mass or 1.0) ** 2)
        )
    whole = gathered(gradient, variable.parameter)
    basis.observe(whole, state.steps)
    return local_rows(basis.rotated(whole), variable.parameter) if state.basis else gradient


def _rotated(state: Preconditioner, rows: Tensor, variable: Variable, back: bool = False) -> Tensor:
    if state.basis is None:
        return rows
    return local_rows(
        state.basis.rotated(gathered(rows, variable.parameter), back), variable.parameter
    )


def _advance(update: Update, beta: float) -> float:
    """Update the numbers beside the tensors, and return the floor under √v."""
    state, newest = update.preconditioner, 1 - _SQUARES_MEMORY
    update.momentum.mass += (1 - beta) * (1 - update.momentum.mass)
    state.mass += newest * (1 - state.mass)
    state.mean_square += newest * (
        update.squared_norm / update.variable.parameter.numel() - state.mean_square
    )
    return _floor(state)


def _floor(state: Preconditioner) -> float:
    return _FLOOR * math.sqrt(state.mean_square) + torch.finfo(state.squares.dtype).tiny ** 0.5


def _directions(
    updates: list[Update],
    moments: list[list[Tensor]],
    floors: list[float],
    beta: float,
) -> tuple[list[Tensor], Sequence[Tensor]]:
    gradients, momenta, squares = moments
    foreach("mul_", squares, _SQUARES_MEMORY)
    foreach("addcmul_", squares, gradients, gradients, value=1 - _SQUARES_MEMORY)
    roots = foreach("sqrt", squares)
    foreach("add_", roots, floors)
    for update, root, momentum in zip(updates, roots, momenta):
        if (bounds := update.variable.bounds) is not None:
            # An entry that presses on its bound would forever ask for longer steps.
            entries = update.variable.entries
            pressing = torch.where(
                momentum > 0, entries <= bounds[0], (entries >= bounds[1]) & (momentum < 0)
            )
            root.masked_fill_(pressing, math.inf)
    scaled = foreach("div", gradients, roots)
    g, h, m = ([tensor.reshape(-1) for tensor in column] for column in (gradients, scaled, momenta))
    before = [(a.dot(c), b.dot(c), b.dot(a)) for a, b, c in zip(g, h, m)]
    foreach("lerp_", momenta, gradients, 1 - beta)
    directions = foreach("div", momenta, roots)
    after = [d.reshape(-1).dot(total.reshape(-1)) for d, total in zip(directions, momenta)]
    foreach("lerp_", directions, scaled, 1 - _DISCOUNT * beta)
    device = after[0].device
    numbers = [
        n if n.device == device else n.to(device)
        for row, last in zip(before, after)
        for n in (*row, last)
    ]
    return directions, torch.stack(numbers).view(-1, PRODUCTS).unbind()


def _move(
    updates: list[Update], entries: list[Tensor], directions: list[Tensor], beta: float
) -> None:
    for update, moved, direction in zip(updates, entries, directions):
        state, mass = update.preconditioner, 1 - _DISCOUNT * beta * (1 - update.momentum.mass)
        direction = _rotated(state, direction, update.variable, back=True)
        moved.add_(direction, alpha=-update.length * math.sqrt(state.mass) / mass)
