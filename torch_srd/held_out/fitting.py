"""Training for held-out data in one call."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch.distributed as dist
from torch import nn

from ..arguments import check_count
from ..closure.chunks import Chunked
from ..monitoring import log_to_tensorboard
from ..objectives.base import Objective
from ..optimizer import SRDescent
from .data import is_one_batch, reusable_batches
from .evaluation import Report
from .snapshots import load, set_modes, snapshot
from .tuner import ManagedTuner, Tuning

_EMPTY = "the training data is empty."


@dataclass(frozen=True)
class FitResult:
    """What `fit` returns.

    Attributes:
        validation: `evaluate`'s report on the chosen checkpoint, from before any refit.
        weight_decay: the decay that it was trained under.
        history: for each epoch, the optimizer's `step`, the `weight_decay`, and the `training` and
            `validation` objective, neither of which holds the decay or the offsets.
    """

    validation: Report
    weight_decay: float
    history: list[dict[str, float]] = field(repr=False)
    _best_epoch: int = field(default=0, repr=False)

    def plot(self) -> Any:
        """Return a Matplotlib figure of training against validation, with the decay below."""
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("plot needs Matplotlib: pip install matplotlib") from error

        figure, (above, below) = plt.subplots(
            2, sharex=True, height_ratios=(3, 1), layout="constrained"
        )
        epochs = range(1, len(self.history) + 1)
        for name in ("training", "validation"):
            above.plot(epochs, [row[name] for row in self.history], label=name)
        above.axvline(self._best_epoch, color="grey", linestyle=":", label="chosen")
        above.set(ylabel="objective")
        above.legend()
        below.semilogy(epochs, [row["weight_decay"] or None for row in self.history], color="C2")
        below.set(xlabel="epoch", ylabel="weight decay")
        return figure


def fit(
    model: nn.Module,
    fn: Callable[[Any], Any],
    train: Any,
    validation: Any,
    objective: Objective | None = None,
    *,
    refit: bool = False,
    max_epochs: int | None = None,
    progress: bool = True,
    writer: Any = None,
    **options: Any,
) -> FitResult:
    """Train for the best objective on held-out data, with a `ValidationTuner`.

    The best checkpoint is left in `model`, in evaluation mode, after Ctrl-C or an error too.

    Args:
        model: all of its parameters that require grad are trained.
        fn: takes a batch and returns its pieces, such as the result of `group_means`.
        train: one whole batch, as a tuple, dict or `Chunked`; or a list or `DataLoader` of
            minibatches.
        validation: the same, for rows that `train` does not hold.
        objective: the default is `Max()`.
        refit: whether to train again from the start, on both sets, with the settings found.
        max_epochs: a limit. On one whole batch, an epoch is one step.
        progress: whether to show a progress bar, and print the groups' table at the end.
        writer: a `SummaryWriter`, for curves in TensorBoard.
        options: passed on to `SRDescent`.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}.")
    batches = [train] if isinstance(train, Chunked) else reusable_batches("train", train)
    held_out = reusable_batches("validation", validation)
    epochs = (
        itertools.count() if max_epochs is None else range(check_count("max_epochs", max_epochs))
    )
    options = {"batches": "full" if is_one_batch(batches) else "mini", **options}
    trainable = [p for p in model.parameters() if p.requires_grad]
    opt = SRDescent(trainable, objective, **options)
    tuner = ManagedTuner(opt, model, fn, held_out)
    start = snapshot(model, trainable) if refit else None
    if writer is not None:
        log_to_tensorboard(opt, writer)
    # A model in training mode may hold layers that the user has frozen in evaluation mode.
    modes = [(module, module.training or not model.training) for module in model.modules()]
    progress = progress and not (dist.is_available() and dist.is_initialized() and dist.get_rank())
    try:
        set_modes(modes)
        with _progress_bar(progress, "fit", max_epochs) as bar:
            for _ in epochs:
                _epoch(opt, fn, batches, bar)
                tuner.step()
                _show(tuner.history[-1], bar, writer)
                if tuner.done:
                    break
    finally:
        tuner.restore()
        model.eval()
    result = FitResult(tuner.validate(), tuner.weight_decay, tuner.history, len(tuner.best_path))
    if start is not None:
        try:
            load(model, start)
            set_modes(modes)
            opt = SRDescent(trainable, objective, **options)
            _repeat(tuner.best_path, opt, fn, batches, held_out, progress)
        except BaseException:
            tuner.restore()
            raise
        finally:
            model.eval()
    if progress:
        print(f"On the validation data, with weight decay {result.weight_decay:.2g}:")
        print(result.validation)
    return result


def _epoch(opt: SRDescent, fn: Callable[[Any], Any], batches: Iterable[Any], bar: Any) -> None:
    count = 0
    for count, batch in enumerate(batches, start=1):
        opt.step(batch if isinstance(batch, Chunked) else lambda batch=batch: fn(batch))  # type: ignore[misc]
        if count > 1:
            bar.set_description(f"batch {count}", refresh=False)
            bar.update(0)
    if not count:
        raise ValueError(_EMPTY)
    bar.update()


def _repeat(
    path: list[Tuning],
    opt: SRDescent,
    fn: Callable[[Any], Any],
    train: Iterable[Any],
    validation: Iterable[Any],
    progress: bool,
) -> None:
    """Train on both sets, for one epoch under each of the tuner's settings."""
    whole = None
    if is_one_batch(train):
        (batch,) = train
        chunks = batch.chunks if isinstance(batch, Chunked) else [batch]
        whole = [Chunked(fn, [*chunks, *validation])]
    with _progress_bar(progress, "refit", len(path)) as bar:
        for tuning in path:
            tuning.apply_to(opt)
            _epoch(opt, fn, whole or itertools.chain(validation, train), bar)


def _progress_bar(shown: bool, name: str, total: int | None) -> Any:
    from tqdm.auto import tqdm

    return tqdm(
        desc=name,
        total=total,
        unit=" epochs",
        miniters=0,
        smoothing=0,
        disable=not shown,
        file=sys.stderr,
    )


def _show(row: dict[str, float], bar: Any, writer: Any) -> None:
    figures = {name: row[name] for name in ("training", "validation", "weight_decay")}
    bar.set_postfix(figures, refresh=False)
    if writer is not None:
        for name, figure in figures.items():
            writer.add_scalar(f"srd_fit/{name}", figure, row["step"])
