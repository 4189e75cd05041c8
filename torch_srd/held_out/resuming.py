"""The file in which `fit` keeps a run, so that the same call can go on from it after a crash."""

from __future__ import annotations

import os
import pickle
import random
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..autodiff.shards import is_sharded
from ..checkpoint import FORMAT_VERSION, check_version

_SAMPLED = 1000  # So many entries of each frozen tensor tell one backbone from another.


class RunFile:
    """`settings` are those that a run must share with the file. Rank 0 writes for all."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        model: nn.Module,
        loaders: Iterable[Any],
        settings: dict[str, Any],
        distributed: Any,
    ) -> None:
        if not isinstance(path, (str, os.PathLike)):
            raise TypeError(f"checkpoint must be a path, got {type(path).__name__}.")
        if any(map(is_sharded, model.parameters())):
            raise ValueError("checkpoint= needs the whole model on every rank, but it is sharded.")
        self._path, self._frozen = Path(path), _frozen_samples(model)
        self._generators = [each for loader in loaders for each in _generators_of(loader)]
        self._devices = sorted({p.device for p in model.parameters() if not p.is_cpu}, key=str)
        self._group = None if distributed is True else distributed
        is_joint = distributed is not False and dist.is_available() and dist.is_initialized()
        self._rank = dist.get_rank(self._group) if is_joint else 0
        self._ranks = dist.get_world_size(self._group) if is_joint else 1
        tensors = {
            name: (list(entry.shape), str(entry.dtype), entry.requires_grad)
            for name, entry in model.state_dict(keep_vars=True).items()
            if isinstance(entry, Tensor)
        }
        counts = {"number of ranks": self._ranks, "sampler": len(self._generators)}
        self._settings = {"model": tensors, **settings, **counts}

    def read(self) -> dict[str, Any] | None:
        """Return the stored run, or None if there is no file yet. It changes nothing."""
        if not self._path.exists():
            return None
        refusal = f"{self._path} is left as it is. Give another checkpoint, or delete it."
        try:
            saved = torch.load(self._path, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, OSError) as error:
            raise ValueError(f"the checkpoint cannot be read. {refusal}") from error
        if not (isinstance(saved, dict) and "fit" in saved):
            raise ValueError(f"the checkpoint was not written by fit. {refusal}")
        check_version(saved)
        for name, setting in self._settings.items():
            if saved["settings"].get(name) != setting:
                raise ValueError(f"the checkpoint is from a run with another {name}. {refusal}")
        if not all(torch.equal(saved["frozen"][name], e) for name, e in self._frozen.items()):
            raise ValueError(f"the checkpoint is from a model with other frozen weights. {refusal}")
        self._random = saved["random"][self._rank]
        return saved["fit"]

    def restore_random_state(self) -> None:
        """Put the generators where they were when the file that was read was written."""
        state = self._random
        torch.set_rng_state(state["torch"])
        random.setstate(state["python"])
        np.random.set_state(state["numpy"])
        for generator, saved in zip(self._generators, state["loaders"]):
            generator.set_state(saved)
        for device in self._devices:
            if str(device) in state["devices"]:
                torch.get_device_module(device).set_rng_state(state["devices"][str(device)], device)

    def write(self, run: dict[str, Any]) -> None:
        """A kill at any moment leaves the last whole file, since a rename is atomic."""
        states: list[Any] = [self._random_state()] * self._ranks
        if self._ranks > 1:
            dist.all_gather_object(states, states[0], self._group)
        if self._rank:
            return
        contents = {
            "format_version": FORMAT_VERSION,
            "settings": self._settings,
            "frozen": self._frozen,
            "random": states,
            "fit": run,
        }
        self._path.parent.mkdir(parents=True, exist_ok=True)
        partial = self._path.with_name(f"{self._path.name}.partial")
        try:
            with partial.open("wb") as file:
                torch.save(contents, file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path)
        finally:
            partial.unlink(missing_ok=True)

    def _random_state(self) -> dict[str, Any]:
        devices = {str(d): torch.get_device_module(d).get_rng_state(d) for d in self._devices}
        return {
            "torch": torch.get_rng_state(),
            "python": random.getstate(),
            "numpy": _plain(np.random.get_state(legacy=False)),
            "loaders": [generator.get_state() for generator in self._generators],
            "devices": devices,
        }


def _generators_of(loader: Any) -> list[torch.Generator]:
    """A `DataLoader` may shuffle by a generator of its own, or by one of its sampler's."""
    samplers = getattr(loader, "sampler", None), getattr(loader, "batch_sampler", None)
    owners = loader, *samplers, *(getattr(sampler, "sampler", None) for sampler in samplers)
    found = (getattr(owner, "generator", None) for owner in owners)
    return [generator for generator in found if isinstance(generator, torch.Generator)]


def _frozen_samples(model: nn.Module) -> dict[str, Tensor]:
    """The file does not hold the frozen weights, so it must meet the same ones."""
    return {
        name: p.detach().flatten()[:: max(p.numel() // _SAMPLED, 1)].to("cpu", copy=True)
        for name, p in model.named_parameters()
        if not p.requires_grad
    }


def _plain(state: Any) -> Any:
    """Arrays become lists, which load under `weights_only=True`."""
    if isinstance(state, dict):
        return {name: _plain(entry) for name, entry in state.items()}
    return state.tolist() if isinstance(state, np.ndarray) else state
