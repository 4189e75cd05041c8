"""Makes every call of the closure within one step the same function of the parameters."""

from __future__ import annotations

import random
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

# How to read a piece of state, write it, and compare two readings.
Source = tuple[Callable[[], Any], Callable[[Any], Any], Callable[[Any, Any], bool]]


def _same_bytes(first: Tensor, second: Tensor) -> bool:
    return first.numpy().tobytes() == second.numpy().tobytes()


def _same_numpy_state(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    if isinstance(first, dict):
        return False
    return first[2:] == second[2:] and first[1].tobytes() == second[1].tobytes()


def _generators(devices: Iterable[torch.device]) -> Iterator[Source]:
    yield torch.get_rng_state, torch.set_rng_state, _same_bytes
    yield random.getstate, random.setstate, tuple.__eq__
    yield np.random.get_state, np.random.set_state, _same_numpy_state
    for device in devices:
        if device.type != "cpu":
            module = torch.get_device_module(device)
            write = partial(module.set_rng_state, device=device)
            yield partial(module.get_rng_state, device), write, _same_bytes


def _buffer(module: nn.Module, name: str) -> Source:
    def read() -> tuple[Tensor | None, Tensor | None]:
        buffer = module._buffers.get(name)
        return buffer, None if buffer is None else buffer.detach().clone()

    def write(state: tuple[Tensor | None, Tensor | None]) -> None:
        buffer, contents = state
        module._buffers[name] = buffer
        if buffer is not None and contents is not None and buffer.shape == contents.shape:
            buffer.data.copy_(contents)

    def same(first: tuple[Any, Any], second: tuple[Any, Any]) -> bool:
        return first[0] is second[0] and (first[0] is None or torch.equal(first[1], second[1]))

    return read, write, same


class Replay:
    """Records the random generators and module buffers that the step's first call changes.

    Later calls start from the state before that call, and the step ends in the state after it.
    """

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._devices = devices
        self._before: list[tuple[Source, Any]] = []
        self._after: list[tuple[Source, Any]] = []
        self._modules: dict[int, nn.Module] = {}
        self._thread = threading.get_ident()
        self._wrappers: list[tuple[Any, bool, bool]] = []

    @contextmanager
    def recording(self) -> Iterator[None]:
        self._before = [(source, source[0]()) for source in _generators(self._devices)]
        # The optimizer is handed parameters only, so it meets the modules as they are called.
        handle = nn.modules.module.register_module_forward_pre_hook(self._meet)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"Using `torch.compile\(module\)` when there")
                yield
        finally:
            handle.remove()
        readings = [(source, before, source[0]()) for source, before in self._before]
        changed = [each for each in readings if not each[0][2](each[1], each[2])]
        self._before = [(source, before) for source, before, _ in changed]
        self._after = [(source, after) for source, _, after in changed]

    def _meet(self, module: nn.Module, _inputs: object) -> None:
        if id(module) in self._modules or threading.get_ident() != self._thread:
            return
        for inner in module.modules():
            if id(inner) in self._modules:
                continue
            self._modules[id(inner)] = inner
            for name, buffer in inner._buffers.items():
                if buffer is None or buffer.layout == torch.strided:
                    source = _buffer(inner, name)
                    self._before.append((source, source[0]()))
            if isinstance(inner, DistributedDataParallel):
                # We reduce gradients ourselves, and the wrapper's own collectives would hang if
                # another rank failed before reaching them.
                flags = inner.require_backward_grad_sync, inner.require_forward_param_sync
                self._wrappers.append((inner, *flags))
                inner.require_backward_grad_sync = inner.require_forward_param_sync = False

    @property
    def is_empty(self) -> bool:
        return not (self._before or self._wrappers)

    def rewind(self) -> None:
        for (_, write, _), state in self._before:
            write(state)

    def finish(self, succeeded: bool) -> None:
        for (_, write, _), state in self._after if succeeded else self._before:
            write(state)
        for wrapper, *flags in self._wrappers:
            wrapper.require_backward_grad_sync, wrapper.require_forward_param_sync = flags
