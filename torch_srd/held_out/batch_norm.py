"""BatchNorm's statistics for the averaged model.

Training measures them at other points than the average, and long steps leave those far from it.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Any

from torch import Tensor, nn

from .evaluation import collect
from .snapshots import evaluating

_LAYERS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
_BATCHES = 20  # As many as a momentum of 0.1 averages over.


def measure_statistics(
    model: nn.Module, fn: Callable[[Any], Any], batches: Iterable[Any], distributed: Any
) -> bool:
    """Measure them again in each layer that is in training mode. Return whether there is one."""
    layers = [
        each
        for each in model.modules()
        if isinstance(each, _LAYERS) and each.training and each.track_running_stats
    ]
    if not layers:
        return False
    rows = dict.fromkeys(layers, 0)

    def weigh_by_rows(layer: Any, inputs: tuple[Tensor, ...]) -> None:
        rows[layer] += len(inputs[0])
        layer.momentum = len(inputs[0]) / (rows[layer] or 1)

    # Without dropout, as when the model is used.
    with evaluating(model), ExitStack() as undo:
        for layer in layers:
            undo.callback(setattr, layer, "momentum", layer.momentum)
            undo.callback(setattr, layer, "num_batches_tracked", layer.num_batches_tracked)
            undo.enter_context(layer.register_forward_pre_hook(weigh_by_rows))
            layer.training, layer.num_batches_tracked = True, None
        collect(fn, _some(batches), distributed)
    return True


def _some(batches: Iterable[Any]) -> Iterable[Any]:
    if isinstance(batches, Sequence):
        return batches[:: -(-len(batches) // _BATCHES)]
    return itertools.islice(batches, _BATCHES)
