"""Which entries of a box get faces in the QP, when there are too many for all to have them.

The others stay at their bounds, and are looked at again before any verdict.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...limits import BOUNDS_IN_QP, STACKED_GRADIENTS
from ...problem.point import Point
from ...tensors import norm, to_array

# So many entries at their bounds join those inside.
_CANDIDATES = 200


def choose_entries(point: Point, gradient: Tensor) -> np.ndarray | None:
    """Return those inside the box and those that press least on it, unless they are too many."""
    box, x = point.box, point.x
    assert box is not None
    pressure = to_array(torch.where(box.blocks(x, gradient), gradient.abs(), -gradient.abs()))
    inside = ((x > box.low) & (x < box.high)).numpy(force=True)
    pressure[inside], pressure[box.pinned.numpy(force=True)] = -math.inf, math.inf
    count = np.count_nonzero(inside) + _CANDIDATES
    if count > BOUNDS_IN_QP or (len(point.values) + 2 * count) * len(x) > STACKED_GRADIENTS:
        return None
    return np.sort(pressure.argsort(kind="stable")[:count])


def outside_of(entries: np.ndarray, point: Point) -> Tensor:
    held = torch.ones(len(point.x), dtype=torch.bool, device=point.x.device)
    held[torch.from_numpy(entries).to(held.device)] = False
    return held


def all_press(point: Point, gradient: Tensor, held: Tensor) -> bool:
    """Whether the held entries would stay where they are if they were free."""
    assert point.box is not None
    freed = norm(gradient * (held & ~point.box.blocks(point.x, gradient)))
    return freed <= math.sqrt(point.roundoff) * norm(gradient * held)
