"""The closure at whatever the parameters hold, for the length of a minibatch step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..autodiff.autograd import GraphEvaluation
from ..autodiff.evaluation import Evaluation
from ..autodiff.given import GivenEvaluation
from ..autodiff.passes import Passes
from ..pieces.layout import flatten_result
from ..pieces.wrappers import WithJacobian
from .calls import ClosureCalls
from .chunks import Chunked


class BatchRunner(ClosureCalls[None]):
    """No flat vector is made. The caller moves the parameters, and puts them back."""

    #: Set it to have the next two calls show that the model is run inside the closure.
    checks_freshness = False

    def __call__(self) -> Evaluation:
        # Autocast would go on serving its casts of the old values.
        torch.clear_autocast_cache()
        return self.evaluate(None)

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        torch.clear_autocast_cache()
        super().__exit__(kind, error, trace)

    def _wrap(self, result: Any, x: None, recompute: Callable[[], Tensor]) -> Evaluation:
        parameters = self.parameters
        if isinstance(result, WithJacobian):
            flat, layout = flatten_result(result.pieces)
            return GivenEvaluation(flat, layout, parameters.read(), parameters, result.jacobian)
        first = not self._sizes
        flat, layout, identity, traits = self._reader.read(result, self._function, first)
        if self.checks_freshness:
            chunked = isinstance(self._closure, Chunked)
            self.checks_freshness = not (chunked or self._check_fresh(flat))
        passes = Passes(flat, None, parameters, traits, self.counts, recompute)
        return GraphEvaluation(passes, layout, identity, reads_layers=False)
