"""The random generators that a closure can draw from, and how to read and write their state."""

from __future__ import annotations

import ctypes
import itertools
import random
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import cache, lru_cache, partial
from types import FunctionType, MethodType
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

# How to read a piece of state, write it, and compare two readings.
Source = tuple[Callable[[], Any], Callable[[Any], Any], Callable[[Any, Any], bool]]

GENERATORS = {torch.Generator, np.random.Generator}
# The Mersenne Twister's 624 words and its position among them.
_TWISTER_BYTES = 625 * 4
_FUNCTIONS = (partial, FunctionType, MethodType)
_numpy_states: dict[bytes, Any] = {}


def global_generators(devices: Iterable[torch.device]) -> Iterator[Source]:
    yield torch.get_rng_state, torch.set_rng_state, _same_bytes
    yield _python_state, random.setstate, lambda first, second: first is second or first == second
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
        return itertools.chain(generators_in(held), *inner)
    values = list(getattr(function, "__defaults__", None) or ())
    for cell in getattr(function, "__closure__", None) or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # Not assigned yet.
            continue
    if (code := getattr(function, "__code__", None)) is not None:
        values += map(getattr(function, "__globals__", {}).get, code.co_names)
    values += getattr(getattr(function, "__self__", None), "__dict__", {}).values()
    return generators_in(values)


def generators_in(values: Iterable[Any]) -> Iterator[Source]:
    for value in values:
        if type(value) is torch.Generator:
            yield value.get_state, value.set_state, _same_bytes
        elif type(value) is np.random.Generator:
            read, write = (partial(f, value.bit_generator, "state") for f in (getattr, setattr))
            yield read, write, lambda first, second: repr(first) == repr(second)


def _python_state() -> Any:
    """`random.getstate` makes 625 objects, so reuse its last answer if nothing has changed."""
    generator = getattr(random.getstate, "__self__", None)
    if type(generator) is not random.Random or not _memory_tells():
        return random.getstate()
    return _python_state_at(_memory_of(generator), getattr(generator, "gauss_next", None))


@lru_cache(maxsize=1)
def _python_state_at(memory: bytes, spare_draw: float | None) -> Any:
    return random.getstate()


def _memory_of(generator: random.Random) -> bytes:
    start, end = object.__basicsize__, random.Random.__mro__[1].__basicsize__
    return ctypes.string_at(id(generator) + start, end - start)


@cache
def _memory_tells() -> bool:
    """Whether this Python keeps the twister's words and position inside the object itself."""
    if sys.implementation.name != "cpython":
        return False
    generator = random.Random(0)
    generator.random()
    *words, position = generator.getstate()[1]
    return np.array([position, *words], np.uint32).tobytes() in _memory_of(generator)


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
