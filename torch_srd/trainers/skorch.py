"""skorch's estimators, with SRDescent as their optimizer."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

try:
    from skorch import NeuralNetClassifier, NeuralNetRegressor
    from skorch.dataset import unpack_data
except ImportError as error:
    raise ImportError('these estimators need skorch: pip install "torch_srd[skorch]"') from error

from ..objectives.base import Objective
from ..objectives.extremes import Max
from ..optimizer import SRDescent
from ..pieces.groups import group_means

__all__ = ["SRDClassifier", "SRDMixin", "SRDRegressor"]
_GROUPS = "groups"


class SRDMixin:
    """Makes any `skorch.NeuralNet` minimise `objective`, whose default is `Max()`.

    The pieces are the samples' losses. If X is a dict with a "groups" entry of integer labels, they
    are the groups' means, and the module does not see that entry. The recorded losses are the
    objective's values. `optimizer__` arguments go to `SRDescent`.
    """

    criterion_: Any
    optimizer_: SRDescent

    def __init__(
        self, module: Any, *arguments: Any, objective: Objective | None = None, **others: Any
    ) -> None:
        others = {"optimizer": SRDescent, "lr": 1.0, "criterion__reduction": "none", **others}
        super().__init__(module, *arguments, **others)  # type: ignore[call-arg]
        self.objective = objective

    def get_params_for_optimizer(self, prefix: str, named_parameters: Any) -> Any:
        arguments, options = super().get_params_for_optimizer(prefix, named_parameters)  # type: ignore[misc]
        return arguments, {"objective": self.objective, **options}

    def infer(self, x: Any, **fit_params: Any) -> Any:
        if isinstance(x, Mapping) and _GROUPS in x:
            x = {name: value for name, value in x.items() if name != _GROUPS}
            x = next(iter(x.values())) if len(x) == 1 else x
        return super().infer(x, **fit_params)  # type: ignore[misc]

    def get_loss(self, y_pred: Any, y_true: Any, X: Any = None, training: bool = False) -> Tensor:
        return (self.objective or Max())(self._pieces(y_pred, y_true, X, training))

    def train_step(self, batch: Any, **fit_params: Any) -> dict[str, Any]:
        x, y = unpack_data(batch)
        predictions: list[Any] = []
        self.module_.train()  # type: ignore[attr-defined]

        def closure() -> Tensor:
            predicted = self.infer(x, **fit_params)
            if not predictions:
                predictions.append(
                    predicted.detach() if isinstance(predicted, Tensor) else predicted
                )
            return self._pieces(predicted, y, x, training=True)

        # `set_params` changes the attribute without making a new optimizer.
        self.optimizer_.objective = self.objective or self.optimizer_.objective
        return {"loss": self.optimizer_.step(closure), "y_pred": predictions[0]}

    def _pieces(self, predicted: Any, y: Any, x: Any, training: bool) -> Tensor:
        losses = super().get_loss(predicted, y, X=x, training=training)  # type: ignore[misc]
        if not losses.ndim:
            raise ValueError(
                'the criterion must return a loss for each sample: set reduction="none".'
            )
        losses = losses.flatten(1).mean(dim=1) if losses.ndim > 1 else losses
        return (
            group_means(losses, x[_GROUPS]) if isinstance(x, Mapping) and _GROUPS in x else losses
        )


class SRDClassifier(SRDMixin, NeuralNetClassifier):
    """`NeuralNetClassifier` with an `objective`. See `SRDMixin`."""


class SRDRegressor(SRDMixin, NeuralNetRegressor):
    """`NeuralNetRegressor` with an `objective`. See `SRDMixin`."""
