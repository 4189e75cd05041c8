"""The minibatch weights of `SRDescent`, as a loss for any other optimizer."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from .autodiff.evaluation import Evaluation
from .checkpoint import FORMAT_VERSION, check_version
from .checkpoint.packing import from_byte_tensor, pack, to_byte_tensor, unpack
from .closure.ranks import GatheredEvaluation, Ranks
from .closure.results import GroupCalls
from .methods.minibatch.weights import WeightState, batch_weights
from .methods.outcome import GroupReport
from .objectives.base import Objective, check_objective
from .objectives.extremes import Max
from .objectives.terms.composite import Binder
from .pieces.groups import Groups, group_means, keys_as_groups
from .pieces.layout import flatten_result
from .pieces.wrappers import Constrained, Weighted
from .tensors import host_by_default, to_array, to_tensor


class RobustLoss(nn.Module):
    """A scalar whose gradient lowers `objective` over many batches. The default is `Max()`.

    In training mode, each call moves the groups' weights, which need no tuning and are part of
    `state_dict`. Under `torch.distributed` it covers all ranks, so each must call it, and their
    gradients must be averaged, as DDP and FSDP do. In evaluation mode it is the plain objective of
    the losses given, and changes nothing.
    """

    def __init__(self, objective: Objective | None = None) -> None:
        super().__init__()
        self.objective = Max() if objective is None else check_objective(objective)
        self._state = WeightState()
        self._report: GroupReport | None = None
        self._binder = Binder()

    @property
    def group_losses(self) -> dict[int | str, float]:
        """The running loss of every group seen, by label."""
        return self._report.by_label(self._report.losses) if self._report else {}

    @property
    def group_weights(self) -> dict[int | str, float]:
        """The same groups' weights in the objective."""
        return self._report.by_label(self._report.weights) if self._report else {}

    def forward(
        self,
        losses: Tensor | Sequence[Tensor] | Mapping[Any, Tensor],
        groups: Groups | None = None,
        weights: Tensor | ArrayLike | None = None,
    ) -> Tensor:
        """Return the batch's objective.

        Args:
            losses: one for each sample, or anything else that a closure may return as pieces.
            groups: the samples' labels, as for `group_means`. Without them the pieces are `losses`.
            weights: sample weights or a mask, as for `group_means` and `Weighted`.
        """
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._forward)(losses, groups, weights)
        return self._forward(losses, groups, weights)

    def _forward(self, losses: Any, groups: Any, weights: Any) -> Tensor:
        if isinstance(losses, Constrained):
            raise TypeError("RobustLoss takes no constraints. Use SRDescent for those.")
        if not self.training:
            return self.objective(_pieces(losses, groups, weights))
        ranks = Ranks.of(True, flatten_result(losses)[0].device)
        with ranks or nullcontext(), host_by_default():
            calls = GroupCalls(ranks)
            with calls.listening():
                result = keys_as_groups(_pieces(losses, groups, weights))
            flat, layout = flatten_result(result)
            identity = calls.identify(result, flat, layout)
            evaluation = Evaluation(to_array(flat).copy(), layout, flat.dtype, identity)
            return self._weighed(
                flat,
                evaluation
                if ranks is None
                else GatheredEvaluation(evaluation, ranks, calls.merged_means),
                ranks,
            )

    def _weighed(self, flat: Tensor, evaluation: Evaluation, ranks: Ranks | None) -> Tensor:
        values = evaluation.values
        # An overflow is for `GradScaler` to find and skip. Neither it nor an empty batch counts.
        if not (len(values) and np.isfinite(values).all()):
            return flat.sum() * (math.nan if len(values) else 0.0)
        objective = self._binder.bind(self.objective, evaluation.layout, decay=False)
        objective.check(values)
        batch = batch_weights(evaluation, objective, self._state)
        self._state, self._report, weights = batch.state, batch.groups, batch.weights
        if isinstance(evaluation, GatheredEvaluation) and ranks is not None:
            weights = ranks.size * evaluation.local_weights(weights)
        flat = flat.to(torch.promote_types(flat.dtype, torch.float32))
        return (to_tensor(weights, flat) * (flat - flat.detach())).sum() + objective.value(values)

    def extra_repr(self) -> str:
        return repr(self.objective)

    def get_extra_state(self) -> Tensor:
        """One tensor of bytes, since safetensors stores nothing but tensors."""
        return to_byte_tensor(self._packed())

    def set_extra_state(self, state: Any) -> None:
        # A pickle, or a state_dict in format 3, holds the containers themselves.
        state = from_byte_tensor(state) if isinstance(state, Tensor) else state
        check_version(state)
        self._state, self._report = unpack(state["state"], torch.device("cpu"))

    def _packed(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "state": pack((self._state, self._report))}

    def __getstate__(self) -> dict[str, Any]:
        kept = {k: v for k, v in vars(self).items() if k not in ("_state", "_report", "_binder")}
        return {**kept, "srd": self._packed()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: value for name, value in state.items() if name != "srd"})
        self.set_extra_state(state["srd"])
        self._binder = Binder()


def _pieces(losses: Any, groups: Any, weights: Any) -> Any:
    if groups is not None:
        return group_means(losses, groups, weights)
    return losses if weights is None else Weighted(losses, weights)
