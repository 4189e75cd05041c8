"""Second moments of the layers' inputs and output gradients: the makings of a Kronecker metric.

Every field is a sum over samples, so chunks and ranks simply add theirs.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ...limits import NARROW_LAYER
from ...pieces.join import Share
from ...tensors import converted, to_array, to_tensor
from .owners import NOBODY
from .sums import Rows, Sums

#: The directions that a wide side of a layer keeps.
RANK = 64
_MOST_SAMPLES = 1000  # More hardly improve the metric.
_FEWEST_SAMPLES = 64  # With fewer, one sample would rule a factor.
_MOST_POSITIONS = 16_000  # Samples with many positions each count for several.
# The errors of a last layer can all point one way, while the loss curves alike in every output.
_EVENNESS = 0.5
#: A weight's place, its bias's or -1, whether it is stored inputs first, its inputs and outputs.
Block = tuple[int, int, bool, int, int]
INPUTS, OUTPUTS = 0, 1


@dataclass(frozen=True)
class Request:
    """Each piece's weight, and the curvature of h along it."""

    weights: np.ndarray
    curvatures: np.ndarray
    #: For a wide side, under its weight's place and its own number: the directions to look along.
    probes: Mapping[tuple[int, int], Tensor]
    #: How much of each piece's weight the samples at hand account for, if not all of it.
    portions: np.ndarray | float = 1.0

    def part(self, share: Share) -> Request:
        curvatures = self.curvatures[share.places] * share.fractions**2
        return Request(share.of(self.weights), curvatures, self.probes)

    def probe(self, place: int, side: int, width: int, like: Tensor) -> Tensor:
        known = self.probes.get((place, side))
        return (
            converted(known, like)
            if known is not None and len(known) == width
            else scattered(width, like)
        )


def scattered(width: int, like: Tensor) -> Tensor:
    """Return directions with no pattern, the same every time."""
    return to_tensor(np.random.default_rng(width).standard_normal((width, RANK)), like)


@dataclass
class Moments:
    #: The curvature along each parameter outside the blocks, or 0 if nothing is known of it.
    diagonal: Tensor
    #: The size of the losses' gradients in the network's outputs.
    level: float = 0.0
    #: For each side its matrix, times the probes if it is wide. Then both traces, and A's weight.
    blocks: dict[Block, list[Tensor]] = field(default_factory=dict)

    @staticmethod
    def zeros(blocks: Sequence[Block], like: Tensor) -> Moments:
        moments = Moments(torch.zeros_like(like))
        for block in blocks:
            widths = block[3] + (block[1] >= 0), block[4]
            sides = [
                like.new_zeros(width, width if width <= NARROW_LAYER else RANK) for width in widths
            ]
            moments.blocks[block] = [*sides, like.new_zeros(3)]
        return moments

    def add(self, other: Moments) -> Moments:
        self.diagonal += other.diagonal
        self.level += other.level
        for block, parts in other.blocks.items():
            self.add_block(block, parts)
        return self

    def add_block(self, block: Block, parts: list[Tensor]) -> None:
        old = self.blocks.get(block)
        self.blocks[block] = parts if old is None else [a + b for a, b in zip(old, parts)]


@dataclass(frozen=True)
class _Sample:
    """Some of a top layer's rows, with the factors that make them stand for all."""

    count: int
    rows: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    level: float


def measure(layers: Sequence[tuple[Rows, Rows, int]], request: Request, sums: Sums) -> Moments:
    """Each layer comes with the top layer that it leads to, and the layout of its rows."""
    moments = Moments(sums.matrix[0])
    samples: dict[int, _Sample] = {}
    for layer, top, layout in layers:
        if id(top) not in samples:
            samples[id(top)] = _choose(top, request)
            moments.level += samples[id(top)].level
        sample, use = samples[id(top)], layer.use
        if not len(sample.rows):
            continue
        each = len(layer.outputs) // sample.count
        chosen, within = sample.rows[:, None], np.arange(each)
        index = chosen + sample.count * within if layout else chosen * each + within
        scales = [np.repeat(factors, each) for factors in (sample.inputs, sample.outputs)]
        first = use.rule.matrices(*layer.take(slice(1))) if use.weight else None
        if use.weight is None or use.weight.index is None or first is None:
            a, b = layer.take(index.ravel())
            b = b * to_tensor(scales[1], b).view(-1, *[1] * (b.ndim - 1))
            sums.add_squares(use, a, b)
            continue
        most = max(_MOST_POSITIONS // (each * first[0].shape[1]), _FEWEST_SAMPLES)
        stride = -(-len(index) // most)
        scales = [s.reshape(index.shape)[::stride].ravel() * stride**0.5 for s in scales]
        _add_block(moments, layer, index[::stride].ravel(), scales, request)
    return moments


def _choose(top: Rows, request: Request) -> _Sample:
    """Sample the rows in proportion to their curvature, without any random generator.

    A loss's curvature is taken to be the size of its gradient, which is right for cross-entropy.
    """
    rows = top.outputs.reshape(len(top.outputs), -1)
    norms = to_array(
        torch.linalg.vector_norm(rows.float() if rows.element_size() < 4 else rows, dim=1)
    )
    owners, weights = top.owners, np.abs(request.weights)
    if (owners == NOBODY).all():
        row_weights, bends = np.full(len(rows), weights.mean()), np.zeros(len(rows))
        input_weights = np.full(len(rows), weights.sum() / len(rows))
    else:
        row_weights, bends = (
            np.append(each, 0.0)[owners] for each in (weights, request.curvatures)
        )
        input_weights = (
            np.append(weights * request.portions, 0.0)[owners] / np.bincount(owners + 1)[owners + 1]
        )
    norms = np.maximum(norms, 1e-12 * norms.max() + 1e-30)
    mass = row_weights * norms + bends * norms**2
    if not (0 < mass.sum() < np.inf and input_weights.sum() > 0):
        return _Sample(len(rows), np.zeros(0, int), np.zeros(0), np.zeros(0), 0.0)
    probabilities = np.minimum(
        _MOST_SAMPLES / 2 * (mass / mass.sum() + input_weights / input_weights.sum()), 1
    )
    if np.count_nonzero(probabilities) <= _MOST_SAMPLES:
        probabilities = np.sign(probabilities)
    kept = np.flatnonzero(np.diff(np.floor(probabilities.cumsum() + 0.5), prepend=0))
    inputs, outputs = (np.sqrt(each[kept] / probabilities[kept]) for each in (input_weights, mass))
    return _Sample(len(rows), kept, inputs, outputs / norms[kept], float(row_weights @ norms))


def _add_block(
    moments: Moments, layer: Rows, index: np.ndarray, scales: list[np.ndarray], request: Request
) -> None:
    use = layer.use
    assert use.weight is not None and use.weight.index is not None
    pair = use.rule.matrices(*layer.take(index))
    assert pair is not None
    a, b = pair
    bias = -1 if use.bias is None or use.bias.index is None else use.bias.index
    block = use.weight.index, bias, use.stores_inputs_first, a.shape[2], b.shape[2]
    if bias >= 0:
        a = torch.constant_pad_nd(a, (0, 1), 1.0)
    parts, traces = [], []
    for side, matrix in enumerate((a, b)):
        rows = (matrix * to_tensor(scales[side], matrix)[:, None, None]).flatten(0, 1)
        width, trace = rows.shape[1], torch.linalg.vector_norm(rows).square()
        if width > NARROW_LAYER:
            probes = request.probe(block[0], side, width, rows)
            part = rows.T @ (rows @ probes)
        else:
            part, probes = rows.T @ rows, torch.eye(width, dtype=rows.dtype, device=rows.device)
        if side == OUTPUTS and use.under is None:
            part = part.lerp(probes * (trace / width), _EVENNESS)
        parts.append(part)
        traces.append(trace)
    weight = b.new_tensor(float(scales[INPUTS] @ scales[INPUTS]) * a.shape[1])
    parts.append(torch.stack([*traces, weight]))
    moments.add_block(block, [converted(part, moments.diagonal) for part in parts])
