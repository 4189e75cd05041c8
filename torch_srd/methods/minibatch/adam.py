"""Adam's direction (Kingma and Ba, 2015) with quasi-hyperbolic momentum, in SOAP's basis.

m ← β m + (1 − β) g,   v ← β₂ v + (1 − β₂) g²,   d = (νβ m + (1 − νβ) g)/√v.

The moments of a bucket's tensors lie in one vector, so that one kernel serves them all.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor

from ...autodiff.shards import gathered, is_sharded, local_rows, summed_over_shards
from ...foreach import Bucket, Kind, buckets, foreach
from ...records import record
from .soap import SoapBasis, next_renewal, renew
from .variables import Variable

_SQUARES_MEMORY = 0.99  # β₂. A shorter memory would clip the gradients of rare groups.
_DISCOUNT = 0.85  # ν. The average already acts as momentum, so less is needed.
# No entry's scale counts as less than this fraction of its tensor's. Rotating leaves rounding error
# in the directions that have no gradient.
_FLOOR = 1e-4
# Nor as less than this fraction of the median tensor's floor. Some tensors' gradients are all
# rounding, such as that of a bias before a softmax or a normalisation.
_MODEL_FLOOR = 0.01


@record("momentum", "total mass")
@dataclass
class Momentum:
    """The mean is `total`/`mass`, which is Adam's bias correction for any sequence of β."""

    total: Tensor
    mass: float = 0.0


@record("preconditioner", "squares basis mass steps")
@dataclass
class Preconditioner:
    squares: Tensor
    basis: SoapBasis | None
    mass: float = 0.0
    steps: int = 0


Moments = tuple[Momentum, Preconditioner]


class Adam:
    """Keeps the moments' layout from step to step. Each tensor's state holds views of it."""

    def __init__(self) -> None:
        self._key: list[object] = []
        self._blocks: list[_Block] = []

    def descend(
        self,
        variables: list[Variable],
        moments: list[Moments],
        gradients: list[Tensor],
        squared_norms: list[float],
        lengths: list[float],
        beta: float,
    ) -> Tensor:
        """Move each variable by −length·d. Return g·m and gᵀHm, for the m before this g."""
        self._lay_out(variables, moments)
        means = [square / v.parameter.numel() for square, v in zip(squared_norms, variables)]
        least = _MODEL_FLOOR**2 * sorted(means)[len(means) // 2]
        floors = [(1 - _SQUARES_MEMORY) * _FLOOR**2 * (mean + least) for mean in means]
        factors = [-length * _advance(*pair, beta) for length, pair in zip(lengths, moments)]
        entries, device = [v.entries for v in variables], variables[0].entries.device
        found: dict[bool, list[Tensor]] = {}
        owners: dict[bool, Tensor] = {}
        for block in self._blocks:
            bucket, parameter = block.bucket, variables[block.bucket.places[0]].parameter
            directions, products = block.directions(variables, gradients, floors, beta)
            _move(bucket.parts(entries), directions, bucket.of(factors))
            found.setdefault(is_sharded(parameter), []).extend(p.to(device) for p in products)
            owners[is_sharded(parameter)] = parameter
        rows = [torch.stack(products).view(-1, 2) for products in found.values()]
        if len(rows) == 1 and len(self._blocks) == 1:
            return summed_over_shards(rows[0], list(owners.values()))[0]
        table = torch.stack([row.sum(0) for row in rows])
        return summed_over_shards(table, list(owners.values())).sum(0)

    def _lay_out(self, variables: list[Variable], moments: list[Moments]) -> None:
        # The blocks hold the states, so that their ids stay their own.
        key: list[object] = [
            (id(state), v.bounds is None) for v, (_, state) in zip(variables, moments)
        ]
        if key == self._key:
            return
        self._blocks = []
        for variable, (momentum, state) in zip(variables, moments):
            # Clipping is a projection only in the parameters' own axes.
            if variable.bounds is not None and state.basis is not None:
                total = momentum.total.reshape(-1)
                _Stack(slice(None), [state], variable.parameter).leave_basis(total)
                momentum.total, state.basis = total.view(momentum.total.shape), None
                _cover(state.squares, momentum.total, (momentum, state))
        kinds = tuple(_kind(v, state) for v, (_, state) in zip(variables, moments))
        layout = buckets([variable.entries for variable in variables], kinds)
        self._blocks = [_Block(bucket, variables, moments, kinds) for bucket in layout]
        self._key = key


def _kind(variable: Variable, state: Preconditioner) -> Kind:
    shape, sharded = variable.parameter.shape, is_sharded(variable.parameter)
    if state.basis is None:
        return Kind(sharded, (), variable.bounds is not None)
    # The ranks' buckets may differ, so a matrix that they must gather has one to itself.
    rank = shape[0], shape[1:].numel(), state.steps, state.basis.due
    return Kind(sharded and (variable.place,), rank, is_whole=True)


def _advance(momentum: Momentum, state: Preconditioner, beta: float) -> float:
    """Count the step, and return the direction's bias correction."""
    momentum.mass += (1 - beta) * (1 - momentum.mass)
    state.mass += (1 - _SQUARES_MEMORY) * (1 - state.mass)
    state.steps += 1
    return math.sqrt(state.mass) / (1 - _DISCOUNT * beta * (1 - momentum.mass))


def _cover(squares: Tensor, total: Tensor, like: Moments) -> None:
    """The squares cannot be rotated. Those that are now too small would make a long step."""
    squares.clamp_(min=total.square().mul_(like[1].mass / (like[0].mass or 1.0) ** 2))


def _move(entries: list[Tensor], directions: list[Tensor], factors: list[float]) -> None:
    if len(set(factors)) == 1:
        foreach("add_", entries, directions, alpha=factors[0])
    else:
        foreach("mul_", directions, factors)
        foreach("add_", entries, directions)


class _Stack:
    """Rotated matrices of one shape and age, which fill `span` of a block's vectors."""

    def __init__(self, span: slice, states: list[Preconditioner], parameter: Tensor) -> None:
        self.span, self.state, self._parameter = span, states[0], parameter
        self._members = [state.basis for state in states if state.basis]
        self.basis = SoapBasis.stacked(self._members)
        self._shape = len(states), parameter.shape[0], parameter.shape[1:].numel()

    @property
    def is_due(self) -> bool:
        return self.state.steps >= self._members[0].due

    def postpone(self) -> None:
        for member in self._members:
            member.due = next_renewal(self.state.steps)

    def enter_basis(self, vector: Tensor, observed: bool = False) -> None:
        self._rotate(vector[self.span], False, observed)

    def leave_basis(self, vector: Tensor) -> None:
        self._rotate(vector[self.span], True, False)

    def _rotate(self, part: Tensor, back: bool, observed: bool) -> None:
        like = self._parameter
        whole = gathered(part.view(-1, *like.shape[1:]), like) if is_sharded(like) else part
        matrices = whole.view(self._shape)
        if observed:
            self.basis.observe(matrices, self.state.steps)
        self.basis.rotated(matrices, back, out=matrices)
        if whole is not part:
            part.copy_(local_rows(matrices[0], like).reshape(-1))


class _Block:
    """One bucket's moments."""

    def __init__(
        self,
        bucket: Bucket,
        variables: list[Variable],
        moments: list[Moments],
        kinds: Sequence[Kind],
    ) -> None:
        self.bucket, self._moments = bucket, moments
        for momentum, state in bucket.of(moments):
            momentum.total, state.squares = momentum.total.contiguous(), state.squares.contiguous()
        self._momentum = bucket.joined([momentum.total for momentum, _ in moments])
        self._squares = bucket.joined([state.squares for _, state in moments])
        self._each_square = bucket.split(self._squares)
        if bucket.rows is None:
            views = zip(bucket.of(moments), bucket.split(self._momentum), self._each_square)
            for (momentum, state), total, squares in views:
                momentum.total, state.squares = total, squares
        self._is_bounded = any(variable.bounds for variable in bucket.of(variables))
        self._stacks: dict[_Stack, Moments] = {}
        start = 0
        for rank, run in groupby(
            zip(bucket.places, bucket.sizes), lambda each: kinds[each[0]].rank
        ):
            places, sizes = zip(*run)
            span = slice(start, start := start + sum(sizes))
            if rank:
                states = [moments[place][1] for place in places]
                stack = _Stack(span, states, variables[places[0]].parameter)
                self._stacks[stack] = moments[places[0]]

    def directions(
        self, variables: list[Variable], gradients: list[Tensor], floors: list[float], beta: float
    ) -> tuple[list[Tensor], tuple[Tensor, Tensor]]:
        bucket, momentum, squares = self.bucket, self._momentum, self._squares
        # A lone gradient is autograd's own, and must not be rotated in place.
        is_borrowed = bool(self._stacks) and len(bucket.places) == 1
        gradient = bucket.joined(gradients).to(momentum.dtype, copy=is_borrowed)
        if due := [stack for stack in self._stacks if stack.is_due]:
            self._renew(due)
        for stack in self._stacks:
            stack.enter_basis(gradient, observed=True)
        tiny = torch.finfo(squares.dtype).tiny
        squares.mul_(_SQUARES_MEMORY).addcmul_(gradient, gradient, value=1 - _SQUARES_MEMORY)
        foreach("add_", self._each_square, [floor + tiny for floor in bucket.of(floors)])
        roots = squares.sqrt()
        if self._is_bounded:
            self._release_pressing(variables, roots)
        direction = momentum / roots
        products = gradient.dot(momentum), gradient.dot(direction)
        momentum.lerp_(gradient, 1 - beta)
        torch.lerp(momentum, gradient, 1 - _DISCOUNT * beta, out=direction).div_(roots)
        for stack in self._stacks:
            stack.leave_basis(direction)
        return bucket.split(direction), products

    def _renew(self, stacks: list[_Stack]) -> None:
        for stack in stacks:
            stack.leave_basis(self._momentum)
        renew([stack.basis for stack in stacks])
        for stack in stacks:
            stack.enter_basis(self._momentum)
            _cover(self._squares[stack.span], self._momentum[stack.span], self._stacks[stack])
            stack.postpone()

    def _release_pressing(self, variables: list[Variable], roots: Tensor) -> None:
        """An entry that presses on its bound cannot move, and must not count as if it did."""
        columns = self.bucket.split(roots), self.bucket.split(self._momentum)
        for variable, root, momentum in zip(self.bucket.of(variables), *columns):
            if variable.bounds is not None:
                entries, (low, high) = variable.entries, variable.bounds
                pressing = torch.where(
                    momentum > 0, entries <= low, (entries >= high) & (momentum < 0)
                )
                root.masked_fill_(pressing, math.inf)
