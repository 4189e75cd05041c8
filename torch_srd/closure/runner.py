"""The user's closure, for the length of one step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..autodiff.evaluation import Counts, Evaluation
from ..autodiff.graph import GraphTraits
from ..autodiff.parameters import FlatParameters
from ..pieces.groups import group_merger
from ..pieces.layout import EMPTY, flatten_result
from .backend_settings import BackendSettings
from .box import Box
from .chunks import Chunked, ChunkedEvaluation, Grouping, run_chunk
from .gathered import GatheredEvaluation
from .ranks import Ranks
from .replay import ModuleCache, Replay
from .results import ResultReader

_Result = TypeVar("_Result")


@dataclass
class ClosureCache:
    """What one step leaves for the next only to save work. None of it is part of the state."""

    counts: Counts = field(default_factory=Counts)
    traits: dict[object, GraphTraits] = field(default_factory=dict)
    modules: ModuleCache = field(default_factory=ModuleCache)
    #: For a fixed closure: what the last evaluation depended on, its point, and itself.
    kept: tuple[object, Tensor, Evaluation] | None = None
    ranks_agree: bool = False
    #: Whether the buffers that the closure changes feed back into its result, once that is known.
    buffers_matter: bool | None = None


class ClosureRunner:
    """Evaluates a closure at any flat vector, always on the same random draws and buffers.

    Use it as a context. On leaving, the parameters hold what was given to `settle`, or their old
    bits after an error.
    """

    def __init__(
        self,
        closure: Callable[[], Any],
        parameters: FlatParameters,
        cache: ClosureCache,
        ranks: Ranks | None,
        fixed: bool,
        box: Box | None = None,
    ) -> None:
        self.parameters, self.counts = parameters, cache.counts
        self._closure, self._cache, self._ranks, self._fixed = closure, cache, ranks, fixed
        self._function = closure.fn if isinstance(closure, Chunked) else closure
        self.counts.reset()
        self.start = self._original = self._result = parameters.read()
        self.box = box
        if box is not None and not torch.equal(inside := box.clip(self.start), self.start):
            self.start = self._result = inside
        self._replay = Replay(parameters, cache.modules)
        self._backend, self._recorded = BackendSettings(parameters.devices), False
        self._as_the_user_set = self._backend.as_the_user_set
        self._reader = ResultReader(
            parameters, cache.traits, self.counts, ranks, self._backend, fixed
        )

    def __enter__(self) -> None:
        self._as_the_user_set(False)

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._as_the_user_set(True)
        self.parameters.write(self._result if error is None else self._original)
        self._replay.finish(succeeded=error is None)

    def begin(self) -> Evaluation:
        """Evaluate at the current parameters."""
        cache = self._cache
        if self._ranks is not None and not cache.ranks_agree:
            self.start = self._ranks.first(self.start)
        kept, cache.kept = cache.kept, None
        if (
            kept
            and kept[0] == self._identity()
            and self.start is self._original
            and torch.equal(kept[1], self.start)
        ):
            self.start = self._original = self.parameters.assume(kept[1])
            evaluation, self._recorded = kept[2], True
            for traits in cache.traits.values():
                traits.backward = self._backend.backward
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
        asked = self._cache.buffers_matter is not False and self._replay.only_buffers_changed
        if not (asked if self._ranks is None else self._ranks.any(asked)):
            return None
        with self._replay.advanced():
            later = self._evaluate(x)
        same = np.array_equal(later.values, evaluation.values)
        if self._cache.buffers_matter is None:
            self._cache.buffers_matter = not same
        return None if same else later

    def forget_checks(self) -> None:
        """Have the layers' gradients checked against ordinary autograd at their next use."""
        for traits in self._cache.traits.values():
            traits.plans.clear()

    def settle(self, x: Tensor, evaluation: Evaluation | None) -> None:
        """End the step at `x`. Its evaluation, if given, may serve as the next step's start."""
        self._result = x
        if self._ranks is not None:
            # Also the last chance to hear of a failure elsewhere.
            self._result = self._ranks.first(x)
            self._cache.ranks_agree = True
        elif self._fixed and evaluation is not None and self._replay.is_empty:
            self._cache.kept = self._identity(), x, evaluation

    def carry_on(self, proceed: Callable[[], bool]) -> bool:
        """Begin another step where `settle` kept an evaluation, if it did and `proceed` agrees."""
        if self._cache.kept is None:
            return False
        self.parameters.write(self._result)
        self._as_the_user_set(True)
        if not proceed():
            return False
        self._as_the_user_set(False)
        self.start, self._cache.kept = self._result, None
        self.counts.reset()
        return True

    def _identity(self) -> object:
        # Any write in place spoils a kept graph, even one that changes no value.
        return self._closure, self.parameters, [t._version for t in self.parameters.tensors]

    def _evaluate(self, x: Tensor) -> Evaluation:
        found: Any = self._closure
        if not isinstance(found, Chunked):
            found = self._call(x, partial(self._called, x))
            if isinstance(found, Chunked):
                self._unwrap(found)
        if isinstance(found, Chunked):
            sweep = partial(self._sweep, found, x)
            found = ChunkedEvaluation(sweep, self._reader.across_ranks, self.parameters.rounding(x))
        self._reader.forget_calls()
        evaluation = found if self._ranks is None else GatheredEvaluation(found, self._ranks)
        if not evaluation.piece_count:
            raise ValueError(EMPTY)
        return evaluation

    def _called(self, x: Tensor) -> Evaluation | Chunked:
        if isinstance(result := self._closure(), Chunked):
            return result
        return self._wrap(result, x, partial(self._recompute, x))

    def _wrap(self, result: Any, x: Tensor, recompute: Callable[[], Tensor]) -> Evaluation:
        chunked = isinstance(self._closure, Chunked)
        return self._reader.read(
            result, x, recompute, self._function, at_start=x is self.start, chunked=chunked
        )

    def _unwrap(self, chunked: Chunked) -> None:
        """Start again on chunks that a trainer had hidden in a closure of its own."""
        self._replay.finish(succeeded=True)
        self._closure, self._function, self._recorded = chunked, chunked.fn, False
        self._replay = Replay(self.parameters, self._cache.modules)

    def _recompute(self, x: Tensor) -> Tensor:
        pieces = self._call(x, lambda: flatten_result(self._closure())[0])
        self._reader.forget_calls()
        return pieces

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

    def _call(self, x: Tensor, work: Callable[[], _Result]) -> _Result:
        """Run `work`, which calls the closure, at `x` and in the user's settings."""
        self.parameters.write(x)
        self.counts.closure_calls += 1
        self._reader.note_grads()
        token = group_merger.set(self._reader.group_means)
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
