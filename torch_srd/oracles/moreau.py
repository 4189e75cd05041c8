"""The gradient of the Moreau envelope (Moreau, 1965): (x − prox(x))/ε."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..arguments import check_count, check_number
from .planes import Planes, model_holds, recent
from .protocol import ScalarFunction


@dataclass(frozen=True)
class Moreau:
    """(x − z)/ε, where z minimises f(z) + ‖z − x‖²/2ε. Cutting planes approximate z.

    Args:
        weak_convexity: a ρ that makes f + (ρ/2)‖·‖² convex. It caps ε at 1/2ρ.
        accuracy: stop adding cuts once they predict f to this fraction of the decrease.
        max_cuts: the most cuts to add for one ε.
    """

    weak_convexity: float = 0.0
    accuracy: float = 1e-4
    max_cuts: int = 100

    def __post_init__(self) -> None:
        check_number("weak_convexity", self.weak_convexity, at_least=0)
        check_number("accuracy", self.accuracy, above=0, below=1)
        check_count("max_cuts", self.max_cuts)

    def __call__(self, f: ScalarFunction, x: Tensor, epsilon: float) -> tuple[Tensor, float]:
        rho = self.weak_convexity
        epsilon = min(epsilon, 0.5 / rho) if rho else epsilon
        # Part of the proximal term goes to making f convex, and this is what is left.
        length = epsilon / (1 - rho * epsilon)
        for _ in range(self.max_cuts):
            gradient, error = Planes(recent(f, 2 * self.max_cuts), rho).regularized(length)
            predicted = error + length * float(gradient.dot(gradient))
            if model_holds(f, -length * gradient, predicted, self.accuracy, rho):
                break
        return gradient * (length / epsilon), error
