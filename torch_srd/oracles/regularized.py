"""Subgradient regularization, solved to full accuracy for Algorithms 1 and 2."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..metrics.base import Metric
from ..problem.point import Point
from ..subproblems.column_generation import ColumnGeneration
from ..subproblems.cuts import Cuts, atom_at
from ..subproblems.direct import Direct
from ..subproblems.direction import Direction
from ..subproblems.family import OverFamily, family_at
from ..subproblems.route import JacobianCost, jacobian_cost, jacobian_passes

_MOST_ATOMS = 2000  # Bounds one solve on a curved Y, which no finite set of columns spans.
_ACCURACY = 1e-13  # The paper's proofs assume exact solves.
# Pricing to full accuracy takes at least about this many backward passes.
_PRICING_COST = 1000


def regularized(
    point: Point, metric: Metric, gram: str, warm: np.ndarray | None
) -> Callable[[float], Direction]:
    """Return ε ↦ G(x, ε) at one point."""
    if (family := family_at(point)) is not None:
        return OverFamily(point, family, metric).solve
    assemble = gram == "jacobian"
    if gram == "auto":
        cost = jacobian_cost(point)
        affordable = cost <= JacobianCost.FITS and jacobian_passes(point) <= _PRICING_COST
        assemble = affordable or cost is JacobianCost.CHEAP
    weight_set = point.objective.weight_set
    if assemble and weight_set is not None:
        return Direct(point, weight_set, metric, warm).solve
    cuts = Cuts.at(point, *atom_at(point), point.jacobian if assemble else None)
    return ColumnGeneration(point, cuts, metric, _ACCURACY, _MOST_ATOMS, assemble).solve
