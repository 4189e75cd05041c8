"""Calls of the user's closure within one step, all on the same random draws and buffers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..autodiff.evaluation import Evaluation
from ..autodiff.parameters import FlatParameters, Rounding
from ..autodiff.passes import STALE, Counts, GraphTraits
from ..pieces.groups import keys_as_groups
from ..pieces.layout import Exposed, NoPieces, flatten_result
from ..pieces.offsets import Offsets
from .accumulation import evaluate_chunks
from .backend_settings import BackendSettings
from .chunks import Chunked, Grouping, run_chunk
from .ranks import GatheredEvaluation, Ranks
from .replay import ModuleCache, Replay
from .results import ResultReader, computed_nodes

_Result = TypeVar("_Result")
_Place = TypeVar("_Place")


@dataclass
class ClosureCache:
    """What one step leaves for the next only to save work. None of it is part of the state."""

    counts: Counts = field(default_factory=Counts)
    traits: dict[object, GraphTraits] = field(default_factory=dict)
    modules: ModuleCache = field(default_factory=ModuleCache)
    #: For a fixed closure: what the last evaluation depended on, its point, and itself.
    kept: tuple[object, Tensor, Evaluation] | None = None
    #: Derivatives by name, each with its product with one vector, by which it is known again.
    matrices: dict[str, tuple[np.ndarray, Any]] = field(default_factory=dict)
    ranks_agree: bool = False
    #: Whether the buffers that the closure changes feed back into its result, once that is known.
    buffers_matter: bool | None = None


class ClosureCalls(Generic[_Place]):
    """A context around the step. A subclass says what names a point, and how to differentiate."""

    def __init__(
        self,
        closure: Callable[[], Any],
        parameters: FlatParameters,
        cache: ClosureCache,
        ranks: Ranks | None,
        offsets: Offsets | None = None,
    ) -> None:
        self.parameters, self.counts = parameters, cache.counts
        self._closure, self._cache, self._ranks = closure, cache, ranks
        self._offsets = offsets
        self._function = closure.fn if isinstance(closure, Chunked) else closure
        self._replay = Replay(parameters, cache.modules)
        self._backend, self._recorded = BackendSettings(parameters.devices), False
        self._as_the_user_set = self._backend.as_the_user_set
        self._reader = ResultReader(parameters, cache.traits, ranks, self._backend)
        self._sizes: list[int] = []
        self._computed: set[object] | None = None

    def __enter__(self) -> None:
        self._as_the_user_set(False)

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._as_the_user_set(True)
        self._replay.finish(succeeded=error is None or isinstance(error, NoPieces))

    def _load(self, x: _Place) -> None:
        """Put a point into the parameters."""

    def _rounding(self, x: _Place) -> Rounding | None:
        return None

    def _exposed(self, result: Any) -> tuple[Any, tuple[Exposed, ...]]:
        """Lay open each `AtMost`, where the steps can use that. Otherwise it is one inequality."""
        return result, ()

    def _wrap(self, result: Any, x: _Place, recompute: Callable[[], Tensor]) -> Evaluation:
        raise NotImplementedError

    def _gathered(self, local: Evaluation, ranks: Ranks) -> Evaluation:
        return GatheredEvaluation(local, ranks)

    def _check_fresh(self, pieces: Tensor) -> bool:
        """Refuse a graph that overlaps the last call's. Return whether there was one to compare."""
        # The check holds a second graph, which chunks are there to avoid.
        if isinstance(self._closure, Chunked):
            return False
        earlier, computed = self._computed, computed_nodes(pieces, self.parameters.tensors)
        if earlier is not None and not computed.isdisjoint(earlier):
            raise ValueError(STALE)
        self._computed = computed if earlier is None else None
        return earlier is not None

    def evaluate(self, x: _Place) -> Evaluation:
        evaluation = self._evaluate(x)
        self._sizes = self._sizes or evaluation.layout.sizes
        if evaluation.layout.sizes != self._sizes:
            raise ValueError(
                f"the number of pieces changed inside one step, from {self._sizes} to "
                f"{evaluation.layout.sizes}. Fetch the batch outside the closure, and do not "
                "select pieces by their values."
            )
        return evaluation

    def preview(self, x: _Place, evaluation: Evaluation) -> Evaluation | None:
        """Return the pieces at `x` as the next step will find them, if buffers make them differ.

        Spectral norm's do. BatchNorm's do not, so it is asked only until that is known.
        """
        cache = self._cache
        asked = cache.buffers_matter is not False and self._replay.only_buffers_changed
        if not (asked if self._ranks is None else self._ranks.any(asked)):
            return None
        with self._replay.advanced():
            later = self._evaluate(x)
            same = np.array_equal(later.values, evaluation.values)
            if cache.buffers_matter is None:
                roundoff = max(self.parameters.roundoff, torch.finfo(later.dtype).eps)
                if same or not later.matches(evaluation.values, roundoff):
                    cache.buffers_matter = not same
                elif not np.array_equal(self._evaluate(x).values, later.values):
                    # The same call differs from itself, as where a GPU sums in a varying order.
                    cache.buffers_matter, same = False, True
        return None if same else later

    def _evaluate(self, x: _Place) -> Evaluation:
        found: Any = self._closure
        if not isinstance(found, Chunked):
            found = self._call(x, partial(self._called, x))
            if isinstance(found, Chunked):
                self._unwrap(found)
        if isinstance(found, Chunked):
            sweep = partial(self._sweep, found, x)
            merge = self._reader.calls.across_ranks
            found = evaluate_chunks(found, sweep, merge, self._rounding(x))
        evaluation = found if self._ranks is None else self._gathered(found, self._ranks)
        self._reader.calls.forget()
        if not evaluation.piece_count:
            raise NoPieces(partly=len(evaluation.values) > 0)
        if self._offsets is not None:
            evaluation.add(self._offsets)
        return evaluation

    def _result_of_closure(self) -> Any:
        return keys_as_groups(self._closure())

    def _called(self, x: _Place) -> Evaluation | Chunked:
        if isinstance(result := self._result_of_closure(), Chunked):
            return result
        return self._wrap(result, x, partial(self._recompute, x))

    def _unwrap(self, chunked: Chunked) -> None:
        """Start again on chunks that a trainer had hidden in a closure of its own."""
        self._replay.finish(succeeded=True)
        self._closure, self._function, self._recorded = chunked, chunked.fn, False
        self._replay = Replay(self.parameters, self._cache.modules)

    def _recompute(self, x: _Place) -> Tensor:
        pieces = self._call(
            x, lambda: flatten_result(self._exposed(self._result_of_closure())[0])[0]
        )
        self._reader.calls.forget()
        return pieces

    def _sweep(
        self, chunked: Chunked, x: _Place, visit: Callable[[Evaluation, Grouping], None]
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

    def _call(self, x: _Place, work: Callable[[], _Result]) -> _Result:
        """Run `work`, which calls the closure, at `x` and in the user's settings."""
        self._load(x)
        self.counts.closure_calls += 1
        self._reader.note_grads()
        self._as_the_user_set(True)
        try:
            # Trials keep their graph too: without one, some modules run other kernels, compiled
            # ones compile again, and a closure that uses autograd itself fails.
            with torch.set_grad_enabled(True), self._reader.calls.listening():
                if self._recorded:
                    self._replay.rewind()
                    return work()
                self._recorded = True
                return self._replay.record(self._function, work)
        finally:
            self._as_the_user_set(False)


def materialise(tensors: Sequence[Tensor], closure: Callable[[], Any]) -> None:
    """Run the closure once if any parameter is a lazy module's, which has no shape until then."""
    if not any(map(is_lazy, tensors)):
        return
    with torch.enable_grad():
        result = closure()
        if isinstance(result, Chunked):
            for chunk in result.chunks:
                result.fn(chunk)
                break
    if any(map(is_lazy, tensors)):
        raise ValueError(
            "a lazy module's parameters have no shape yet, because the closure did not run it. "
            "Run it once before the first step, or leave it out of the optimizer."
        )
