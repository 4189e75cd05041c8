"""The closure for the length of a step: at any flat vector, or on a minibatch at the parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import torch_internals as internals
from ..autodiff.autograd import GraphEvaluation
from ..autodiff.evaluation import Evaluation
from ..autodiff.given import GivenEvaluation
from ..autodiff.parameters import FlatParameters, Rounding
from ..autodiff.passes import Passes
from ..pieces.layout import Exposed, flatten_result, with_limits_exposed
from ..pieces.offsets import Offsets
from ..pieces.wrappers import WithJacobian
from .box import Box
from .calls import ClosureCache, ClosureCalls
from .chunks import Chunked
from .ranks import GatheredEvaluation, Ranks


class ClosureRunner(ClosureCalls[Tensor]):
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
        offsets: Offsets | None = None,
    ) -> None:
        super().__init__(closure, parameters, cache, ranks, offsets)
        self._fixed, self.known_matrices = fixed, cache.matrices
        #: The first trial's error, and whether any trial could be evaluated.
        self._refusal: Exception | None = None
        self._has_tried = False
        self.start = self._original = self._result = parameters.read()
        self.box = box
        if box is not None and not torch.equal(inside := box.clip(self.start), self.start):
            self.start = self._result = inside

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self.parameters.write(self._result if error is None else self._original)
        super().__exit__(kind, error, trace)

    def begin(self, last: Tensor | None = None) -> Evaluation:
        """Evaluate at the current parameters. If they equal `last`, no second copy is kept."""
        cache, start = self._cache, self.start
        alike = last is not None and (last.shape, last.dtype, last.device) == (
            start.shape,
            start.dtype,
            start.device,
        )
        if last is not None and alike and start is self._original and torch.equal(last, start):
            self.start = self._original = self._result = self.parameters.assume(last)
        del start
        if self._ranks is not None and not cache.ranks_agree:
            self.start = self._ranks.first(self.start)
        kept, cache.kept = cache.kept, None
        if (
            kept
            and kept[0] == self._identity()
            and self.start is self._original
            and (kept[1] is self.start or torch.equal(kept[1], self.start))
        ):
            self.start = self._original = self.parameters.assume(kept[1])
            evaluation, self._recorded = kept[2], True
            for traits in cache.traits.values():
                traits.backward = self._backend.backward
        else:
            evaluation = self._evaluate(self.start)
        self._sizes = evaluation.layout.sizes
        self._like = Evaluation(evaluation.values, evaluation.layout, evaluation.dtype)
        return evaluation

    def evaluate(self, x: Tensor) -> Evaluation:
        """A trial point is ours, so an error that is due to it only shortens the step."""
        try:
            evaluation = super().evaluate(x)
        except Exception as error:
            # The other ranks would be left waiting in this call.
            if self._ranks is not None or not _is_outside_domain(error):
                raise
            self._refusal = self._refusal or error
            return _OutsideDomain(self._like, x)
        self._has_tried = self._has_tried or not torch.equal(x, self.start)
        return evaluation

    def forget_checks(self) -> None:
        """Have the layers' gradients checked against ordinary autograd at their next use."""
        for traits in self._cache.traits.values():
            traits.plans.clear()

    def settle(self, x: Tensor, evaluation: Evaluation | None) -> None:
        """End the step at `x`. Its evaluation, if given, may serve as the next step's start."""
        if self._refusal is not None and not self._has_tried:
            raise self._refusal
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
        return (
            self._closure,
            self.parameters,
            self._offsets and self._offsets.checksum,
            [internals.version(t) for t in self.parameters.tensors],
        )

    def _load(self, x: Tensor) -> None:
        self.parameters.write(x)

    def _rounding(self, x: Tensor) -> Rounding:
        return self.parameters.rounding(x)

    def _exposed(self, result: Any) -> tuple[Any, tuple[Exposed, ...]]:
        # Chunks and ranks join their constraints as plain rows.
        whole = self._ranks is None and not isinstance(self._closure, Chunked)
        return with_limits_exposed(result) if whole else (result, ())

    def _wrap(self, result: Any, x: Tensor, recompute: Callable[[], Tensor]) -> Evaluation:
        if isinstance(result, WithJacobian):
            return GivenEvaluation(
                *flatten_result(result.pieces), x, self.parameters, result.jacobian
            )
        exposed, limits = self._exposed(result)
        flat, layout, traits = self._reader.read(exposed, self._function, x is self.start)
        identity = self._reader.calls.identify(result, flat, layout)
        layout = replace(layout, limits=limits) if limits else layout
        if not traits.fresh:
            traits.fresh = self._check_fresh(flat)
        passes = Passes(flat, x, self.parameters, traits, self.counts, recompute)
        if self.parameters.are_few:
            return GraphEvaluation(passes, layout, identity, reads_layers=self._ranks is None)
        samples = self._reader.calls.shared_samples(layout)
        return GraphEvaluation(passes, layout, identity, reads_layers=True, samples=samples)


class BatchRunner(ClosureCalls[None]):
    """Evaluates a closure at whatever the parameters hold, for a minibatch step.

    No flat vector is made. The caller moves the parameters, and puts them back.
    """

    #: Set it to have the next two calls show that the model is run inside the closure.
    checks_freshness = False

    def __call__(self) -> Evaluation:
        # Autocast would go on serving its casts of the old values.
        torch.clear_autocast_cache()
        return self.evaluate(None)

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        torch.clear_autocast_cache()
        super().__exit__(kind, error, trace)

    def _gathered(self, local: Evaluation, ranks: Ranks) -> Evaluation:
        ranks.has_news = True
        return GatheredEvaluation(local, ranks, self._reader.calls.merged_means)

    def _wrap(self, result: Any, x: None, recompute: Callable[[], Tensor]) -> Evaluation:
        parameters = self.parameters
        if isinstance(result, WithJacobian):
            flat, layout = flatten_result(result.pieces)
            return GivenEvaluation(flat, layout, parameters.read(), parameters, result.jacobian)
        first = not self._sizes
        flat, layout, traits = self._reader.read(result, self._function, first)
        identity = self._reader.calls.identify(result, flat, layout)
        if self.checks_freshness:
            chunked = isinstance(self._closure, Chunked)
            self.checks_freshness = not (chunked or self._check_fresh(flat))
        passes = Passes(flat, None, parameters, traits, self.counts, recompute)
        return GraphEvaluation(passes, layout, identity, reads_layers=False)


def _is_outside_domain(error: Exception) -> bool:
    """Whether the error says only that a trial point is outside the closure's domain."""
    kinds = torch.linalg.LinAlgError, np.linalg.LinAlgError, FloatingPointError
    return isinstance(error, kinds) or internals.says_outside_domain(error)


class _OutsideDomain(Evaluation):
    """Stands for such a trial, as if its pieces had been NaN."""

    def __init__(self, like: Evaluation, x: Tensor) -> None:
        super().__init__(np.full(len(like.values), np.nan), like.layout, like.dtype, like.identity)
        self._x = x

    def gradients(self, weights: np.ndarray) -> Tensor:
        return self._x.new_full((len(weights), len(self._x)), torch.nan)
