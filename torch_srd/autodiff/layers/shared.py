"""Pieces that share their samples, as a mean loss does with limits on its groups.

If all of them are made from one tensor of sample losses ℓ, then J = (∂c/∂ℓ) (∂ℓ/∂x). The first
factor costs next to nothing, and the layers give the second in one pass.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...limits import FEW_GROUPS
from ...pieces.identity import ANONYMOUS
from ...pieces.layout import Layout
from ...tensors import to_array, to_tensor
from ..autograd import AutogradEvaluation
from .evaluation import LayeredEvaluation
from .moments import Moments, Request


class SharedSamplesEvaluation(LayeredEvaluation):
    """Once its graph has been released, it is an ordinary evaluation."""

    _GRAPH = (*LayeredEvaluation._GRAPH, "_samples", "_of_samples")
    _samples: Tensor | None = None

    def through(self, samples: Tensor) -> SharedSamplesEvaluation:
        self._samples = samples
        return self

    @cached_property
    def layers(self) -> int:  # type: ignore[override]
        return self._of_samples.layers if self._of_samples else super().layers

    def gradients(self, weights: np.ndarray) -> Tensor:
        inner = self._of_samples
        if inner is None or (len(weights) == 1 and not inner.has_made_its_pass):
            return AutogradEvaluation.gradients(self, weights)
        rows = inner.gradients(self._on_samples(weights))
        self.connected = self.connected or inner.connected
        return rows

    def jacobian(self) -> Tensor:
        if self._of_samples is None or len(self.values) > FEW_GROUPS:
            return super().jacobian()
        return self.gradients(np.eye(len(self.values)))

    def has_one_pass(self) -> bool:
        return self._of_samples is not None and self._of_samples.has_one_pass()

    def moments(self, request: Request) -> Moments | None:
        if self._of_samples is None:
            return super().moments(request)
        weights = np.abs(self._on_samples(request.weights[None])[0])
        return self._of_samples.moments(Request(weights, np.zeros(len(weights)), request.probes))

    @cached_property
    def _of_samples(self) -> LayeredEvaluation | None:
        if (samples := self._samples) is None or not _all_pass_through(self._pieces, samples):
            return None
        context = self._x, self._parameters, self._traits, self._counts, lambda: samples
        return LayeredEvaluation(samples, Layout((samples.shape,)), ANONYMOUS, *context)

    def _on_samples(self, weights: np.ndarray) -> np.ndarray:
        """Return y ∂c/∂ℓ for each row y."""
        pieces, samples = self._pieces, self._samples
        assert samples is not None
        self._parameters.write(self._x)
        rows = [
            torch.autograd.grad(pieces, samples, y, True)[0] for y in to_tensor(weights, pieces)
        ]
        return to_array(torch.stack(rows))


def _all_pass_through(pieces: Tensor, samples: Tensor) -> bool:
    """Whether the pieces depend on nothing but the samples."""
    edge, seen = (samples.grad_fn, samples.output_nr), set()
    stack = [(pieces.grad_fn, pieces.output_nr)]
    while stack:
        if (current := stack.pop()) == edge or current[0] is None or current in seen:
            continue
        if not current[0].next_functions:
            return False
        seen.add(current)
        stack.extend(current[0].next_functions)
    return samples.grad_fn is not None and pieces.grad_fn is not None
