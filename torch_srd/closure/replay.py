"""Makes every call of the closure within one step the same function of the parameters."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from .. import torch_internals as internals
from ..autodiff.parameters import FlatParameters
from . import hidden_state
from .hidden_state import Source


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
        self._watch(hidden_state.global_generators(self._parameters.devices))
        self._watch(hidden_state.generators_named_by(function))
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
            if (source := hidden_state.rebound_attributes(module, before)) is not None:
                self._before.append((source, before))
                self._buffers.add(source)

    def _reshard(self) -> None:
        """After a pass without `backward`, FSDP2 goes on serving the values that it gathered."""
        for module in self._sharded:
            module.reshard()

    def _meet_compiled(self) -> None:
        if self._known.compiled is None and internals.compiler_has_run():
            self._known.compiled = hidden_state.modules_holding(self._parameters.tensors)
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
            buffers = list(hidden_state.buffers_of(inner))
            self._buffers.update(buffers)
            self._watch([*buffers, *hidden_state.generators_of(inner)])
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
