"""Copies of what training changes in a model, kept off the device, where memory is scarce."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..autodiff.shards import is_sharded

Snapshot = dict[str, Any]


def snapshot(model: nn.Module, optimized: Iterable[Tensor], parameters: bool = True) -> Snapshot:
    """A frozen parameter is left out, unless the optimizer holds it and so may train it later."""
    held = set(map(id, optimized))
    is_wanted = lambda parameter: parameters and (parameter.requires_grad or id(parameter) in held)
    return {
        name: _copy(entry)
        for name, entry in model.state_dict(keep_vars=True).items()
        if not isinstance(entry, nn.Parameter) or is_wanted(entry)
    }


def load(model: nn.Module, saved: Snapshot) -> None:
    model.load_state_dict(saved, strict=False)


@contextmanager
def loaded(model: nn.Module, saved: Snapshot, live: Snapshot) -> Iterator[None]:
    """Within this the model holds `saved`. `live` is what it holds before and after."""
    try:
        if saved is not live:
            load(model, saved)
        yield
    finally:
        if saved is not live:
            load(model, live)


def set_modes(modes: list[tuple[nn.Module, bool]]) -> None:
    for module, mode in modes:
        module.training = mode


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Within this the model is in evaluation mode. Each module then gets its own mode back."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        model.eval()
        yield
    finally:
        set_modes(modes)


def halfway(old: Snapshot, new: Snapshot) -> Snapshot:
    """Counters and the like are taken from `new`."""
    mixes = lambda name, entry: (
        name in old and isinstance(entry, Tensor) and entry.is_floating_point()
    )
    return {
        name: torch.add(old[name], e).div_(2) if mixes(name, e) else e for name, e in new.items()
    }


def check_fit(model: nn.Module, saved: Snapshot) -> None:
    own = model.state_dict()
    for name, entry in saved.items():
        shapes = {getattr(each, "shape", None) for each in (entry, own.get(name))}
        # A module's extra state may take any form.
        if name not in own or (len(shapes) > 1 and not name.endswith("_extra_state")):
            raise ValueError(f"this state_dict is for another model: {name} does not fit.")


def _copy(entry: Any) -> Any:
    if not isinstance(entry, Tensor):
        return copy.deepcopy(entry)
    return entry.detach().clone() if is_sharded(entry) else entry.detach().to("cpu", copy=True)
