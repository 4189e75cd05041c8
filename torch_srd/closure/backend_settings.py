"""Global settings that are meant for the user's model, and not for our own linear algebra.

They are autocast, reduced precision in matrix products such as TF32, the default device, and
NumPy's threads. NumPy's pool and torch's both spin while they wait, so a step that alternates
between them runs up to four times slower on two cores.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

from .. import torch_internals as internals

#: How to write a setting, the user's value, and ours.
_Switch = tuple[Callable[[Any], object], object, object]
_HOST = torch.device("cpu")


class BackendSettings:
    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._users = True
        self._precisions = list(_precisions())
        self._switches = [*self._precisions, *_threads(), *_autocasts(devices)]
        if not torch.empty(0).is_cpu:
            self._switches.append((_keep_on_host, False, True))

    def as_the_user_set(self, users: bool) -> None:
        if users != self._users:
            self._users = users
            for write, theirs, ours in self._switches:
                write(theirs if users else ours)

    def backward(self) -> AbstractContextManager[None]:
        """The model's backward pass is as fast and as coarse as the user chose."""
        return self._users_precision() if self._precisions else nullcontext()

    @contextmanager
    def _users_precision(self) -> Iterator[None]:
        for write, theirs, _ in self._precisions:
            write(theirs)
        try:
            yield
        finally:
            for write, theirs, ours in self._precisions:
                write(theirs if self._users else ours)


def _keep_on_host(wanted: bool) -> None:
    if wanted:
        _HOST.__enter__()
    else:
        _HOST.__exit__(None, None, None)


def _autocasts(devices: Iterable[torch.device]) -> Iterator[_Switch]:
    for kind in {device.type for device in devices}:
        if torch.is_autocast_enabled(kind):
            yield partial(torch.set_autocast_enabled, kind), True, False


def _precisions() -> Iterator[_Switch]:
    backends = _matmul_backends()
    for name, backend in backends.items():
        if backend.fp32_precision in ("tf32", "bf16"):
            theirs = internals.own_matmul_precision(name, backend)
            yield partial(setattr, backend, "fp32_precision"), theirs, "ieee"
    if not backends and (theirs := torch.get_float32_matmul_precision()) != "highest":
        yield torch.set_float32_matmul_precision, theirs, "highest"


@cache
def _matmul_backends() -> dict[str, Any]:
    """Before PyTorch 2.9 there are none, and one setting serves all."""
    backend = getattr(torch.backends.mkldnn, "matmul", None)
    return {} if backend is None else {"mkldnn": backend, "cuda": torch.backends.cuda.matmul}


def _threads() -> Iterator[_Switch]:
    for pool in _rival_pools():
        if (count := pool.get_num_threads()) > 1:
            yield pool.set_num_threads, count, 1


@cache
def _rival_pools() -> list[Any]:
    pools = ThreadpoolController().select(threading_layer="pthreads").lib_controllers
    return [
        pool for pool in pools if Path(torch.__file__).parent not in Path(pool.filepath).parents
    ]
