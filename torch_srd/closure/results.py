"""Checks what the closure returned, and finds which groups it stands for."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .. import torch_internals as internals
from ..autodiff.evaluation import DETACHED
from ..autodiff.parameters import FlatParameters
from ..autodiff.passes import GraphTraits, survey
from ..pieces.identity import Identity
from ..pieces.layout import Layout, flatten_result
from .backend_settings import BackendSettings
from .naming import GroupCalls
from .ranks import Ranks

CALLED_BACKWARD = (
    "the closure called backward(). SRDescent differentiates the pieces itself: return the losses "
    "and leave out zero_grad() and backward(). Under PyTorch Lightning, set "
    "self.automatic_optimization = False and call opt.step(closure=closure) in training_step; the "
    "recipe is in docs/trainers.md."
)
_OR_CLIPPED = " If it clips gradients, leave that out too: .grad is never read."


class ResultReader:
    """Serves one step. `traits` holds what earlier steps found out about the closure's graphs."""

    def __init__(
        self,
        parameters: FlatParameters,
        traits: dict[object, GraphTraits],
        ranks: Ranks | None,
        backend: BackendSettings,
    ) -> None:
        self._parameters, self._traits = parameters, traits
        self._ranks, self._backend = ranks, backend
        self.calls = GroupCalls(ranks)

    def note_grads(self) -> None:
        """Before a call, so that a `backward` inside it shows."""
        grads = (tensor.grad for tensor in self._parameters.tensors)
        self._grads = [(grad, None if grad is None else internals.version(grad)) for grad in grads]

    def read(
        self, result: Any, function: object, at_start: bool
    ) -> tuple[Tensor, Layout, Identity, GraphTraits]:
        self._check_no_backward()
        flat, layout = flatten_result(result)
        if at_start and not flat.requires_grad and len(flat) and flat.isfinite().all():
            raise ValueError(DETACHED)
        return (
            flat,
            layout,
            self.calls.identify(result, flat, layout),
            self._traits_of(function, flat),
        )

    def _traits_of(self, function: object, flat: Tensor) -> GraphTraits:
        code = getattr(function, "__code__", type(function))
        key = code, flat.numel().bit_length(), flat.requires_grad
        if (traits := self._traits.get(key)) is None:
            traits = self._traits[key] = survey(flat, self._ranks is not None)
        traits.backward = self._backend.backward
        return traits

    def _check_no_backward(self) -> None:
        for tensor, (before, version) in zip(self._parameters.tensors, self._grads):
            grad = tensor.grad
            if grad is None or (grad is before and internals.version(grad) == version):
                continue
            # zero_grad(set_to_none=False) alone is harmless.
            if grad is not before or grad.to_dense().any():
                raise RuntimeError(CALLED_BACKWARD + (_OR_CLIPPED if grad is before else ""))
