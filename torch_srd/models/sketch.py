"""Gradients for the maximiser and for the last step's y, beside older cuts as they were."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..metrics.diagonal import Diagonal
from ..subproblems.cuts import Cuts, atom_at
from ..subproblems.hull import Hull
from .atoms import Atoms
from .base import Model, Site
from .bundle import BundleModel, exact_cuts
from .jacobian import Jacobian, may_assemble


class Sketch(BundleModel):
    name = "sketch"
    _most_kept: float = 10

    @classmethod
    def build(cls, site: Site) -> Model:
        point, last = site.point, site.past.last
        exact = cuts = _maximiser_and_last(site)
        if last is not None and last.cuts is not None:
            cuts = exact + last.cuts.below(point.value)
        metric = site.learned(cls._same_gradient(site, exact, cuts))
        return cls(site, metric, Hull(point, cuts, metric))

    @classmethod
    def afresh(cls, site: Site, cuts: Cuts) -> Model:
        """Return the model that trusts nothing learned so far."""
        metric = Diagonal.unit_step(cuts.gradients[0], site.shares)
        return cls(site, metric, Hull(site.point, cuts, metric))

    @staticmethod
    def _same_gradient(site: Site, exact: Cuts, cuts: Cuts) -> Tensor:
        """Return what the last step's gradient has become here."""
        return exact.gradients[-1]

    @property
    def corrects(self) -> bool:
        """A sketch misses too much of the ridge: a new step gains more than a correction."""
        return False

    def exact(self, epsilon: float) -> Model:
        direction, cuts, point = self.solve(epsilon), self._hull.cuts, self.point
        if may_assemble(self.site):
            return Jacobian.around(self.site, self.metric, direction.weights, cuts, direction.mix)
        hull = Hull(point, exact_cuts(point, cuts, direction.mix), self.metric)
        return (Atoms if point.has_atoms else type(self))(self.site, self.metric, hull)


def _maximiser_and_last(site: Site) -> Cuts:
    point, last = site.point, site.past.last
    weights, penalties = atom_at(point)
    if last is not None and last.cuts is not None and last.mix is not None and point.has_atoms:
        before = last.mix @ last.cuts.weights
        if np.abs(before - weights[0]).max() > 1e-13 * np.abs(before).max():
            weights = np.stack([weights[0], before])
            penalties = np.append(penalties, last.mix @ last.cuts.penalties)
    return Cuts.at(point, weights, penalties)
