"""K-FAC (Martens and Grosse, 2015).

For a layer with inputs A and output gradients B, H = (AᵀA + π√λ I)⁻¹ ⊗ (BᵀB + √λ/π I)⁻¹.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..autodiff.reader.moments import INPUTS, OUTPUTS, Moments, Request, scattered
from ..limits import NARROW_LAYER
from ..records import record
from ..tensors import copy_of, to_array, to_arrays, to_floats, to_tensor
from .base import Metric

# The damping beside weight decay, as a fraction of the losses' slope. It fades with the loss.
_DAMPING = 2e-4
# No direction counts as flatter than this fraction of its side's steepest, or rounding would rule.
_FLATTEST = 1e-6
# An entry outside the blocks counts as at least this fraction of its tensor's mean curvature.
_DIAGONAL_FLOOR = 0.01
# The fraction of other directions that goes into a wide side's next probes.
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
        return to_tensor(_left_singular(to_array(steep.add_(start, alpha=_STIR)))[1], start)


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
        if self.inputs.gains is None and self.outputs.gains is None:
            # On a narrow layer the number of operations is the cost.
            whole = matrix if bias is None else torch.cat([matrix, bias[:, :, None]], dim=2)
            whole = self.outputs.matrix @ (whole @ self.inputs.matrix)
            matrix.copy_(whole[:, :, : matrix.shape[2]])
            if bias is not None:
                bias.copy_(whole[:, :, -1])
            return
        self.inputs.multiply_(matrix, bias)
        self.outputs.multiply_(matrix.mT)
        if bias is not None:
            self.outputs.multiply_(bias[:, None])


@record("kronecker", "scale sizes layers diagonals", shares="lr_scales")
@dataclass(frozen=True)
class KFAC(Metric):
    """`scale` times the layers, and a diagonal for each other tensor."""

    scale: float
    lr_scales: Tensor | None
    sizes: tuple[int, ...]
    layers: tuple[Layer, ...]
    diagonals: tuple[tuple[int, Tensor], ...]

    @staticmethod
    def of(
        moments: Moments,
        request: Request,
        sizes: Sequence[int],
        decays: Sequence[float],
        lr_scales: Tensor | None,
    ) -> KFAC | None:
        """Return None if the moments tell nothing."""
        floor = _DAMPING * moments.level
        if not 1e-30 < floor < math.inf:
            return None
        dampings = [floor + decay for decay in decays]
        layers, steepest = _layers(moments, request, dampings, floor)
        taken = {place for layer in layers for place in (layer.weight, layer.bias)}
        diagonals = []
        for place, part in enumerate(moments.diagonal.split_with_sizes(list(sizes))):
            if place not in taken and len(part):
                mean = float(part.mean())
                # Of a layer without a rule nothing is known, so it moves with caution.
                least = _DIAGONAL_FLOOR * mean if mean > 0 else steepest
                diagonals.append((place, 1 / (part + (least + floor + decays[place]))))
        if not (layers and all(part.isfinite().all() for _, part in diagonals)):
            return None
        return KFAC(1.0, lr_scales, tuple(sizes), tuple(layers), tuple(diagonals))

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
        roots = None if self.lr_scales is None else self.lr_scales.sqrt()
        rows = rows if roots is None else rows.mul_(roots)
        parts = rows.view(-1, rows.shape[-1]).split_with_sizes(self.sizes, dim=1)
        for layer in self.layers:
            layer.apply_(parts)
        for place, diagonal in self.diagonals:
            parts[place].mul_(diagonal)
        return rows.mul_(self.scale if roots is None else roots.mul_(self.scale))

    def learn(self, step: Tensor, change: Tensor, expected: Tensor) -> KFAC:
        return self.fitted(step, change)[0]

    def fitted(self, step: Tensor, change: Tensor) -> tuple[KFAC, float]:
        """Return the multiple of this metric that suits the pair, and the pair's product."""
        squared_metric_norm, curvature = to_floats(change.dot(self.apply(change)), step.dot(change))
        if not 0 < squared_metric_norm < math.inf:
            return self, curvature
        return replace(
            self, scale=_BOLDNESS * self.scale * curvature / squared_metric_norm
        ), curvature


def _layers(
    moments: Moments, request: Request, dampings: Sequence[float], floor: float
) -> tuple[list[Layer], float]:
    """Return the layers, and the largest mean curvature among them."""
    layers, steepest, blocks = [], 0.0, sorted(moments.blocks)
    taken: set[int] = set()
    arrays = iter(to_arrays([each for block in blocks for each in moments.blocks[block]]))
    for weight, bias, inputs_first, *_ in blocks:
        a, b, (trace_a, trace_b, total) = (next(arrays) for _ in range(3))
        # A tensor that is used in two shapes keeps the first.
        if taken & {weight, bias} or not (total > 0 and np.isfinite([trace_a, trace_b]).all()):
            continue
        taken |= {weight, bias} - {-1}
        mean_a, mean_b = trace_a / total / len(a), trace_b / len(b)
        steepest, root = max(steepest, mean_a * mean_b), math.sqrt(dampings[weight])
        # Martens and Grosse's π: each side is damped by the same fraction of its own mean.
        pi = math.sqrt((mean_a or 1.0) / max(mean_b, 1e-6 * floor))
        inputs = _spectrum(a / total, trace_a / total, request, weight, INPUTS)
        outputs = _spectrum(b, trace_b, request, weight, OUTPUTS)
        factors = (
            _inverse(*inputs, root * pi, moments.diagonal),
            _inverse(*outputs, root / pi, moments.diagonal),
        )
        layers.append(Layer(weight, bias, inputs_first, *factors))
    return layers, steepest


def _spectrum(
    matrix: np.ndarray, trace: float, request: Request, place: int, side: int
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Return a side's eigenvalues and basis, and if it is wide, the mean of the other values."""
    width = len(matrix)
    if width <= NARROW_LAYER:
        values, basis = np.linalg.eigh(matrix)
        return values.clip(0), basis, None
    # Nyström's approximation from the matrix's product with the probes.
    probes = request.probe(place, side, width, torch.empty(0, dtype=torch.float64)).numpy()
    values, turn = np.linalg.eigh(probes.T @ matrix)
    half = matrix @ (turn / np.sqrt(values.clip(_FLATTEST * abs(values[-1]) + 1e-300)))
    values, basis = _left_singular(half)
    return values, basis, max(trace - values.sum(), 0.0) / (width - len(values))


def _left_singular(tall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the squared values and the vectors. Those that rounding would rule come out short."""
    values, turn = np.linalg.eigh(tall.T @ tall)
    return values.clip(0), tall @ (turn / np.sqrt(values.clip(_FLATTEST**2 * values[-1] + 1e-300)))


def _inverse(
    values: np.ndarray, basis: np.ndarray, rest: float | None, damping: float, like: Tensor
) -> Factor:
    damping = max(damping, _FLATTEST * values[-1])
    if rest is None:
        return Factor(to_tensor((basis / (values + damping)) @ basis.T, like))
    flat = 1 / (rest + damping)
    gains = 1 / (np.maximum(values, rest) + damping) - flat
    return Factor(to_tensor(basis, like), to_tensor(gains, like), flat)
