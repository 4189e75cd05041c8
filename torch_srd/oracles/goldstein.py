"""The Goldstein subdifferential, by gradient sampling."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..arguments import check_count
from ..tensors import to_array, to_tensor
from .planes import Planes
from .protocol import ScalarFunction


@dataclass(frozen=True)
class Goldstein:
    """The least-norm mean of the gradients at x and at random points within ε of it.

    It approximates the true Goldstein subdifferential, which takes every such point.

    Args:
        samples: points for each ε. The default is 2n, and at most 200; the theory needs n + 1.
        seed: fixes the draws, together with x and ε. No global generator is used.
    """

    samples: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("seed", self.seed, at_least=0)
        if self.samples is not None:
            check_count("samples", self.samples)

    def __call__(self, f: ScalarFunction, x: Tensor, epsilon: float) -> tuple[Tensor, float]:
        where = zlib.crc32(to_array(x).tobytes() + np.float64(epsilon).tobytes())
        generator = np.random.default_rng([self.seed, where])
        del f.visited[1:]
        for _ in range(self.samples or min(2 * len(x), 200)):
            shift = generator.standard_normal(len(x))
            shift *= epsilon * generator.random() ** (1 / len(x)) / np.linalg.norm(shift)
            f(x + to_tensor(shift, x))
        return Planes(f.visited).regularized(1.0, errors_count=False)
