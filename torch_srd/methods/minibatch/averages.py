"""What the minibatch step remembers, and how a trial sets its ε.

Gradients from different batches say nothing about curvature, but a trial on the same batch does.
The constants were chosen on the minibatch benchmark.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...problem.point import Point
from ...records import record
from .group_weights import GroupHistory
from .masses import Masses
from .multipliers import Multipliers
from .rotation import SoapBasis

# The newest batch's share in each running average.
_CURVATURE, _LEVEL, _TREND = 0.03, 0.05, 0.01
_FORGETTING, _MOST_SHARE = 3, 0.4
# ε is this share of the step that is best for a batch's own part of the momentum.
_SHARE = 0.45
# The first step, as a share of a typical parameter. A network may be pretrained, and easy to harm.
_FIRST, _FIRST_OF_NETWORK = 0.01, 0.001
# With few of the groups in a batch, the noise allowed falls to this share at the least.
_LEAST_QUIET = 0.07
# ε is raised by up to this factor while the loss falls, and over about this many first steps.
_MOST_BOOST, _FIRST_STEPS = 3.5, 100
MOST_GROWTH = 1.3
# ε counts as known while it is this near to what the trials allow.
_NEAR = 0.8


@record(
    "minibatch",
    "steps epsilon momentum squares energy curvature level log_level groups constant_rate idle "
    "agreement rotation trusted untried before distance multipliers masses",
)
@dataclass(frozen=True)
class MinibatchState:
    """Running averages over the batches. The vectors are in the coordinates of `rotation`."""

    steps: int
    epsilon: float
    momentum: Tensor
    squares: Tensor
    #: gᵀHg, and the curvature along the direction.
    energy: float = 0.0
    curvature: float = 0.0
    #: |f|, and its logarithm over a longer time.
    level: float = 0.0
    log_level: float = 0.0
    groups: GroupHistory | None = None
    #: The learning rate, or None once it has changed, and the steps without progress until then.
    constant_rate: float | None = None
    idle: int = 0
    #: The product of a gradient with those before it, in which the batches' noise averages out.
    agreement: float = 0.0
    rotation: SoapBasis | None = None
    #: The longest step that needs no trial, and the steps since the last trial.
    trusted: float = 0.0
    untried: int = 0
    #: Where the last step began, if it had no trial.
    before: Tensor | None = None
    #: How far one batch's pieces usually are from the next one's.
    distance: float = 0.0
    multipliers: Multipliers | None = None
    masses: Masses | None = None

    @staticmethod
    def at(point: Point, rate: float) -> MinibatchState:
        x, share = point.x, _FIRST_OF_NETWORK if point.is_network else _FIRST
        typical = float(x.norm()) / math.sqrt(len(x))
        zero = torch.zeros_like(x)
        return MinibatchState(0, share * (typical or 0.01), zero, zero, constant_rate=rate)

    def share(self, newest: float) -> float:
        """The newest batch's share in an average that has had only `steps` of them."""
        return newest / (1 - (1 - newest) ** self.steps)

    def trend(self, size: float, agreement: float) -> dict[str, float]:
        """Return the averages that follow each batch's |f| and agreement."""
        level = self.level + self.share(_LEVEL) * (size - self.level)
        slow = self.share(_TREND)
        return {
            "level": level,
            "log_level": self.log_level + slow * (math.log(level + 1e-300) - self.log_level),
            "agreement": self.agreement + slow * (agreement - self.agreement),
        }

    def retuned(
        self,
        energy: float,
        curvature: float,
        length: float,
        rate: float,
        newest: float,
        coverage: float,
    ) -> MinibatchState:
        """Take in a trial at `length`, which stands for the steps since the last one."""
        count = self.untried + 1
        # The first trials are soon forgotten, since the curvature changes fastest then.
        share = min(
            count * max(_CURVATURE, _FORGETTING / (self.steps + _FORGETTING - 1)),
            1.0 if count == 1 else _MOST_SHARE,
        )
        energy = self.energy + share * (energy - self.energy)
        curvature = self.curvature + share * (curvature - self.curvature)
        stable = _SHARE * newest * energy / curvature if curvature else math.inf
        # Batch noise keeps the loss about ε·gᵀHg/4 above its least: allow half the loss itself.
        quiet = 2 * self.level / energy if energy and self.level else math.inf
        # Groups that take turns pull x back and forth across a kink, where noise costs far more.
        quiet *= max(coverage**3, _LEAST_QUIET)
        # While the loss still falls by a good factor, noise is not yet what limits it.
        fall = self.log_level - math.log(self.level + 1e-300)
        boost = math.exp(min(max(1.5 * fall, 0), math.log(_MOST_BOOST)))
        # Nor is it at first, when no fall can show yet.
        boost = max(boost, 1 + (_MOST_BOOST - 1) * math.exp(-self.steps / _FIRST_STEPS))
        # With no schedule to quiet the noise in the end, do some of that once progress stops.
        idle = self.idle + count * (fall < 0.05 and self.constant_rate is not None)
        calm = max(1 / math.sqrt(1 + idle / 30), 0.1)
        allowed = calm * boost * min(stable, quiet)
        epsilon = min(MOST_GROWTH * length / rate, allowed)
        known = epsilon >= _NEAR * allowed
        return replace(
            self,
            epsilon=epsilon,
            energy=energy,
            curvature=curvature,
            idle=idle,
            trusted=MOST_GROWTH * length if known else 0.0,
        )
