"""The user's closure, for the length of one step."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .autograd import DETACHED, AutogradEvaluation
from .evaluation import Counts, Evaluation, to_array
from .given import GivenEvaluation, WithJacobian
from .graph import GraphTraits, survey
from .groups import group_merger
from .layout import Layout, flatten_result
from .parameters import FlatParameters
from .replay import Replay

CALLED_BACKWARD = (
    "the closure called backward(). SRDescent differentiates the pieces itself: return the losses "
    "and leave out zero_grad() and backward(). Under PyTorch Lightning, set "
    "self.automatic_optimization = False and call opt.step(closure=closure) in training_step; the "
    "recipe is in docs/trainers.md."
)


class Pieces:
    """Evaluates a closure at any flat vector, always on the same random draws and buffers.

    Use it as a context: on leaving, the parameters hold `result`, or their old bits after an error.
    """

    def __init__(
        self,
        closure: Callable[[], Any],
        parameters: FlatParameters,
        traits: dict[object, GraphTraits],
    ) -> None:
        self.closure, self.parameters, self.counts = closure, parameters, Counts()
        self.start = self.result = parameters.read()
        self._traits = traits
        self._devices = {tensor.device for tensor in parameters.tensors}
        self._replay = Replay(self._devices)
        self._autocast = [d.type for d in self._devices if torch.is_autocast_enabled(d.type)]
        self._labels: list[Tensor] = []
        self._recorded = False
        self.layout: Layout | None = None

    def __enter__(self) -> Pieces:
        # Autocast around the step is meant for the closure, not for our own linear algebra.
        self._set_autocast(False)
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._set_autocast(True)
        self.parameters.write(self.result if error is None else self.start)
        self._replay.finish(succeeded=error is None)

    def evaluate(self, x: Tensor) -> Evaluation:
        evaluation = self._evaluate(x)
        if self.layout is None:
            self.layout = evaluation.layout
        elif evaluation.layout.sizes != self.layout.sizes:
            raise ValueError(
                f"the number of pieces changed inside one step, from {sum(self.layout.sizes)} to "
                f"{len(evaluation.values)} (sizes {self.layout.sizes} to {evaluation.layout.sizes})"
                ". Fetch the batch outside the closure, and do not select pieces by their values."
            )
        return evaluation

    def check_connected(self, evaluation: Evaluation) -> None:
        """After a backward pass, refuse pieces whose graph leads to none of our parameters."""
        if isinstance(evaluation, AutogradEvaluation) and not evaluation.connected:
            raise ValueError(DETACHED)

    def _evaluate(self, x: Tensor) -> Evaluation:
        with self._calling(x):
            evaluation = self._wrap(self.closure(), x, lambda: self._recompute(x))
        return evaluation

    def _recompute(self, x: Tensor) -> Tensor:
        with self._calling(x):
            return flatten_result(self.closure(), allow_empty=True)[0]

    def _wrap(
        self, result: Any, x: Tensor, recompute: Callable[[], Tensor], allow_empty: bool = False
    ) -> Evaluation:
        if isinstance(result, WithJacobian):
            flat, layout = flatten_result(result.pieces, allow_empty)
            return GivenEvaluation(flat, layout, x, self.parameters, result.jacobian)
        self._check_no_backward()
        flat, layout = flatten_result(result, allow_empty)
        if x is self.start and len(flat) and not flat.requires_grad and flat.isfinite().all():
            raise ValueError(DETACHED)
        traits = self._traits_of(flat)
        evaluation = AutogradEvaluation(
            flat, layout, x, self.parameters, traits, self.counts, recompute
        )
        if len(self._labels) == 1 and len(self._labels[0]) == len(flat):
            evaluation.labels = to_array(self._labels[0])
        elif set(layout.sizes) == {1} or (flat.grad_fn and "Stack" in flat.grad_fn.name()):
            evaluation.labels = np.arange(len(flat), dtype=np.float64)
        return evaluation

    def _traits_of(self, flat: Tensor) -> GraphTraits:
        key = getattr(self.closure, "__code__", type(self.closure)), len(flat).bit_length()
        if key not in self._traits:
            self._traits[key] = survey(flat)
        return self._traits[key]

    @contextmanager
    def _calling(self, x: Tensor) -> Iterator[None]:
        self.parameters.write(x)
        self.counts.closure_calls += 1
        self._labels = []
        self._grads = [
            (tensor.grad, None if tensor.grad is None else tensor.grad._version)
            for tensor in self.parameters.tensors
        ]
        token = group_merger.set(self._merge_groups)
        self._set_autocast(True)
        try:
            # Trials keep their graph too: without one, some modules run other kernels, compiled
            # ones compile again, and a closure that uses autograd itself fails.
            with torch.enable_grad():
                if self._recorded:
                    self._replay.rewind()
                    yield
                else:
                    self._recorded = True
                    with self._replay.recording():
                        yield
        finally:
            self._set_autocast(False)
            group_merger.reset(token)

    def _merge_groups(self, labels: Tensor, sums: Tensor, counts: Tensor) -> Tensor:
        self._labels.append(labels)
        return sums / counts

    def _check_no_backward(self) -> None:
        for tensor, (before, version) in zip(self.parameters.tensors, self._grads):
            grad = tensor.grad
            if grad is None or (grad is before and grad._version == version):
                continue
            # zero_grad(set_to_none=False) alone is harmless.
            if grad is not before or grad.to_dense().any():
                raise RuntimeError(CALLED_BACKWARD)

    def _set_autocast(self, enabled: bool) -> None:
        for device_type in self._autocast:
            torch.set_autocast_enabled(device_type, enabled)
