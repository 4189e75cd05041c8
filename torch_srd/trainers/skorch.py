"""skorch's estimators, with SRDescent as their optimizer."""

from __future__ import annotations

import copy
import inspect
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

try:
    from skorch import NeuralNetClassifier, NeuralNetRegressor
    from skorch.callbacks import Callback
    from skorch.dataset import unpack_data
except ImportError as error:
    raise ImportError('these estimators need skorch: pip install "torch_srd[skorch]"') from error

from ..held_out.evaluation import Collector
from ..held_out.tuner import ManagedTuner
from ..objectives.base import Objective
from ..objectives.extremes import Max
from ..optimizer import Control, SRDescent
from ..pieces.groups import group_means
from ..pieces.layout import flatten_result
from ..pieces.wrappers import Weighted
from .metric import sample_errors

__all__ = ["SRDClassifier", "SRDMixin", "SRDRegressor", "TunerCallback"]
_GROUPS, _DEFAULT = "groups", Max()
#: The optimizer's arguments that are not those of a parameter group.
_SETTINGS = set(inspect.signature(SRDescent).parameters) - {
    "params",
    "lr",
    "weight_decay",
    "bounds",
}


class SRDMixin:
    """Makes any `skorch.NeuralNet` minimise `objective`, whose default is `Max()`.

    The pieces are the samples' losses. If X is a dict with a "groups" entry of integer or boolean
    labels, they are the groups' means, and the module does not see that entry. `valid_loss` is the
    objective over the whole validation set. `optimizer__` arguments go to `SRDescent`.
    """

    criterion_: Any
    module_: Any
    optimizer_: SRDescent
    #: Set while an epoch validates.
    _collector: Collector | None = None

    def __init__(
        self, module: Any, *arguments: Any, objective: Objective | None = None, **others: Any
    ) -> None:
        others = {"optimizer": SRDescent, "lr": 1.0, **others}
        super().__init__(module, *arguments, **others)  # type: ignore[call-arg]
        self.objective = objective

    def get_params_for_optimizer(self, prefix: str, named_parameters: Any) -> Any:
        arguments, options = super().get_params_for_optimizer(prefix, named_parameters)  # type: ignore[misc]
        return arguments, {"objective": self.objective, **options}

    def initialize_criterion(self) -> Any:
        """Ask for a loss for each sample, unless the user has said otherwise."""
        given, options = self.criterion, self.get_params_for("criterion")  # type: ignore[attr-defined]
        if isinstance(given, type) and "reduction" in inspect.signature(given).parameters:
            self.criterion_ = given(**{"reduction": "none", **options})
            return self
        super().initialize_criterion()  # type: ignore[misc]
        if "reduction" not in options and getattr(self.criterion_, "reduction", "none") != "none":
            self.criterion_ = copy.copy(self.criterion_)
            self.criterion_.reduction = "none"
        return self

    def set_params(self, **params: Any) -> Any:
        """skorch would put every `optimizer__` argument into the parameter groups."""
        own = {
            name: params.pop(name)
            for name in list(params)
            if hasattr(self, "optimizer_") and name.removeprefix("optimizer__") in _SETTINGS
            if name.startswith("optimizer__")
        }
        if own:
            named = self.get_all_learnable_params()  # type: ignore[attr-defined]
            arguments, options = self.get_params_for_optimizer("optimizer", named)
            options |= {name.removeprefix("optimizer__"): value for name, value in own.items()}
            Control(self.optimizer_).take_settings_of(SRDescent(*arguments, **options))
            vars(self).update(own)
        return super().set_params(**params)  # type: ignore[misc]

    def get_dataset(self, X: Any, y: Any = None) -> Any:
        groups = X.get(_GROUPS) if isinstance(X, Mapping) else None
        # The DataLoader of PyTorch 2.6 cannot batch the booleans of a recent NumPy.
        if isinstance(groups, np.ndarray) and groups.dtype == bool:
            X = {**X, _GROUPS: torch.tensor(groups.copy())}
        return super().get_dataset(X, y)  # type: ignore[misc]

    def infer(self, x: Any, **fit_params: Any) -> Any:
        if isinstance(x, Mapping):
            grouped, x = _GROUPS in x, {k: v for k, v in x.items() if k != _GROUPS}
            if len(x) == 1 and (grouped or not _takes(self.module_.forward, *x)):
                (x,) = x.values()
        return super().infer(x, **fit_params)  # type: ignore[misc]

    def get_loss(self, y_pred: Any, y_true: Any, X: Any = None, training: bool = False) -> Tensor:
        run = lambda: self._pieces(y_pred, y_true, X, training)
        pieces = run() if self._collector is None else self._collector.add(run)
        if not len(flatten_result(pieces)[0]):
            return torch.zeros(())
        return self._objective(pieces)

    def run_single_epoch(
        self, iterator: Any, training: bool, prefix: str, *rest: Any, **others: Any
    ) -> None:
        self._collector = collector = None if training else Collector()
        try:
            super().run_single_epoch(iterator, training, prefix, *rest, **others)  # type: ignore[misc]
        finally:
            del self._collector
        if collector:
            # skorch averages the batches' entries, so each of them gets the whole set's value.
            value, key = collector.report(self._objective).value, f"{prefix}_loss"
            for batch in self.history[-1]["batches"]:  # type: ignore[attr-defined]
                batch.update({key: value} if key in batch else {})

    def train_step(self, batch: Any, **fit_params: Any) -> dict[str, Any]:
        x, y = unpack_data(batch)
        predictions: list[Any] = []
        for name in (
            *getattr(self, "_modules", ["module"]),
            *getattr(self, "_criteria", ["criterion"]),
        ):
            if isinstance(module := getattr(self, f"{name}_"), torch.nn.Module):
                module.train()
        if self.optimizer_.info is None and type(self).get_loss is not SRDMixin.get_loss:
            warnings.warn(
                "training uses each sample's loss, and so does not call this class's get_loss. Put "
                "a penalty into the criterion, or use optimizer__weight_decay.",
                stacklevel=2,
            )

        def closure() -> Any:
            predicted = self.infer(x, **fit_params)
            if not predictions:
                predictions.append(
                    predicted.detach() if isinstance(predicted, Tensor) else predicted
                )
            return self._pieces(predicted, y, x, training=True)

        # `set_params` changes the attribute without making a new optimizer.
        self.optimizer_.objective = self._objective
        return {"loss": self.optimizer_.step(closure), "y_pred": predictions[0]}

    @property
    def _objective(self) -> Objective:
        return self.objective or getattr(self, "optimizer__objective", None) or _DEFAULT

    def _pieces(self, predicted: Any, y: Any, x: Any, training: bool) -> Any:
        losses = super().get_loss(predicted, y, X=x, training=training)  # type: ignore[misc]
        if not losses.ndim:
            raise ValueError(
                'the criterion must return a loss for each sample: set reduction="none".'
            )
        return self._grouped(losses, y, x)

    def _metric_pieces(self, metric: Callable[[Any, Any], Any], x: Any, y: Any) -> Any:
        predicted = self.infer(x)
        if not isinstance(y, Tensor):
            return self._grouped(sample_errors(metric, predicted, y), y, x)
        y = y.to(self.device)  # type: ignore[attr-defined]
        errors = sample_errors(metric, predicted, y)
        shapes = [each.shape for each in (y, predicted) if isinstance(each, Tensor)]
        if len(errors) != len(y) or (
            errors.shape == (len(y), len(y)) and errors.shape not in shapes
        ):
            raise ValueError(
                f"metric must return one error for each of the {len(y)} samples, got shape "
                f"{tuple(errors.shape)}. Check that the predictions and the targets have one shape."
            )
        if self._ignored is not None and errors.shape == y.shape:
            errors = errors.to(y.device).masked_fill(y == self._ignored, 0.0)
        return self._grouped(errors, y, x)

    @property
    def _ignored(self) -> int | None:
        return getattr(self.criterion_, "ignore_index", None)

    def _grouped(self, losses: Tensor, y: Any, x: Any) -> Any:
        losses, kept = _by_sample(losses, y, self._ignored)
        if isinstance(x, Mapping) and _GROUPS in x:
            return group_means(losses, _labels(x[_GROUPS]), kept)
        return losses if kept is None else Weighted(losses, kept)


def _takes(function: Any, name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _by_sample(losses: Tensor, y: Any, ignored: int | None) -> tuple[Tensor, Tensor | None]:
    """Return each sample's mean over its targets, and which samples have any if not all do."""
    rows = losses.reshape(len(losses), -1)
    if ignored is None or not isinstance(y, Tensor) or y.shape != losses.shape:
        return rows.mean(dim=1), None
    counts = (y != ignored).reshape(rows.shape).sum(dim=1).to(rows.device)
    return rows.sum(dim=1) / counts.clamp(min=1), None if counts.all() else counts > 0


def _labels(groups: Any) -> Any:
    """A table's column arrives as a matrix of one column, and often as floats."""
    if not isinstance(groups, Tensor) or groups[0].numel() > 1:
        return groups
    whole = groups.is_floating_point() and torch.equal(groups, groups.round())
    return (groups.long() if whole else groups).flatten()


class TunerCallback(Callback):
    """Runs a `ValidationTuner` on the net's validation split, after each epoch.

    Training stops when the tuner is done, and ends with its best model. `max_epochs` is only a
    limit. Each epoch's decay is recorded as `weight_decay`, and `partial_fit` goes on tuning.

    Args:
        metric: takes the module's output and the targets, as a criterion does, and returns each
            sample's error, lower being better. It is grouped as the losses are, and the groups'
            offsets and the best model follow it.
    """

    #: For pickles that have none.
    metric: Callable[[Any, Any], Any] | None = None

    def __init__(self, metric: Callable[[Any, Any], Any] | None = None) -> None:
        self.metric = metric

    def initialize(self) -> TunerCallback:
        self._tuner: ManagedTuner | None = None
        self._saved: dict[str, Any] | None = None
        return self

    def on_epoch_begin(
        self, net: Any, dataset_valid: Any = None, dataset_train: Any = None, **_: Any
    ) -> None:
        if self._tuner is not None:
            return
        if dataset_valid is None or not isinstance(net, SRDMixin):
            raise ValueError("TunerCallback needs an SRDMixin with a train_split.")

        def pieces(batch: Any) -> Any:
            x, y = unpack_data(batch)
            return net._pieces(net.infer(x), y, x, training=False)

        batches = partial(net.get_iterator, training=False)  # type: ignore[attr-defined]
        errors = train = None
        if (metric := self.metric) is not None:
            errors = lambda batch: net._metric_pieces(metric, *unpack_data(batch))
            train = batches(dataset_train)
        net.optimizer_.objective = net._objective
        self._tuner = ManagedTuner(
            net.optimizer_, net.module_, pieces, batches(dataset_valid), errors, train
        )
        self._epochs_left: int = net.max_epochs  # type: ignore[attr-defined]
        if self._saved is not None:
            self._tuner.load_state_dict(self._saved)

    def on_epoch_end(self, net: Any, **_: Any) -> None:
        assert self._tuner is not None
        self._epochs_left -= 1
        self._tuner.leave_room_to_steer(self._epochs_left)
        self._tuner.step()
        net.history.record("weight_decay", self._tuner.history[-1]["weight_decay"])
        if self._tuner.done:
            # This is how a callback stops skorch.
            raise KeyboardInterrupt

    def on_train_end(self, net: Any, **_: Any) -> None:
        if self._tuner is not None:
            self._tuner.finish()
            self._saved, self._tuner = self._tuner.state_dict(), None

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if (tuner := state.get("_tuner")) is not None:
            state.update(_tuner=None, _saved=tuner.state_dict())
        return state


class SRDClassifier(SRDMixin, NeuralNetClassifier):
    """`NeuralNetClassifier` with an `objective`. See `SRDMixin`."""


class SRDRegressor(SRDMixin, NeuralNetRegressor):
    """`NeuralNetRegressor` with an `objective`. See `SRDMixin`."""
