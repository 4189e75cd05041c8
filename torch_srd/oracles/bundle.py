"""The ε-subdifferential of a convex function, by a bundle of cuts."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..arguments import check_count, check_number
from .planes import Planes, model_holds, recent
from .protocol import ScalarFunction


@dataclass(frozen=True)
class Bundle:
    """The least-norm mean of subgradients whose planes pass, on average, within ε of f(x).

    For a convex f it lies in the ε-subdifferential, and approximates its least-norm element.

    Args:
        accuracy: stop adding cuts once they predict f to this fraction of the decrease.
        max_cuts: the most cuts to add for one ε.
    """

    accuracy: float = 1e-2
    max_cuts: int = 100

    def __post_init__(self) -> None:
        check_number("accuracy", self.accuracy, above=0, below=1)
        check_count("max_cuts", self.max_cuts)

    def __call__(self, f: ScalarFunction, x: Tensor, epsilon: float) -> tuple[Tensor, float]:
        slope = float(f.visited[0][2].norm())
        if slope == 0:
            return f.visited[0][2], 0.0
        length = epsilon / slope**2
        for _ in range(self.max_cuts):
            planes = Planes(recent(f, 2 * self.max_cuts))
            length = self._longest(planes, epsilon, length)
            gradient, error = planes.regularized(length)
            norm = float(gradient.norm())
            if length * norm**2 <= 1e-6 * epsilon:
                # g shrinks as fast as the length grows, so the least norm is 0.
                return 0 * gradient, error
            if model_holds(f, -length * gradient, error + length * norm**2, self.accuracy) and (
                error >= (1 - self.accuracy) * epsilon
                or length * norm**2 >= epsilon / self.accuracy
            ):
                break
        return gradient, error

    def _longest(self, planes: Planes, epsilon: float, length: float) -> float:
        """The error grows with the length. Find where it reaches ε, going at most 4 times out."""
        low = high = 4 * length
        for _ in range(200):
            if planes.regularized(low)[1] <= epsilon:
                break
            low, high = low / 4, low
        while high > low * (1 + self.accuracy / 4) + 1e-300 and high - low > 1e-15 * high:
            middle = (low + high) / 2
            low, high = (
                (middle, high) if planes.regularized(middle)[1] <= epsilon else (low, middle)
            )
        return low
