"""Finds what a closure can change besides the parameters: random generators and module buffers."""

from __future__ import annotations

import ctypes
import gc
import itertools
import operator
import random
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from types import FunctionType, MethodType
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from .. import torch_internals as internals

# How to read a piece of state, write it, and compare two readings.
Source = tuple[Callable[[], Any], Callable[[Any], Any], Callable[[Any, Any], bool]]

# The Mersenne Twister's 624 words and its position among them.
_TWISTER_BYTES = 625 * 4
_GENERATORS = {torch.Generator, np.random.Generator}
_FUNCTIONS = (partial, FunctionType, MethodType)
_ABSENT = object()
_numpy_states: dict[bytes, Any] = {}


def global_generators(devices: Iterable[torch.device]) -> Iterator[Source]:
    yield torch.get_rng_state, torch.set_rng_state, _same_bytes
    yield random.getstate, random.setstate, tuple.__eq__
    yield _numpy_state, _set_numpy_state, _same_numpy_state
    for device in devices:
        if device.type != "cpu":
            module = torch.get_device_module(device)
            write = partial(module.set_rng_state, device=device)
            yield partial(module.get_rng_state, device), write, _same_bytes


def generators_named_by(function: object) -> Iterator[Source]:
    """The generator objects among a function's own variables, and in the object that owns it."""
    if isinstance(function, partial):
        # As when Lightning wraps the closure.
        held = [function.func, *function.args, *function.keywords.values()]
        inner = (generators_named_by(each) for each in held if isinstance(each, _FUNCTIONS))
        return itertools.chain(_generators_in(held), *inner)
    values = list(getattr(function, "__defaults__", None) or ())
    for cell in getattr(function, "__closure__", None) or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # Not assigned yet.
            continue
    if (code := getattr(function, "__code__", None)) is not None:
        values += map(getattr(function, "__globals__", {}).get, code.co_names)
    values += getattr(getattr(function, "__self__", None), "__dict__", {}).values()
    return _generators_in(values)


def buffers_of(module: nn.Module) -> Iterator[Source]:
    for name, buffer in internals.buffers(module).items():
        if buffer is None or buffer.layout == torch.strided:
            yield _buffer(module, name)


def rebound_attributes(module: nn.Module, before: dict[str, Any]) -> Source | None:
    """The attributes that differ from `before`, if one holds a tensor, as a recurrent state does.

    The others go with it, since they may describe it, as the length of a cached table does.
    """
    now = vars(module)
    if len(now) == len(before) and all(map(operator.is_, now.values(), before.values())):
        return None
    names = [n for n in {*now, *before} if now.get(n, _ABSENT) is not before.get(n, _ABSENT)]
    if not any(_holds_tensor(state.get(name)) for name in names for state in (now, before)):
        return None

    def write(state: dict[str, Any]) -> None:
        for name in names:
            if name in state:
                now[name] = state[name]
            else:
                now.pop(name, None)

    return now.copy, write, operator.is_


def _holds_tensor(value: object) -> bool:
    if isinstance(value, (tuple, list, dict)):
        return any(map(_holds_tensor, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Tensor)


def generators_of(module: nn.Module) -> Iterator[Source]:
    if not _GENERATORS.isdisjoint(map(type, vars(module).values())):
        yield from _generators_in(vars(module).values())


def modules_holding(tensors: Iterable[Tensor]) -> list[nn.Module]:
    """Search the heap, which is slow. Compiled code calls no hooks, so it leaves no other way."""
    ours = set(map(id, tensors))
    modules = (each for each in gc.get_objects() if issubclass(type(each), nn.Module))
    built = (module for module in modules if internals.is_initialised(module))
    return [module for module in built if not ours.isdisjoint(map(id, module.parameters()))]


def _generators_in(values: Iterable[Any]) -> Iterator[Source]:
    for value in values:
        if type(value) is torch.Generator:
            yield value.get_state, value.set_state, _same_bytes
        elif type(value) is np.random.Generator:
            read, write = (partial(f, value.bit_generator, "state") for f in (getattr, setattr))
            yield read, write, lambda first, second: repr(first) == repr(second)


def _buffer(module: nn.Module, name: str) -> Source:
    def read() -> tuple[Tensor | None, Tensor | None]:
        buffers = internals.buffers(module)
        # A scripted module's buffers have no `get`.
        buffer = buffers[name] if name in buffers else None  # noqa: SIM401
        return buffer, None if buffer is None else buffer.detach().clone()

    def write(state: tuple[Tensor | None, Tensor | None]) -> None:
        buffer, contents = state
        internals.set_buffer(module, name, buffer)
        if buffer is not None and contents is not None and buffer.shape == contents.shape:
            buffer.data.copy_(contents)

    def same(first: tuple[Any, Any], second: tuple[Any, Any]) -> bool:
        return first[0] is second[0] and (first[0] is None or torch.equal(first[1], second[1]))

    return read, write, same


def _numpy_state() -> Any:
    """`np.random.get_state` takes as long as a small forward pass, so reuse its last answer."""
    generator = cast(Any, np.random).get_bit_generator()  # The stubs leave it out.
    if type(generator) is not np.random.MT19937:
        return np.random.get_state(legacy=False)
    memory = ctypes.string_at(generator.ctypes.state_address, _TWISTER_BYTES)
    state = _numpy_states.get(memory)
    # A spare normal draw is used up without touching that memory.
    if state is None or state[3]:
        _numpy_states.clear()
        state = _numpy_states[memory] = np.random.get_state()
    return state


def _set_numpy_state(state: Any) -> None:
    # This may bring a spare normal draw back.
    _numpy_states.clear()
    np.random.set_state(state)


def _same_bytes(first: Tensor, second: Tensor) -> bool:
    return first.numpy().tobytes() == second.numpy().tobytes()


def _same_numpy_state(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    if first is second or isinstance(first, dict):
        return first is second
    return first[2:] == second[2:] and first[1].tobytes() == second[1].tobytes()
