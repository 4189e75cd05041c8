"""Makes every call of the closure within one step the same function of the parameters."""

from __future__ import annotations

import gc
import operator
import threading
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.hooks import RemovableHandle

from .. import torch_internals as internals
from ..autodiff.parameters import FlatParameters
from .buffers import Slot, Snapshot, slots_of
from .generators import GENERATORS, Source, generators_in, generators_named_by, global_generators

#: Puts a piece of state back as it once was.
Restore = Callable[[], object]
_Result = TypeVar("_Result")

_ABSENT = object()


@dataclass
class ModuleCache:
    """What earlier steps found out about the model."""

    called: bool = False
    #: The modules behind compiled code. None until they have been searched for.
    compiled: list[nn.Module] | None = None
    #: The outermost modules that the last step called. Their buffers are copied all at once.
    roots: list[weakref.ref[nn.Module]] = field(default_factory=list)


class Replay:
    """Records the random generators and modules' tensors that the step's first call changes.

    Later calls start from the state before that call, and the step ends in the state after it.
    Telling which buffers changed is a wait for the device, so it is put off until a module runs
    again. In an ordinary minibatch step none does.
    """

    def __init__(self, parameters: FlatParameters, known: ModuleCache) -> None:
        self._parameters, self._known = parameters, known
        self._watched: list[tuple[Source, Any]] = []
        self._before: list[Restore] = []
        self._after: list[Restore] = []
        #: The buffers as they were before the call, until they have been compared.
        self._snapshots: list[Snapshot] = []
        self._has_drawn = False
        self._modules: dict[int, nn.Module] = {}
        #: Those of the last step's roots that this step has not called yet.
        self._expected: set[int] = set()
        self._attributes: list[tuple[nn.Module, dict[str, Any]]] = []
        self._sharded: list[Any] = []
        self._thread = threading.get_ident()
        self._switches: list[tuple[nn.Module, str, bool]] = []
        self._hook: RemovableHandle | None = None
        self._is_recording = False

    @property
    def is_empty(self) -> bool:
        self.compare_buffers()
        return not (self._before or self._switches)

    @property
    def only_buffers_changed(self) -> bool:
        if self._has_drawn:
            return False
        self.compare_buffers()
        return bool(self._before)

    @contextmanager
    def advanced(self) -> Iterator[None]:
        """Within this, calls start from the state that the step ends in."""
        self.compare_buffers()
        before, self._before = self._before, self._after
        try:
            yield
        finally:
            self._before = before

    def record(self, function: object, work: Callable[[], _Result]) -> _Result:
        """Run `work`, which makes the first call of `function`."""
        known = self._known
        self._watch(global_generators(self._parameters.devices))
        self._watch(generators_named_by(function))
        roots = [module for root in known.roots if (module := root()) is not None]
        known.roots, self._expected = [], set(map(id, roots))
        self._keep(self._meet([*(known.compiled or self._newly_compiled()), *roots]))
        # The optimizer is handed parameters only, so it meets the modules as they are called.
        if not (internals.HOOKS_RECOMPILE and known.compiled is not None):
            self._hook = nn.modules.module.register_module_forward_pre_hook(self._on_call)
        self._is_recording = True
        try:
            # Only where needed: changing the filters makes the user's own warnings repeat.
            if known.called and known.compiled is None:
                result = work()
            else:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", internals.GLOBAL_HOOK_WARNING)
                    result = work()
        finally:
            self._is_recording = False
            self._note_changes()
        known.called = True
        if compiled := self._newly_compiled():
            self._hold(compiled)
        if not self._snapshots:
            self._unhook()
        return result

    def compare_buffers(self) -> None:
        """Find those that the first call changed, while they are still as it left them."""
        self._unhook()
        snapshots, self._snapshots = self._snapshots, []
        # A buffer that two modules share must end up as the first snapshot found it.
        for snapshot in reversed(snapshots):
            if (changed := snapshot.changes()).slots:
                self._before.append(changed.restore)
                self._after.append(Snapshot.of(changed.slots).restore)

    def rewind(self) -> None:
        self.compare_buffers()
        self._restore(self._before)

    def finish(self, succeeded: bool) -> None:
        self._unhook()
        if not succeeded:
            self.compare_buffers()
        self._restore(self._after if succeeded else self._before)
        for switch in self._switches:
            setattr(*switch)

    def _restore(self, states: list[Restore]) -> None:
        # After a pass without `backward`, FSDP2 goes on serving the values that it gathered.
        for module in self._sharded:
            module.reshard()
        for restore in states:
            restore()

    def _watch(self, sources: Iterable[Source]) -> None:
        self._watched += [(source, source[0]()) for source in sources]

    def _keep(self, slots: list[Slot]) -> None:
        if slots:
            self._snapshots.append(Snapshot.of(slots))

    def _note_changes(self) -> None:
        for (read, write, same), before in self._watched:
            if not same(before, after := read()):
                self._has_drawn = True
                self._before.append(partial(write, before))
                self._after.append(partial(write, after))
        self._watched = []
        for module, before in self._attributes:
            if (rebind := _rebound_attributes(module, before)) is not None:
                self._before.append(partial(rebind, before))
                self._after.append(partial(rebind, vars(module).copy()))

    def _newly_compiled(self) -> list[nn.Module]:
        if self._known.compiled is not None or not internals.compiler_has_run():
            return []
        self._known.compiled = _modules_holding(self._parameters.tensors)
        return self._known.compiled

    def _hold(self, modules: list[nn.Module]) -> None:
        """If a call was the first to compile, its modules can only be held as it left them."""
        slots = self._meet(modules)
        held: list[Restore] = [partial(write, state) for (_, write, _), state in self._watched]
        self._has_drawn = self._has_drawn or bool(held)
        held += [Snapshot.of(slots).restore] if slots else []
        self._before += held
        self._after += held

    def _unhook(self) -> None:
        if self._hook is not None:
            self._hook.remove()
            self._hook = None

    def _on_call(self, module: nn.Module, _inputs: object) -> None:
        if torch.compiler.is_compiling():
            return
        key = id(module)
        if not self._is_recording:
            # Checkpointing runs modules again in the backward pass, on a thread of the device's.
            if key in self._modules and internals.buffers(module):
                with internals.outside_dispatch_modes():
                    self.compare_buffers()
        elif key in self._expected:
            self._expected.remove(key)
            self._known.roots.append(weakref.ref(module))
        elif key not in self._modules and threading.get_ident() == self._thread:
            self._known.roots.append(weakref.ref(module))
            with internals.outside_dispatch_modes():
                self._keep(self._meet([module]))

    def _meet(self, roots: list[nn.Module]) -> list[Slot]:
        """Return the buffers of the modules among and inside these that are new to this step."""
        slots, stack = [], roots[::-1]
        while stack:
            if id(module := stack.pop()) in self._modules:
                continue
            self._modules[id(module)] = module
            stack += internals.children(module)[::-1]
            slots += slots_of(module)
            attributes = vars(module).copy()
            self._attributes.append((module, attributes))
            if not GENERATORS.isdisjoint(map(type, attributes.values())):
                self._watch(generators_in(attributes.values()))
            # `isinstance` is slow for an abstract base's heir.
            if DistributedDataParallel in type(module).__mro__:
                # We reduce gradients ourselves, and the wrapper's own collectives would hang if
                # another rank failed before reaching them.
                for name in internals.ddp_switches(module):
                    self._switches.append((module, name, getattr(module, name)))
                    setattr(module, name, False)
                    attributes[name] = False
            if self._parameters.are_sharded and hasattr(module, "reshard"):
                self._sharded.append(module)
                self._sharded[-1].reshard()
        return slots


def _rebound_attributes(
    module: nn.Module, before: dict[str, Any]
) -> Callable[[dict[str, Any]], None] | None:
    """Return what writes the attributes that differ from `before`, if one of them holds a tensor.

    A recurrent state does. The others go with it, since they may describe it, as the length
    of a cached table does.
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

    return write


def _holds_tensor(value: object) -> bool:
    if isinstance(value, (tuple, list, dict)):
        return any(map(_holds_tensor, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Tensor)


def _modules_holding(tensors: Iterable[Tensor]) -> list[nn.Module]:
    """Search the heap, which is slow. Compiled code calls no hooks, so it leaves no other way."""
    ours = set(map(id, tensors))
    modules = (each for each in gc.get_objects() if issubclass(type(each), nn.Module))
    built = (module for module in modules if internals.is_initialised(module))
    return [module for module in built if not ours.isdisjoint(map(id, module.parameters()))]
