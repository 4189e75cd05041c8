"""The Euclidean norm."""

from torch import Tensor

from .base import SupportObjective


class L2(SupportObjective):
    """The Euclidean norm, not squared: ‖c‖₂."""

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.norm()

    def maximiser(self, pieces: Tensor) -> Tensor:
        return pieces / (float(pieces.norm()) or 1.0)
