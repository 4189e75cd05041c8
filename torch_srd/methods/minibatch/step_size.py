"""The step size on minibatches, by hypergradient descent (Almeida and others, 1998).

If a batch's gradient g still points along the momentum m, the last step was too short. With their
cosine κ under H, log ε += rate · (κ/rms(κ) + target). That needs no trial and no difference of
losses, so bfloat16's rounding and ReLU's kinks cannot pass for curvature.

Polyak's step, level/gᵀHg, caps ε. The cap is divided by rms(κ): in many dimensions a step
is nearly orthogonal to the next batch's gradient, and so does that batch little harm.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...records import record

_FIRST = 0.06  # ε starts at this fraction of a typical parameter.
_WARM_UP = 16  # A tensor's steps grow to ε over so many, since Adam's first are unreliable.
_RATE = 0.2  # At first ε may be far off.
_RATE_STEPS = 8  # From here on the rate falls as 1/√steps, so that ε settles.
_TARGET = 0.3  # The average removes the noise of steps that overshoot this much.
_MOST_TARGET = 0.07  # In few dimensions κ is large by chance, and that would be far too much.
_LEEWAY = 0.25  # κ may take ε this far below the course of 1/√steps.
_HARM = 0.03  # The cap, in Polyak steps, times rms(κ).
# A run's first steps gain far more than their noise costs. They get this much more, for this long.
_HEAD_START = 4
_HEAD_START_STEPS = 50
_FIRST_CAP = 1.0  # The cap in Polyak steps, until rms(κ) is known.
_MOST_RELATIVE = 0.3  # Of a typical parameter. Weight decay alone would raise ε until it blew up.
_CAPPED = 0.95  # While a cap binds, ε follows it down by this factor a step.
_FEWEST_COSINES = 3  # Fewer could be small by chance.
_NEWEST_LEVEL = 0.1  # The newest batch's fraction of the running level and gᵀHg.
_NEWEST_COSINE = 0.05  # And of κ's mean square.
_GAIN_RATE = 0.3  # A new head must reach its own step size within a few dozen steps.
_MARGIN = 0.05  # A tensor's κ must lead the model's by this much, or chance would raise its gain.
_MOST_GAIN = 30.0  # A gradient that is all weight decay would raise it without end.
_CUT_AFTER_BLOW_UP = 0.25


@record("gain", "value energy momentum_energy")
@dataclass
class Gain:
    """One tensor's ε over the model's. A new head needs far longer steps than the body under it."""

    value: float = 1.0
    #: The running gᵀHg and mᵀHm.
    energy: float = 0.0
    momentum_energy: float = 0.0


@record("step_size", "epsilon level steps floor mean_square cosines capped largest_parameter")
@dataclass(frozen=True)
class StepSize:
    epsilon: float
    #: The running Σ |yᵢ cᵢ|.
    level: float = 0.0
    steps: int = 0
    #: Batches that are drawn without replacement oppose each other, however short the steps. So κ
    #: may not take ε below this, which falls as 1/√steps.
    floor: float = 0.0
    #: κ's running mean square, and how many there have been.
    mean_square: float = 0.0
    cosines: int = 0
    #: ε under this step's caps, and the most that the parameters' root mean square has been.
    capped: float = 0.0
    largest_parameter: float = 0.0

    @staticmethod
    def at(typical_parameter: float) -> StepSize:
        return StepSize(
            _FIRST * (typical_parameter or 1.0), largest_parameter=typical_parameter or 1.0
        )

    def after_blow_up(self) -> StepSize:
        return replace(self, epsilon=_CUT_AFTER_BLOW_UP * self.epsilon, floor=0.0)

    def adapted(
        self,
        gains: Sequence[Gain],
        products: Sequence[Sequence[float]],
        level: float,
        lr: float,
        response: float,
        typical_parameter: float,
    ) -> StepSize:
        """`products` has the last gᵀHm, gᵀHg and mᵀHm for each gain, which changes in place.

        `response` is how much of a step the next gradient sees.
        """
        steps, epsilon, mean_square = self.steps + 1, self.epsilon, self.mean_square
        level = self.level + max(_NEWEST_LEVEL, 1 / steps) * (level - self.level)
        if cosine := _adapt_gains(gains, products):
            mean_square += max(_NEWEST_COSINE, 1 / (self.cosines + 1)) * (cosine**2 - mean_square)
            usual, rate = math.sqrt(mean_square), _RATE / math.sqrt(1 + steps / _RATE_STEPS)
            # A schedule lowers the target too, or ε would rise to undo it.
            target = min(lr, 1.0) * min(_TARGET * usual, _MOST_TARGET)
            epsilon *= math.exp(rate * (cosine + target) / usual)
        floor = max(self.floor * math.sqrt(self.steps / steps), _LEEWAY * epsilon)
        epsilon, cosines = max(epsilon, floor), self.cosines + bool(cosine)
        largest = max(self.largest_parameter, typical_parameter)
        cap = _MOST_RELATIVE * largest if largest else math.inf
        if (energy := sum(gain.value * gain.energy for gain in gains)) > 0 and level > 0:
            harm = _HARM * (1 + _HEAD_START / (1 + steps / _HEAD_START_STEPS))
            polyak = harm / math.sqrt(mean_square) if cosines >= _FEWEST_COSINES else _FIRST_CAP
            cap = min(cap, polyak * level / (energy * response))
        if cap < epsilon:
            # One spike in the gradient must not undo what has been learned of ε.
            epsilon = cap if steps <= _WARM_UP else max(cap, _CAPPED * epsilon)
        floor = min(floor, epsilon)
        return StepSize(
            epsilon, level, steps, floor, mean_square, cosines, min(epsilon, cap), largest
        )

    def length(self, gain: Gain, steps: int, lr: float) -> float:
        """Return the length of a tensor's step, after so many of its own."""
        return lr * self.capped * gain.value * min((steps + 1) / _WARM_UP, 1.0) ** 2


def _adapt_gains(gains: Sequence[Gain], products: Sequence[Sequence[float]]) -> float:
    """Return the model's κ. Running norms keep it linear in g, so that rare gradients count."""
    along = energy = momentum_energy = 0.0
    cosines = []
    for gain, (product, square, next_square) in zip(gains, products):
        gain.energy += (_NEWEST_LEVEL if gain.momentum_energy else 1.0) * (square - gain.energy)
        cosines.append(_cosine(product, gain.energy, gain.momentum_energy))
        along += gain.value * product
        energy += gain.value * gain.energy
        momentum_energy += gain.value * gain.momentum_energy
        gain.momentum_energy += (
            _NEWEST_LEVEL * (next_square - gain.momentum_energy)
            if gain.momentum_energy
            else next_square
        )
    overall = _cosine(along, energy, momentum_energy)
    for gain, cosine in zip(gains, cosines):
        value = gain.value * math.exp(_GAIN_RATE * (cosine - overall - _MARGIN))
        gain.value = min(max(value, 1.0), _MOST_GAIN) if cosine else gain.value
    return overall


def _cosine(product: float, first: float, second: float) -> float:
    scale = math.sqrt(first) * math.sqrt(second)
    return product / scale if 0 < scale < math.inf else 0.0
