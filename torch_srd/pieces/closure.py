"""The user's closure, for the length of one step."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .autograd import AutogradEvaluation
from .chunks import Chunked, ChunkedEvaluation, run_chunk
from .evaluation import DETACHED, Counts, Evaluation
from .gathered import GatheredEvaluation
from .given import GivenEvaluation, WithJacobian
from .graph import GraphTraits, survey
from .groups import GroupSums, group_merger
from .layers.evaluation import FEWEST_PARAMETERS, LayeredEvaluation
from .layout import EMPTY, flatten_result
from .parameters import FlatParameters
from .ranks import Ranks
from .replay import Acquaintance, Replay
from .threads import NumPyThreads

CALLED_BACKWARD = (
    "the closure called backward(). SRDescent differentiates the pieces itself: return the losses "
    "and leave out zero_grad() and backward(). Under PyTorch Lightning, set "
    "self.automatic_optimization = False and call opt.step(closure=closure) in training_step; the "
    "recipe is in docs/trainers.md."
)


@dataclass
class Memory:
    """What one step leaves for the next only to save work. None of it is part of the state."""

    counts: Counts = field(default_factory=Counts)
    traits: dict[object, GraphTraits] = field(default_factory=dict)
    modules: Acquaintance = field(default_factory=Acquaintance)
    #: For a fixed closure: what the last evaluation depended on, its point, and itself.
    kept: tuple[object, Tensor, Evaluation] | None = None
    ranks_agree: bool = False


class Pieces:
    """Evaluates a closure at any flat vector, always on the same random draws and buffers.

    Use it as a context. On leaving, the parameters hold what was given to `settle`, or their old
    bits after an error.
    """

    def __init__(
        self,
        closure: Callable[[], Any],
        parameters: FlatParameters,
        memory: Memory,
        ranks: Ranks | None,
        fixed: bool,
    ) -> None:
        self.parameters, self.counts = parameters, memory.counts
        self._closure, self._memory, self._ranks, self._fixed = closure, memory, ranks, fixed
        self._function = closure.fn if isinstance(closure, Chunked) else closure
        self.counts.reset()
        self.start = self._original = self._result = parameters.read()
        self._replay = Replay(parameters, memory.modules)
        self._autocast = [d.type for d in parameters.devices if torch.is_autocast_enabled(d.type)]
        self._threads, self._recorded = NumPyThreads(), False
        self._labels: list[Tensor] = []
        self._portions: np.ndarray | float = 1.0
        self._kind = (
            LayeredEvaluation if parameters.size >= FEWEST_PARAMETERS else AutogradEvaluation
        )

    def __enter__(self) -> None:
        self._as_the_user_set(False)

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._as_the_user_set(True)
        self.parameters.write(self._result if error is None else self._original)
        self._replay.finish(succeeded=error is None)

    def begin(self) -> Evaluation:
        """Evaluate at the current parameters."""
        memory = self._memory
        if self._ranks is not None and not memory.ranks_agree:
            self.start = self._ranks.first(self.start)
        kept, memory.kept = memory.kept, None
        if kept and kept[0] == self._identity() and torch.equal(kept[1], self.start):
            self.start = self._original = self.parameters.assume(kept[1])
            evaluation, self._recorded = kept[2], True
        else:
            evaluation = self._evaluate(self.start)
        self._sizes = evaluation.layout.sizes
        return evaluation

    def evaluate(self, x: Tensor) -> Evaluation:
        evaluation = self._evaluate(x)
        if evaluation.layout.sizes != self._sizes:
            raise ValueError(
                f"the number of pieces changed inside one step, from {self._sizes} to "
                f"{evaluation.layout.sizes}. Fetch the batch outside the closure, and do not "
                "select pieces by their values."
            )
        return evaluation

    def forget_checks(self) -> None:
        """Have the layers' gradients checked against ordinary autograd at their next use."""
        for traits in self._memory.traits.values():
            traits.plans.clear()

    def settle(self, x: Tensor, evaluation: Evaluation | None) -> None:
        """End the step at `x`. Its evaluation, if given, may serve as the next step's start."""
        self._result = x
        if self._ranks is not None:
            # Also the last chance to hear of a failure elsewhere.
            self._result = self._ranks.first(x)
            self._memory.ranks_agree = True
        elif self._fixed and evaluation is not None and self._replay.is_empty:
            self._memory.kept = self._identity(), x, evaluation

    def _identity(self) -> object:
        # Any write in place spoils a kept graph, even one that changes no value.
        return self._closure, self.parameters, [t._version for t in self.parameters.tensors]

    def _evaluate(self, x: Tensor) -> Evaluation:
        self._labels = []
        evaluation: Evaluation
        if isinstance(self._closure, Chunked):
            sweep = partial(self._sweep, self._closure, x)
            evaluation = ChunkedEvaluation(sweep, self._across_ranks)
        else:
            with self._calling(x):
                evaluation = self._wrap(self._closure(), x, partial(self._recompute, x))
        if self._ranks is not None:
            return GatheredEvaluation(evaluation, self._ranks, shared=bool(self._labels))
        if not len(evaluation.values):
            raise ValueError(EMPTY)
        return evaluation

    def _recompute(self, x: Tensor) -> Tensor:
        with self._calling(x):
            return flatten_result(self._closure())[0]

    def _sweep(
        self, chunked: Chunked, x: Tensor, visit: Callable[[Evaluation, GroupSums | None], None]
    ) -> None:
        with self._calling(x):
            for chunk in chunked.chunks:
                result, groups = run_chunk(chunked.fn, chunk)
                again = lambda c=chunk: flatten_result(run_chunk(chunked.fn, c)[0])[0]
                self._as_the_user_set(False)
                visit(self._wrap(result, x, again), groups)
                self._as_the_user_set(True)
                del result

    def _wrap(self, result: Any, x: Tensor, recompute: Callable[[], Tensor]) -> Evaluation:
        if isinstance(result, WithJacobian):
            return GivenEvaluation(
                *flatten_result(result.pieces), x, self.parameters, result.jacobian
            )
        self._check_no_backward()
        flat, layout = flatten_result(result)
        if x is self.start and not flat.requires_grad and len(flat) and flat.isfinite().all():
            raise ValueError(DETACHED)
        evaluation = self._kind(
            flat, layout, x, self.parameters, self._traits_of(flat), self.counts, recompute
        )
        if len(self._labels) == 1 and len(self._labels[0]) == len(flat):
            evaluation.labels, evaluation.portions = (
                self._labels[0].numpy(force=True),
                self._portions,
            )
        elif max(layout.sizes, default=0) == 1 or "Stack" in type(flat.grad_fn).__name__:
            evaluation.listed = True
        return evaluation

    def _traits_of(self, flat: Tensor) -> GraphTraits:
        code = getattr(self._function, "__code__", type(self._function))
        key = code, len(flat).bit_length(), flat.requires_grad
        if key not in self._memory.traits:
            self._memory.traits[key] = survey(flat)
        return self._memory.traits[key]

    @contextmanager
    def _calling(self, x: Tensor) -> Iterator[None]:
        self.parameters.write(x)
        self.counts.closure_calls += 1
        grads = [tensor.grad for tensor in self.parameters.tensors]
        self._grads = [(grad, None if grad is None else grad._version) for grad in grads]
        token = group_merger.set(self._group_means)
        self._as_the_user_set(True)
        try:
            # Trials keep their graph too: without one, some modules run other kernels, compiled
            # ones compile again, and a closure that uses autograd itself fails.
            with torch.enable_grad():
                if self._recorded:
                    self._replay.rewind()
                    yield
                else:
                    self._recorded = True
                    with self._replay.recording(self._function):
                        yield
        finally:
            self._as_the_user_set(False)
            group_merger.reset(token)

    def _group_means(self, own: GroupSums) -> Tensor:
        total, ranks = self._across_ranks(own)
        if ranks == 1:
            return own.means()
        self._portions = ranks * total.portions_of(own)
        return total.means_through(own, ranks)

    def _across_ranks(self, own: GroupSums) -> tuple[GroupSums, int]:
        total = own if self._ranks is None else own.over(self._ranks)
        self._labels.append(total.labels)
        return total, 1 if self._ranks is None else self._ranks.size

    def _check_no_backward(self) -> None:
        for tensor, (before, version) in zip(self.parameters.tensors, self._grads):
            grad = tensor.grad
            if grad is None or (grad is before and grad._version == version):
                continue
            # zero_grad(set_to_none=False) alone is harmless.
            if grad is not before or grad.to_dense().any():
                raise RuntimeError(CALLED_BACKWARD)

    def _as_the_user_set(self, enabled: bool) -> None:
        """Autocast and NumPy's threads are meant for the closure, not for our linear algebra."""
        self._threads.allow(enabled)
        for device_type in self._autocast:
            torch.set_autocast_enabled(device_type, enabled)
