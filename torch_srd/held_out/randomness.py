"""The state of every generator that a run may draw from."""

from __future__ import annotations

import random
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import nn


class Generators:
    def __init__(self, model: nn.Module, loaders: Iterable[Any]) -> None:
        self.of_loaders = [each for loader in loaders for each in _generators_of(loader)]
        self._devices = sorted({p.device for p in model.parameters() if not p.is_cpu}, key=str)

    def state(self) -> dict[str, Any]:
        devices = {str(d): torch.get_device_module(d).get_rng_state(d) for d in self._devices}
        return {
            "torch": torch.get_rng_state(),
            "python": random.getstate(),
            "numpy": _plain(np.random.get_state(legacy=False)),
            "loaders": [generator.get_state() for generator in self.of_loaders],
            "devices": devices,
        }

    def restore(self, state: dict[str, Any]) -> None:
        torch.set_rng_state(state["torch"])
        random.setstate(state["python"])
        np.random.set_state(state["numpy"])
        for generator, saved in zip(self.of_loaders, state["loaders"]):
            generator.set_state(saved)
        for device in self._devices:
            if str(device) in state["devices"]:
                torch.get_device_module(device).set_rng_state(state["devices"][str(device)], device)


def _generators_of(loader: Any) -> list[torch.Generator]:
    """A `DataLoader` may shuffle by a generator of its own, or by one of its sampler's."""
    samplers = getattr(loader, "sampler", None), getattr(loader, "batch_sampler", None)
    owners = loader, *samplers, *(getattr(sampler, "sampler", None) for sampler in samplers)
    found = (getattr(owner, "generator", None) for owner in owners)
    return [generator for generator in found if isinstance(generator, torch.Generator)]


def _plain(state: Any) -> Any:
    """Arrays become lists, which load under `weights_only=True`."""
    if isinstance(state, dict):
        return {name: _plain(entry) for name, entry in state.items()}
    return state.tolist() if isinstance(state, np.ndarray) else state
