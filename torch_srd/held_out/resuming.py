"""The file in which `fit` keeps a run, so that the same call can go on from it after a crash."""

from __future__ import annotations

import os
import pickle
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..autodiff.shards import is_sharded
from ..checkpoint import FORMAT_VERSION, check_version
from .randomness import Generators

_SAMPLED = 1000  # So many entries of each frozen tensor tell one backbone from another.


class RunFile:
    """`settings` are those that a run must share with the file. Rank 0 writes for all."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        model: nn.Module,
        generators: Generators,
        settings: dict[str, Any],
        distributed: Any,
    ) -> None:
        if not isinstance(path, (str, os.PathLike)):
            raise TypeError(f"checkpoint must be a path, got {type(path).__name__}.")
        if any(map(is_sharded, model.parameters())):
            raise ValueError("checkpoint= needs the whole model on every rank, but it is sharded.")
        self._path, self._frozen = Path(path), _frozen_samples(model)
        self._generators = generators
        self._group = None if distributed is True else distributed
        is_joint = distributed is not False and dist.is_available() and dist.is_initialized()
        self._rank = dist.get_rank(self._group) if is_joint else 0
        self._ranks = dist.get_world_size(self._group) if is_joint else 1
        tensors = {
            name: (list(entry.shape), str(entry.dtype), entry.requires_grad)
            for name, entry in model.state_dict(keep_vars=True).items()
            if isinstance(entry, Tensor)
        }
        counts = {"number of ranks": self._ranks, "sampler": len(generators.of_loaders)}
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
        self._generators.restore(self._random)

    def write(self, run: dict[str, Any]) -> None:
        """A kill at any moment leaves the last whole file, since a rename is atomic."""
        states: list[Any] = [self._generators.state()] * self._ranks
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


def _frozen_samples(model: nn.Module) -> dict[str, Tensor]:
    """The file does not hold the frozen weights, so it must meet the same ones."""
    return {
        name: p.detach().flatten()[:: max(p.numel() // _SAMPLED, 1)].to("cpu", copy=True)
        for name, p in model.named_parameters()
        if not p.requires_grad
    }
