"""A sketch that also takes the gradient at each failed trial, for kinks inside the pieces."""

from __future__ import annotations

import math

from torch import Tensor

from ..subproblems.cuts import Cuts
from ..subproblems.hull import Hull
from .base import Site, Step
from .sketch import Sketch

# Among kinks a cut is the cure, so ε shrinks after only one miss in this many.
_MISSES_PER_SHRINK = 4


class Rough(Sketch):
    name = "rough"
    sees_hidden_kinks = True
    _most_kept = math.inf
    _keeps_idle = True

    @staticmethod
    def _same_gradient(site: Site, exact: Cuts, cuts: Cuts) -> Tensor:
        last, metric = site.past.last, site.past.metric
        if last is None or metric is None:
            return exact.gradients[-1]
        # The cuts account for the jump across a kink, so keep it out of the metric.
        return Hull(site.point, cuts, metric).solve(last.epsilon).gradient

    @property
    def corrects(self) -> bool:
        return self.point.has_atoms

    def learn_kink(self, step: Step, misses: int) -> bool:
        return self._add_trial_cut(step) and misses % _MISSES_PER_SHRINK != 0
