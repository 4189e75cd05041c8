"""The user's closure, for the length of one step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .ambience import Ambience
from .autograd import AutogradEvaluation
from .box import Box
from .chunks import Chunked, ChunkedEvaluation, Grouping, run_chunk
from .evaluation import DETACHED, Counts, Evaluation
from .gathered import GatheredEvaluation
from .given import GivenEvaluation
from .graph import GraphTraits, survey
from .groups import GroupSums, group_merger
from .layers.evaluation import FEWEST_PARAMETERS, LayeredEvaluation, NarrowEvaluation
from .layout import EMPTY, Layout, flatten_result
from .naming import Call, name_constrained, name_pieces
from .parameters import FlatParameters
from .ranks import Ranks
from .replay import Acquaintance, Replay
from .stale import STALE, computed_nodes
from .wrappers import Constrained, WithJacobian

CALLED_BACKWARD = (
    "the closure called backward(). SRDescent differentiates the pieces itself: return the losses "
    "and leave out zero_grad() and backward(). Under PyTorch Lightning, set "
    "self.automatic_optimization = False and call opt.step(closure=closure) in training_step; the "
    "recipe is in docs/trainers.md."
)
_OR_CLIPPED = " If it clips gradients, leave that out too: .grad is never read."

_Result = TypeVar("_Result")


@dataclass
class Memory:
    """What one step leaves for the next only to save work. None of it is part of the state."""

    counts: Counts = field(default_factory=Counts)
    traits: dict[object, GraphTraits] = field(default_factory=dict)
    modules: Acquaintance = field(default_factory=Acquaintance)
    #: For a fixed closure: what the last evaluation depended on, its point, and itself.
    kept: tuple[object, Tensor, Evaluation] | None = None
    ranks_agree: bool = False
    #: Whether the buffers that the closure changes feed back into its result, once that is known.
    buffers_matter: bool | None = None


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
        box: Box | None = None,
    ) -> None:
        self.parameters, self.counts = parameters, memory.counts
        self._closure, self._memory, self._ranks, self._fixed = closure, memory, ranks, fixed
        self._function = closure.fn if isinstance(closure, Chunked) else closure
        self.counts.reset()
        self.start = self._original = self._result = parameters.read()
        self.box = box
        if box is not None and not torch.equal(inside := box.clip(self.start), self.start):
            self.start = self._result = inside
        self._replay = Replay(parameters, memory.modules)
        self._ambience, self._recorded = Ambience(parameters.devices), False
        self._as_the_user_set = self._ambience.as_the_user_set
        #: The calls of `group_means` in this evaluation.
        self._calls: list[Call] = []
        self._computed: set[object] | None = None
        self._portions: np.ndarray | float = 1.0
        self._kind: type[AutogradEvaluation] = LayeredEvaluation
        if parameters.size < FEWEST_PARAMETERS:
            self._kind = NarrowEvaluation if ranks is None else AutogradEvaluation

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
        if (
            kept
            and kept[0] == self._identity()
            and self.start is self._original
            and torch.equal(kept[1], self.start)
        ):
            self.start = self._original = self.parameters.assume(kept[1])
            evaluation, self._recorded = kept[2], True
            for traits in memory.traits.values():
                traits.backward = self._ambience.backward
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

    def preview(self, x: Tensor, evaluation: Evaluation) -> Evaluation | None:
        """Return the pieces at `x` as the next step will find them, if buffers make them differ.

        Spectral norm's do. BatchNorm's do not, so it is asked only once.
        """
        asked = self._memory.buffers_matter is not False and self._replay.only_buffers_changed
        if not (asked if self._ranks is None else self._ranks.any(asked)):
            return None
        with self._replay.advanced():
            later = self._evaluate(x)
        same = np.array_equal(later.values, evaluation.values)
        if self._memory.buffers_matter is None:
            self._memory.buffers_matter = not same
        return None if same else later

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

    def carry_on(self, proceed: Callable[[], bool]) -> bool:
        """Begin another step where `settle` kept an evaluation, if it did and `proceed` agrees."""
        if self._memory.kept is None:
            return False
        self.parameters.write(self._result)
        self._as_the_user_set(True)
        if not proceed():
            return False
        self._as_the_user_set(False)
        self.start, self._memory.kept = self._result, None
        self.counts.reset()
        return True

    def _identity(self) -> object:
        # Any write in place spoils a kept graph, even one that changes no value.
        return self._closure, self.parameters, [t._version for t in self.parameters.tensors]

    def _evaluate(self, x: Tensor) -> Evaluation:
        self._calls = []
        found: Any = self._closure
        if not isinstance(found, Chunked):
            found = self._call(x, partial(self._called, x))
            if isinstance(found, Chunked):
                self._unwrap(found)
        if isinstance(found, Chunked):
            sweep = partial(self._sweep, found, x)
            found = ChunkedEvaluation(sweep, self._across_ranks, self.parameters.rounding(x))
        # They would keep the graph alive.
        self._calls = []
        evaluation = found if self._ranks is None else GatheredEvaluation(found, self._ranks)
        if not evaluation.own_count:
            raise ValueError(EMPTY)
        return evaluation

    def _called(self, x: Tensor) -> Evaluation | Chunked:
        if isinstance(result := self._closure(), Chunked):
            return result
        return self._wrap(result, x, partial(self._recompute, x))

    def _unwrap(self, chunked: Chunked) -> None:
        """Start again on chunks that a trainer had hidden in a closure of its own."""
        self._replay.finish(succeeded=True)
        self._closure, self._function, self._recorded = chunked, chunked.fn, False
        self._replay = Replay(self.parameters, self._memory.modules)

    def _recompute(self, x: Tensor) -> Tensor:
        return self._call(x, lambda: flatten_result(self._closure())[0])

    def _sweep(
        self, chunked: Chunked, x: Tensor, visit: Callable[[Evaluation, Grouping], None]
    ) -> None:
        def work() -> None:
            for chunk in chunked.chunks:
                result, groups = run_chunk(chunked.fn, chunk)
                again = lambda c=chunk: flatten_result(run_chunk(chunked.fn, c)[0])[0]
                self._as_the_user_set(False)
                visit(self._wrap(result, x, again), groups)
                self._as_the_user_set(True)
                del result

        self._call(x, work)

    def _wrap(self, result: Any, x: Tensor, recompute: Callable[[], Tensor]) -> Evaluation:
        if isinstance(result, WithJacobian):
            return GivenEvaluation(
                *flatten_result(result.pieces), x, self.parameters, result.jacobian
            )
        self._check_no_backward()
        flat, layout = flatten_result(result)
        if x is self.start and not flat.requires_grad and len(flat) and flat.isfinite().all():
            raise ValueError(DETACHED)
        traits = self._traits_of(flat)
        # The check holds a second graph, which chunks are there to avoid.
        if not (traits.fresh or isinstance(self._closure, Chunked)):
            self._check_fresh(flat, traits)
        evaluation = self._kind(flat, layout, x, self.parameters, traits, self.counts, recompute)
        if isinstance(result, Constrained):
            if self._calls:
                name_constrained(evaluation, result, self._calls)
            return evaluation
        evaluation.shared_from = 0 if self._calls else None
        if len(self._calls) == 1 and len(self._calls[0][1]) == len(flat):
            name_pieces(evaluation, self._calls[0][0])
            evaluation.portions = self._portions
        elif not self._fixed and _is_listed(flat, layout):
            evaluation.listed = True
        return evaluation

    def _check_fresh(self, flat: Tensor, traits: GraphTraits) -> None:
        computed = computed_nodes(flat, self.parameters.tensors)
        if self._computed is not None and not computed.isdisjoint(self._computed):
            raise ValueError(STALE)
        traits.fresh = self._computed is not None
        self._computed = None if traits.fresh else computed

    def _traits_of(self, flat: Tensor) -> GraphTraits:
        code = getattr(self._function, "__code__", type(self._function))
        key = code, flat.numel().bit_length(), flat.requires_grad
        if (traits := self._memory.traits.get(key)) is None:
            traits = self._memory.traits[key] = survey(flat, self._ranks is not None)
        traits.backward = self._ambience.backward
        return traits

    def _call(self, x: Tensor, work: Callable[[], _Result]) -> _Result:
        """Run `work`, which calls the closure, at `x` and in the user's settings."""
        self.parameters.write(x)
        self.counts.closure_calls += 1
        grads = [tensor.grad for tensor in self.parameters.tensors]
        self._grads = [(grad, None if grad is None else grad._version) for grad in grads]
        token = group_merger.set(self._group_means)
        self._as_the_user_set(True)
        try:
            # Trials keep their graph too: without one, some modules run other kernels, compiled
            # ones compile again, and a closure that uses autograd itself fails.
            with torch.set_grad_enabled(True):
                if self._recorded:
                    self._replay.rewind()
                    return work()
                self._recorded = True
                with self._replay.recording(self._function):
                    return work()
        finally:
            self._as_the_user_set(False)
            group_merger.reset(token)

    def _group_means(self, own: GroupSums) -> Tensor:
        total, ranks = self._across_ranks(own)
        if ranks > 1:
            self._portions = ranks * total.portions_of(own)
        means = own.means() if ranks == 1 else total.means_through(own, ranks)
        self._calls.append((total, means))
        return means

    def _across_ranks(self, own: GroupSums) -> tuple[GroupSums, int]:
        return (own, 1) if self._ranks is None else (own.over(self._ranks), self._ranks.size)

    def _check_no_backward(self) -> None:
        for tensor, (before, version) in zip(self.parameters.tensors, self._grads):
            grad = tensor.grad
            if grad is None or (grad is before and grad._version == version):
                continue
            # zero_grad(set_to_none=False) alone is harmless.
            if grad is not before or grad.to_dense().any():
                raise RuntimeError(CALLED_BACKWARD + (_OR_CLIPPED if grad is before else ""))


def _is_listed(flat: Tensor, layout: Layout) -> bool:
    return max(layout.sizes, default=0) == 1 or "Stack" in type(flat.grad_fn).__name__
