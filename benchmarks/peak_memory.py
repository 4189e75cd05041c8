"""A process's peak resident memory from some moment on. It needs Linux."""

import re
from pathlib import Path

from torch import nn


class PeakBytes:
    def __init__(self) -> None:
        Path("/proc/self/clear_refs").write_text("5")
        self._start = _bytes("VmRSS")

    def added(self) -> int:
        """The peak beyond the start."""
        return peak_bytes() - self._start


class PeakMemory(PeakBytes):
    def __init__(self, model: nn.Module) -> None:
        for tensor in model.state_dict().values():
            # Weights that are mapped from a file are not resident until they are touched.
            tensor.add_(0)
        self._copy = sum(p.nbytes for p in model.parameters() if p.requires_grad)
        super().__init__()

    def in_copies(self) -> float:
        """The peak beyond the start, over the size of the trainable parameters."""
        return self.added() / self._copy


def peak_bytes() -> int:
    return _bytes("VmHWM")


def _bytes(name: str) -> int:
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])
