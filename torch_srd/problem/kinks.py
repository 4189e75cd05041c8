"""A quick look at the pieces under maxima and norms."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..tensors import patternless
from ..torch_internals import UnsupportedGraph
from .point import Point

_SAMPLED = 8  # Rows, evenly spaced.


def has_simple_kinks(point: Point) -> bool:
    """Whether some of them are sparse, or all are affine.

    Otherwise they are losses, whose exact Hessian is dear and changes with every weight.
    """
    cones, size = point.objective.conic_set, len(point.x)
    assert cones is not None
    weights = np.zeros((_SAMPLED, len(point.values)))
    places = np.linspace(0, len(cones.index), 2 * _SAMPLED + 1)[1::2].astype(int)
    weights[range(_SAMPLED), cones.index[places]] = 1
    entries = (point.gradients(weights) != 0).sum(dim=1)
    if bool(((entries > 0) & (2 * entries < size**0.75)).any()):
        return True
    weights[0, cones.index] = patternless(len(cones.index))
    with suppress(UnsupportedGraph):
        if (second := point.second_order(weights[0])) is not None:
            return not second.hessian_times(patternless(size)[None]).any()
    return False
