"""Exact gradients for every atom that had weight in the last step, when J does not fit."""

from __future__ import annotations

import numpy as np

from ..pieces.evaluation import to_tensor
from ..subproblems.hull import Hull
from .base import Model, Site
from .bundle import BundleModel, exact_cuts


class Atoms(BundleModel):
    name = "atoms"

    @classmethod
    def build(cls, site: Site) -> Model:
        point, last = site.point, site.past.last
        if last is None or last.mix is None:
            cuts, mix = exact_cuts(point, None, None), np.ones(1)
        else:
            cuts = exact_cuts(point, last.cuts, last.mix)
            mix = np.append(0.0, last.mix[last.mix > 0])
        metric = site.learned(to_tensor(mix, point.x) @ cuts.gradients)
        return cls(site, metric, Hull(point, cuts, metric, mix))
