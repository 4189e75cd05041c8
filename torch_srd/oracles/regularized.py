"""Subgradient regularization, solved to full accuracy for Algorithms 1 and 2."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..metrics.base import Metric
from ..models.bundle import ColumnGeneration
from ..models.cuts import Cuts, atom_at
from ..models.direction import Direction
from ..models.marginal import MarginalModel
from ..models.polyhedral import Polyhedral
from ..models.state import ModelState
from ..problem.point import Point

_MOST_ATOMS = 2000  # Bounds one solve on a curved Y, which no finite set of columns spans.
_ACCURACY = 1e-13  # The paper's proofs assume exact solves.


def regularized(
    point: Point, metric: Metric, warm: np.ndarray | None
) -> Callable[[float], Direction]:
    """Return ε ↦ G(x, ε) at one point."""
    past, assemble = ModelState(), point.plan.jacobian.for_paper
    if (marginal := MarginalModel.at(point, past, metric)) is not None:
        return marginal.propose
    if assemble and point.objective.polytope is not None:
        return Polyhedral(point, past, metric, warm).propose
    cuts = Cuts.at(point, *atom_at(point), point.jacobian if assemble else None)
    return ColumnGeneration(point, past, metric, cuts, _ACCURACY, _MOST_ATOMS, assemble).propose
