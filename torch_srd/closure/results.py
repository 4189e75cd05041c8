"""Checks what the closure returned, and makes an `Evaluation` of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ..autodiff.autograd import AutogradEvaluation
from ..autodiff.evaluation import DETACHED, Counts, Evaluation
from ..autodiff.given import GivenEvaluation
from ..autodiff.graph import GraphTraits, survey
from ..autodiff.layers.evaluation import LayeredEvaluation, NarrowEvaluation
from ..autodiff.parameters import FlatParameters
from ..pieces.groups import GroupSums
from ..pieces.identity import ANONYMOUS, Identity
from ..pieces.layout import Layout, flatten_result
from ..pieces.wrappers import Constrained, WithJacobian
from .backend_settings import BackendSettings
from .gathered import merge_over_ranks
from .naming import Call, identify_constrained
from .ranks import Ranks
from .stale import STALE, computed_nodes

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
        counts: Counts,
        ranks: Ranks | None,
        backend: BackendSettings,
        fixed: bool,
    ) -> None:
        self._parameters, self._traits, self._counts = parameters, traits, counts
        self._ranks, self._backend, self._fixed = ranks, backend, fixed
        self._calls: list[Call] = []
        self._computed: set[object] | None = None
        self._portions: np.ndarray | float = 1.0
        self._kind: type[AutogradEvaluation] = LayeredEvaluation
        if parameters.are_few:
            self._kind = NarrowEvaluation if ranks is None else AutogradEvaluation

    def note_grads(self) -> None:
        """Before a call, so that a `backward` inside it shows."""
        grads = (tensor.grad for tensor in self._parameters.tensors)
        self._grads = [(grad, None if grad is None else grad._version) for grad in grads]

    def forget_calls(self) -> None:
        """After a call, since the results of `group_means` would keep its graph alive."""
        self._calls = []

    def group_means(self, local: GroupSums) -> Tensor:
        total, ranks = self.across_ranks(local)
        if ranks > 1:
            self._portions = ranks * total.portions_of(local)
        means = local.means() if ranks == 1 else total.means_through(local, ranks)
        self._calls.append((total, means))
        return means

    def across_ranks(self, local: GroupSums) -> tuple[GroupSums, int]:
        ranks = self._ranks
        return (local, 1) if ranks is None else (merge_over_ranks(local, ranks), ranks.size)

    def read(
        self,
        result: Any,
        x: Tensor,
        recompute: Callable[[], Tensor],
        function: object,
        *,
        at_start: bool,
        chunked: bool,
    ) -> Evaluation:
        parameters = self._parameters
        if isinstance(result, WithJacobian):
            return GivenEvaluation(*flatten_result(result.pieces), x, parameters, result.jacobian)
        self._check_no_backward()
        flat, layout = flatten_result(result)
        if at_start and not flat.requires_grad and len(flat) and flat.isfinite().all():
            raise ValueError(DETACHED)
        traits = self._traits_of(function, flat)
        # The check holds a second graph, which chunks are there to avoid.
        if not (traits.fresh or chunked):
            self._check_fresh(flat, traits)
        identity = self._identify(result, flat, layout)
        return self._kind(flat, layout, identity, x, parameters, traits, self._counts, recompute)

    def _identify(self, result: Any, flat: Tensor, layout: Layout) -> Identity:
        calls = self._calls
        if isinstance(result, Constrained):
            return identify_constrained(result, calls) if calls else ANONYMOUS
        if len(calls) == 1 and len(calls[0][1]) == len(flat):
            return Identity(calls[0][0].as_labels(), shared_from=0, portions=self._portions)
        listed = not self._fixed and (
            max(layout.sizes, default=0) == 1 or "Stack" in type(flat.grad_fn).__name__
        )
        return (
            Identity(shared_from=0 if calls else None, listed=listed)
            if calls or listed
            else ANONYMOUS
        )

    def _check_fresh(self, flat: Tensor, traits: GraphTraits) -> None:
        computed = computed_nodes(flat, self._parameters.tensors)
        if self._computed is not None and not computed.isdisjoint(self._computed):
            raise ValueError(STALE)
        traits.fresh = self._computed is not None
        self._computed = None if traits.fresh else computed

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
            if grad is None or (grad is before and grad._version == version):
                continue
            # zero_grad(set_to_none=False) alone is harmless.
            if grad is not before or grad.to_dense().any():
                raise RuntimeError(CALLED_BACKWARD + (_OR_CLIPPED if grad is before else ""))
