"""What one minibatch step hands to the next. A step changes it in place, once nothing can fail."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace

import torch

from ...records import record
from .adam import Momentum, Preconditioner
from .averaging import Average, checksums
from .gradient import LastBatch
from .multipliers import Multipliers
from .repeats import Repeats
from .soap import SoapBasis
from .step_size import Gain, StepSize
from .variables import Variable
from .weights import WeightState


@record("tensor_state", "index momentum preconditioner gain average")
@dataclass
class TensorState:
    #: The tensor's place among all the optimizer's parameters.
    index: int
    momentum: Momentum
    preconditioner: Preconditioner
    gain: Gain = field(default_factory=Gain)
    average: Average = field(default_factory=Average)

    @staticmethod
    def of(variable: Variable, model_size: int) -> TensorState:
        entries, shape = variable.entries, variable.parameter.shape
        basis = None if variable.bounds else SoapBasis.of(shape, model_size, entries)
        zeros = lambda: entries.new_zeros(entries.shape) if basis else torch.zeros_like(entries)
        return TensorState(variable.index, Momentum(zeros()), Preconditioner(zeros(), basis))

    def fits(self, variable: Variable) -> bool:
        ours, theirs = self.momentum.total, variable.entries
        return (ours.shape, ours.dtype, ours.device) == (theirs.shape, theirs.dtype, theirs.device)

    def trial_copy(self) -> TensorState:
        """Return a copy for a step that may yet fail, with the average started again."""
        return copy.deepcopy(replace(self, average=Average()))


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
            known[v.index]
            if v.index in known and known[v.index].fits(v)
            else TensorState.of(v, model_size)
            for v in variables
        ]

    def unedited(self, variables: list[Variable]) -> list[bool]:
        """Whether each moved in the last step, and still holds what that left in it."""
        if self.last is None or not variables:
            return [False] * len(variables)
        now = checksums(variables)
        sums = torch.cat([now, self.last.checksums.to(now.device)]).tolist()
        before = dict(zip(self.last.indices, sums[len(now) :]))
        return [before.get(variable.index) == found for variable, found in zip(variables, sums)]
