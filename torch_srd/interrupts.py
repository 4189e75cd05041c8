"""Holds Ctrl-C back while state is changed in place."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupts:
    """A context. While `held` is set, Ctrl-C waits for `release` or for the context's end."""

    def __init__(self) -> None:
        self.held = False
        self._pending: tuple[int, Any] | None = None
        self._handler: Any = None

    def __enter__(self) -> Interrupts:
        # Only the main thread is ever interrupted.
        if threading.current_thread() is threading.main_thread():
            self._handler = signal.getsignal(signal.SIGINT)
            if callable(self._handler):
                signal.signal(signal.SIGINT, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        if callable(self._handler):
            signal.signal(signal.SIGINT, self._handler)
        self.release()

    @contextmanager
    def deferred(self) -> Iterator[None]:
        was_held, self.held = self.held, True
        yield
        if not was_held:
            self.release()

    def release(self) -> None:
        self.held, pending, self._pending = False, self._pending, None
        if pending is not None:
            self._handler(*pending)

    def _receive(self, number: int, frame: Any) -> None:
        self._pending = number, frame
        if not self.held:
            self.release()
