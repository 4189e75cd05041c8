"""A metric that knows the layers: (AᵀA + damping)⁻¹ ⊗ (BᵀB + damping)⁻¹ for each weight matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..pieces.evaluation import to_array, to_arrays, to_floats, to_tensor
from ..pieces.layers.moments import INPUTS, NARROW, OUTPUTS, Moments, Request, scattered
from ..pieces.memory import copy_of
from ..records import record
from .base import Metric

# The damping beside weight decay, as a share of the losses' slope. It fades with the loss.
_DAMPING = 2e-5
# No direction counts as flatter than this share of its side's steepest, or rounding would rule.
_FLATTEST = 1e-6
# An entry outside the blocks counts as at least this share of its tensor's mean curvature.
_DIAGONAL_FLOOR = 0.01
# The share of other directions that goes into a wide side's next probes.
_STIR = 1e-4
# One pair measures the steepest directions that it touches. The rest can take longer steps.
_BOLDNESS = 1.7


@record("factor", "matrix gains rest")
@dataclass(frozen=True)
class Factor:
    """`matrix` itself; or, with `gains`, U diag(`gains`) Uᵀ + `rest` for the basis U in it."""

    matrix: Tensor
    gains: Tensor | None = None
    rest: float = 0.0

    def multiply_(self, matrix: Tensor, last: Tensor | None = None) -> None:
        """Multiply each matrix of a batch from the right, in place. `last` is one more column."""
        width = matrix.shape[2]
        product = matrix @ self.matrix[:width]
        if last is not None:
            product.addcmul_(last[:, :, None], self.matrix[width])
        if self.gains is None:
            matrix.copy_(product[:, :, :width])
            if last is not None:
                last.copy_(product[:, :, width])
            return
        for row, mix in enumerate(product.mul_(self.gains)):
            matrix[row].addmm_(mix, self.matrix[:width].T, beta=self.rest)
            if last is not None:
                last[row].addmv_(mix, self.matrix[width], beta=self.rest)

    def steepest(self) -> Tensor:
        """Return a basis that holds the steep directions. The flat ones in U are mere rounding."""
        assert self.gains is not None
        start = scattered(len(self.matrix), self.matrix)
        steep = self.matrix @ (self.gains[:, None] / -self.rest * (self.matrix.T @ start))
        return to_tensor(np.linalg.qr(to_array(steep.add_(start, alpha=_STIR)))[0], start)


@record("layer", "weight bias inputs_first inputs outputs")
@dataclass(frozen=True)
class Layer:
    """The places of a weight and of its bias, or -1, and the inverse of each side."""

    weight: int
    bias: int
    inputs_first: bool
    inputs: Factor
    outputs: Factor

    def apply_(self, parts: Sequence[Tensor]) -> None:
        weight, outputs = parts[self.weight], len(self.outputs.matrix)
        shape = (-1, outputs) if self.inputs_first else (outputs, -1)
        matrix = weight.view(len(weight), *shape)
        matrix = matrix.mT if self.inputs_first else matrix
        bias = parts[self.bias] if self.bias >= 0 else None
        self.inputs.multiply_(matrix, bias)
        self.outputs.multiply_(matrix.mT)
        if bias is not None:
            self.outputs.multiply_(bias[:, None])


@record("kronecker", "scale shares sizes layers diagonals")
@dataclass(frozen=True)
class Kronecker(Metric):
    """`scale` times the layers, and a diagonal for each other tensor. `shares` scales entries."""

    scale: float
    shares: Tensor | None
    sizes: tuple[int, ...]
    layers: tuple[Layer, ...]
    diagonals: tuple[tuple[int, Tensor], ...]

    @staticmethod
    def of(
        moments: Moments,
        request: Request,
        sizes: Sequence[int],
        decays: Sequence[float],
        shares: Tensor | None,
    ) -> Kronecker | None:
        """Return None if the moments tell nothing."""
        like, floor = moments.diagonal, _DAMPING * moments.level
        if not 1e-30 < floor < math.inf:
            return None
        layers, steepest = [], 0.0
        taken: set[int] = set()
        blocks, parts = sorted(moments.blocks), like.split_with_sizes(list(sizes))
        arrays = iter(to_arrays([each for block in blocks for each in moments.blocks[block]]))
        for weight, bias, first, *_ in blocks:
            *sides, (*traces, mass) = (next(arrays) for _ in range(3))
            # A tensor that is used in two shapes keeps the first.
            if taken & {weight, bias} or not (mass > 0 and np.isfinite(traces).all()):
                continue
            taken |= {weight, bias} - {-1}
            spectra = [
                _spectrum(sides[side] / unit, traces[side] / unit, request, weight, side)
                for side, unit in ((INPUTS, mass), (OUTPUTS, 1.0))
            ]
            means = [t / len(s) for t, s in zip((traces[0] / mass, traces[1]), sides)]
            steepest, root = max(steepest, means[0] * means[1]), math.sqrt(floor + decays[weight])
            # The damping is split so that each side gets the same share of its own mean.
            balance = math.sqrt((means[0] or 1.0) / max(means[1], 1e-6 * floor))
            dampings = root * balance, root / balance
            factors = [_inverse(*spectrum, d, like) for spectrum, d in zip(spectra, dampings)]
            layers.append(Layer(weight, bias, first, *factors))
        diagonals = []
        for place, part in enumerate(parts):
            if place not in taken and len(part):
                mean = float(part.mean())
                # Of a layer without a rule nothing is known, so it moves with caution.
                least = _DIAGONAL_FLOOR * mean if mean > 0 else steepest
                diagonals.append((place, 1 / (part + (least + floor + decays[place]))))
        usable = layers and all(part.isfinite().all() for _, part in diagonals)
        return (
            Kronecker(1.0, shares, tuple(sizes), tuple(layers), tuple(diagonals))
            if usable
            else None
        )

    def probes(self) -> dict[tuple[int, int], Tensor]:
        """The wide sides' steepest directions. Measuring along them again sharpens them."""
        sides = ((layer, side) for layer in self.layers for side in (INPUTS, OUTPUTS))
        factors = {(layer.weight, s): (layer.inputs, layer.outputs)[s] for layer, s in sides}
        return {
            key: factor.steepest() for key, factor in factors.items() if factor.gains is not None
        }

    def apply(self, rows: Tensor) -> Tensor:
        return self.apply_(copy_of(rows))

    def apply_(self, rows: Tensor) -> Tensor:
        """Overwrite `rows`. On a large model, fresh memory costs more than the arithmetic."""
        roots = None if self.shares is None else self.shares.sqrt()
        rows = rows if roots is None else rows.mul_(roots)
        parts = rows.view(-1, rows.shape[-1]).split_with_sizes(self.sizes, dim=1)
        for layer in self.layers:
            layer.apply_(parts)
        for place, diagonal in self.diagonals:
            parts[place].mul_(diagonal)
        return rows.mul_(self.scale if roots is None else roots.mul_(self.scale))

    def learn(self, step: Tensor, change: Tensor, expected: Tensor) -> Kronecker:
        return self.fitted(step, change)[0]

    def fitted(self, step: Tensor, change: Tensor) -> tuple[Kronecker, float]:
        """Return the multiple of this metric that suits the pair, and the pair's product."""
        energy, curvature = to_floats(change.dot(self.apply(change)), step.dot(change))
        if not 0 < energy < math.inf:
            return self, curvature
        return replace(self, scale=_BOLDNESS * self.scale * curvature / energy), curvature


def _spectrum(
    matrix: np.ndarray, trace: float, request: Request, place: int, side: int
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Return a side's eigenvalues and basis, and if it is wide, the mean of the other values."""
    width = len(matrix)
    if width <= NARROW:
        values, basis = np.linalg.eigh(matrix)
        return values.clip(0), basis, None
    # Nyström's approximation from the matrix's product with the probes.
    probes = request.probe(place, side, width, torch.empty(0, dtype=torch.float64)).numpy()
    values, turn = np.linalg.eigh(probes.T @ matrix)
    half = matrix @ (turn / np.sqrt(values.clip(_FLATTEST * abs(values[-1]) + 1e-300)))
    basis, triangle = np.linalg.qr(half)
    values, turn = np.linalg.eigh(triangle @ triangle.T)
    values = values.clip(0)
    return values, basis @ turn, max(trace - values.sum(), 0.0) / (width - len(values))


def _inverse(
    values: np.ndarray, basis: np.ndarray, rest: float | None, damping: float, like: Tensor
) -> Factor:
    damping = max(damping, _FLATTEST * values[-1])
    if rest is None:
        return Factor(to_tensor((basis / (values + damping)) @ basis.T, like))
    flat = 1 / (rest + damping)
    gains = 1 / (np.maximum(values, rest) + damping) - flat
    return Factor(to_tensor(basis, like), to_tensor(gains, like), flat)
