"""The regularized subproblem of an objective that has no convex model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Family:
    """Candidate weights `mix @ basis`, where `mix[0]` is always 1.

    `solve(gram, ε)` is given the Gram matrix of the gradients of the rows of `basis`. It returns
    the best mix and its gap.
    """

    basis: np.ndarray
    solve: Callable[[np.ndarray, float], tuple[np.ndarray, float]]
