"""The step size on minibatches. A tensor's ε is the lesser of two, and `lr` multiplies it.

- A fraction of the tensor's typical entry, which falls as 1/√steps.
- A cap like Polyak's: a step may change the next batch's loss by a fraction of that loss. That
  change is measured as ε gᵀHm, so bfloat16's rounding and ReLU's kinks cannot pass for curvature.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median

from ...records import record
from .adam import Preconditioner
from .variables import Variable

_OF_ENTRY = 0.15
_STEADY_STEPS = 200  # The fraction holds for about so many steps before it falls.
_OF_LOSS = 0.02
# A matrix that is less steep than the mean gets a looser cap, by the root of their ratio and up to
# this. A new head needs far longer steps than the body under it.
_MOST_LOOSENING = 30.0
_WARM_UP = 16  # A tensor's steps grow to ε over so many, since Adam's first are unreliable.
# An unrotated step in a dense layer is nearly of rank one, so it changes the layer's output √inputs
# times more than its size suggests, and the layers' changes add up. A small new head hides that
# from the cap until it has grown. So the fraction rises over this times Σ √inputs steps.
_RAMP = 2.5
_BLIND_STEPS = 4  # Until a few gᵀHm are known, the cap is Polyak's own.
_NEWEST_LEVEL = 0.1  # The newest batch's fraction of the running loss and slopes.
_NEWEST_CHANGE = 0.05  # And of gᵀHm's mean square.
_CUT = 0.25  # After a blow-up.
_RECOVERY = 0.998  # The cut's logarithm fades by this factor a step.


@record("tensor_scale", "entry diffusion slope")
@dataclass
class TensorScale:
    #: The size of a typical entry, or 0 until it is measured.
    entry: float = 0.0
    #: Σ ε², which is what steps of pure noise would add to the entries' mean square.
    diffusion: float = 0.0
    #: The running √n ‖g‖, which bounds what a unit step in its n entries does to the loss.
    slope: float = 0.0

    def observe(self, squared_norm: float, entries: int) -> None:
        newest = _NEWEST_LEVEL if self.slope else 1.0
        self.slope += newest * (math.sqrt(squared_norm * entries) - self.slope)


def measure_entries(
    scales: Sequence[TensorScale], variables: Sequence[Variable], squared_norms: Sequence[float]
) -> None:
    """A size follows only growth that noise cannot explain, or the two would feed each other."""
    means = [square / v.parameter.numel() for square, v in zip(squared_norms, variables)]
    are_weights = [mean > 0 and v.parameter.ndim > 1 for mean, v in zip(means, variables)]
    known = [mean for mean, is_weight in zip(means, are_weights) if is_weight]
    usual = median(known or [max(means) or 1.0])
    for scale, mean, is_weight in zip(scales, means, are_weights):
        # A bias or a tensor of zeros starts with no size of its own.
        least = scale.entry**2 or (0.0 if is_weight else usual)
        scale.entry = math.sqrt(max(mean - 2 * scale.diffusion, least))


@record("step_size", "epsilon level steps change cut")
@dataclass(frozen=True)
class StepSize:
    #: The shortest of the tensors' last ε.
    epsilon: float = 0.0
    #: The running Σ |yᵢ cᵢ|.
    level: float = 0.0
    steps: int = 0
    #: The running root mean square of gᵀHm.
    change: float = 0.0
    cut: float = 1.0

    def after_blow_up(self) -> StepSize:
        return replace(self, cut=_CUT * self.cut)

    def next(
        self,
        scales: Sequence[TensorScale],
        variables: Sequence[Variable],
        states: Sequence[Preconditioner],
        level: float,
        product: float,
        response: float,
    ) -> tuple[StepSize, list[float]]:
        """Take in a batch, and return each tensor's ε too. `product` is the last batch's gᵀHm.

        `response` is how much of a step the next gradient sees.
        """
        steps, cut = self.steps + 1, self.cut**_RECOVERY
        level = self.level + max(_NEWEST_LEVEL, 1 / steps) * (level - self.level)
        slopes = [scale.slope for scale in scales]
        newest = max(_NEWEST_CHANGE, 1 / max(steps - 2, 1))
        change = math.hypot(math.sqrt(1 - newest) * self.change, math.sqrt(newest) * product)
        steepness = response * (change / _OF_LOSS if steps > _BLIND_STEPS else sum(slopes))
        cap = level / steepness if level > 0 and steepness > 0 else math.inf
        fraction, mean = _OF_ENTRY / math.sqrt(1 + steps / _STEADY_STEPS), sum(slopes) / len(slopes)
        epsilons = []
        for scale, variable, ramp in zip(scales, variables, _ramps(variables, states)):
            is_flat = variable.parameter.ndim > 1 and 0 < scale.slope < mean
            looser = min(math.sqrt(mean / scale.slope), _MOST_LOOSENING) if is_flat else 1.0
            epsilons.append(cut * min(fraction * ramp * scale.entry, cap * looser))
        return StepSize(min(epsilons), level, steps, change, cut), epsilons


def warm_up(steps: int) -> float:
    """Return the fraction of ε that a tensor takes after so many steps of its own."""
    return min((steps + 1) / _WARM_UP, 1.0) ** 2


def _ramps(variables: Sequence[Variable], states: Sequence[Preconditioner]) -> list[float]:
    """Return how much of its fraction each tensor gets so far. A head must not outgrow the cap."""
    plain = [v.parameter for v, state in zip(variables, states) if state.basis is None]
    span = _RAMP * sum([math.sqrt(p.shape[1]) for p in plain if p.ndim == 2]) or 1.0
    return [min((state.steps + 1) / span, 1.0) for state in states]
