"""Makes every call of the closure within one step the same function of the parameters."""

from __future__ import annotations

import ctypes
import gc
import itertools
import operator
import random
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from types import FunctionType, MethodType
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .. import torch_internals as internals
from ..autodiff.parameters import FlatParameters

# How to read a piece of state, write it, and compare two readings.
Source = tuple[Callable[[], Any], Callable[[Any], Any], Callable[[Any, Any], bool]]

# The Mersenne Twister's 624 words and its position among them.
_TWISTER_BYTES = 625 * 4
_GENERATORS = {torch.Generator, np.random.Generator}
_FUNCTIONS = (partial, FunctionType, MethodType)
_ABSENT = object()
_numpy_states: dict[bytes, Any] = {}


@dataclass
class ModuleCache:
    """What earlier steps found out about the model."""

    called: bool = False
    #: The modules behind compiled code. None until they have been searched for.
    compiled: list[nn.Module] | None = None


class Replay:
    """Records the random generators and modules' tensors that the step's first call changes.

    Later calls start from the state before that call, and the step ends in the state after it.
    """

    def __init__(self, parameters: FlatParameters, known: ModuleCache) -> None:
        self._parameters, self._known = parameters, known
        self._before: list[tuple[Source, Any]] = []
        self._after: list[tuple[Source, Any]] = []
        self._modules: dict[int, nn.Module] = {}
        self._buffers: set[Source] = set()
        self._attributes: list[tuple[nn.Module, dict[str, Any]]] = []
        self._sharded: list[Any] = []
        self._thread = threading.get_ident()
        self._switches: list[tuple[nn.Module, str, bool]] = []

    @property
    def is_empty(self) -> bool:
        return not (self._before or self._switches)

    @property
    def only_buffers_changed(self) -> bool:
        return bool(self._before) and self._buffers.issuperset(source for source, _ in self._before)

    @contextmanager
    def advanced(self) -> Iterator[None]:
        """Within this, calls start from the state that the step ends in."""
        before, self._before = self._before, self._after
        try:
            yield
        finally:
            self._before = before

    @contextmanager
    def recording(self, function: object) -> Iterator[None]:
        self._watch(_global_generators(self._parameters.devices))
        self._watch(_generators_named_by(function))
        self._meet_compiled()
        with ExitStack() as stack:
            # The optimizer is handed parameters only, so it meets the modules as they are called.
            if not (internals.HOOKS_RECOMPILE and self._known.compiled is not None):
                stack.enter_context(nn.modules.module.register_module_forward_pre_hook(self._meet))
            # Only where needed: changing the filters makes the user's own warnings repeat.
            if not self._known.called or self._known.compiled is not None:
                stack.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", internals.GLOBAL_HOOK_WARNING)
            try:
                yield
            finally:
                self._watch_rebound_attributes()
        self._known.called = True
        readings = [(source, before, source[0]()) for source, before in self._before]
        changed = [each for each in readings if not each[0][2](each[1], each[2])]
        self._before = [(source, before) for source, before, _ in changed]
        self._after = [(source, after) for source, _, after in changed]
        # If that call was the first to compile, its modules can only be held as it left them.
        self._meet_compiled()
        self._after += self._before[len(changed) :]

    def rewind(self) -> None:
        self._reshard()
        for (_, write, _), state in self._before:
            write(state)

    def finish(self, succeeded: bool) -> None:
        self._reshard()
        for (_, write, _), state in self._after if succeeded else self._before:
            write(state)
        for switch in self._switches:
            setattr(*switch)

    def _watch(self, sources: Iterable[Source]) -> None:
        self._before += [(source, source[0]()) for source in sources]

    def _watch_rebound_attributes(self) -> None:
        for module, before in self._attributes:
            if (source := _rebound_attributes(module, before)) is not None:
                self._before.append((source, before))
                self._buffers.add(source)

    def _reshard(self) -> None:
        """After a pass without `backward`, FSDP2 goes on serving the values that it gathered."""
        for module in self._sharded:
            module.reshard()

    def _meet_compiled(self) -> None:
        if self._known.compiled is None and internals.compiler_has_run():
            self._known.compiled = _modules_holding(self._parameters.tensors)
        for module in self._known.compiled or ():
            self._meet(module)

    def _meet(self, module: nn.Module, _inputs: object = None) -> None:
        if torch.compiler.is_compiling():
            return
        if id(module) in self._modules or threading.get_ident() != self._thread:
            return
        for inner in module.modules():
            if id(inner) in self._modules:
                continue
            self._modules[id(inner)] = inner
            buffers = list(_buffers_of(inner))
            self._buffers.update(buffers)
            self._watch([*buffers, *_generators_of(inner)])
            if isinstance(inner, DistributedDataParallel):
                # We reduce gradients ourselves, and the wrapper's own collectives would hang if
                # another rank failed before reaching them.
                for name in internals.ddp_switches(inner):
                    self._switches.append((inner, name, getattr(inner, name)))
                    setattr(inner, name, False)
            if self._parameters.are_sharded and hasattr(inner, "reshard"):
                self._sharded.append(inner)
                self._sharded[-1].reshard()
            self._attributes.append((inner, vars(inner).copy()))


# What a closure can change besides the parameters: random generators and modules' tensors.


def _global_generators(devices: Iterable[torch.device]) -> Iterator[Source]:
    yield torch.get_rng_state, torch.set_rng_state, _same_bytes
    yield random.getstate, random.setstate, tuple.__eq__
    yield _numpy_state, _set_numpy_state, _same_numpy_state
    for device in devices:
        if device.type != "cpu":
            module = torch.get_device_module(device)
            write = partial(module.set_rng_state, device=device)
            yield partial(module.get_rng_state, device), write, _same_bytes


def _generators_named_by(function: object) -> Iterator[Source]:
    """The generator objects among a function's own variables, and in the object that owns it."""
    if isinstance(function, partial):
        # As when Lightning wraps the closure.
        held = [function.func, *function.args, *function.keywords.values()]
        inner = (_generators_named_by(each) for each in held if isinstance(each, _FUNCTIONS))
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


def _buffers_of(module: nn.Module) -> Iterator[Source]:
    for name, buffer in internals.buffers(module).items():
        if buffer is None or buffer.layout == torch.strided:
            yield _buffer(module, name)


def _rebound_attributes(module: nn.Module, before: dict[str, Any]) -> Source | None:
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


def _generators_of(module: nn.Module) -> Iterator[Source]:
    if not _GENERATORS.isdisjoint(map(type, vars(module).values())):
        yield from _generators_in(vars(module).values())


def _modules_holding(tensors: Iterable[Tensor]) -> list[nn.Module]:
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
