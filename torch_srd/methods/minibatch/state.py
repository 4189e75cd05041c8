"""What one minibatch step hands to the next. A step changes it in place, once nothing can fail."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace

import torch

from ...records import record
from .adam import Momentum, Preconditioner
from .averaging import Average
from .checksums import checksums, order_blind_checksums
from .gradient import LastBatch
from .multipliers import Multipliers
from .repeats import Repeats
from .soap import SoapBasis
from .step_size import StepSize, TensorScale
from .variables import Variable
from .weights import WeightState


@record("tensor_state", "index momentum preconditioner average scale")
@dataclass
class TensorState:
    #: The tensor's place among all the optimizer's parameters.
    index: int
    momentum: Momentum
    preconditioner: Preconditioner
    average: Average = field(default_factory=Average)
    scale: TensorScale = field(default_factory=TensorScale)

    @staticmethod
    def of(variable: Variable, model_size: int) -> TensorState:
        entries, shape = variable.entries, variable.parameter.shape
        basis = None if variable.bounds else SoapBasis.of(shape, model_size, entries)
        total, squares = (entries.new_zeros(entries.shape) for _ in range(2))
        return TensorState(variable.place, Momentum(total), Preconditioner(squares, basis))

    def fits(self, variable: Variable) -> bool:
        ours, theirs = self.momentum.total, variable.entries
        return (ours.shape, ours.dtype, ours.device) == (theirs.shape, theirs.dtype, theirs.device)


def trial_copies(tensors: list[TensorState]) -> list[TensorState]:
    """Return copies for a step that may yet fail, with the averages started again."""
    # In one call, since their moments share storage.
    used = [replace(t, average=Average()) for t in tensors if t.preconditioner.steps]
    copied = iter(copy.deepcopy(used))
    return [next(copied) if tensor.preconditioner.steps else tensor for tensor in tensors]


@record(
    "batches",
    "tensors step_size weights multipliers repeats last agreement highest peak_lr opening",
)
@dataclass(frozen=True)
class MinibatchState:
    tensors: tuple[TensorState, ...] = ()
    step_size: StepSize | None = None
    weights: WeightState = WeightState()
    multipliers: Multipliers | None = None
    repeats: Repeats = Repeats()
    last: LastBatch | None = None
    #: The running product of a gradient with those before it, in which the noise averages out.
    agreement: float = 0.0
    #: The highest recent level of the losses, and the highest `lr` so far.
    highest: float = 0.0
    peak_lr: float = 0.0
    #: Whether the one step so far may as well have been the first on a full batch.
    opening: bool = False

    def tensors_for(self, variables: list[Variable], model_size: int) -> list[TensorState]:
        known = {tensor.index: tensor for tensor in self.tensors}
        return [
            known[v.place]
            if v.place in known and known[v.place].fits(v)
            else TensorState.of(v, model_size)
            for v in variables
        ]

    def with_masters(self, variables: list[Variable], unedited: list[bool]) -> list[Variable]:
        masters = {tensor.index: tensor.average.master for tensor in self.tensors}
        return [v.with_master(masters.get(v.place), same) for v, same in zip(variables, unedited)]

    def unedited(self, variables: list[Variable]) -> list[bool]:
        """Whether each moved in the last step, and still holds what that left in it."""
        if self.last is None or not variables:
            return [False] * len(variables)
        now = (order_blind_checksums if self.last.is_order_blind else checksums)(variables)
        sums = torch.cat([now, self.last.checksums.to(now.device)]).tolist()
        before = dict(zip(self.last.indices, sums[len(now) :]))
        return [before.get(variable.place) == found for variable, found in zip(variables, sums)]
