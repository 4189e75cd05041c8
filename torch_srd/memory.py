"""Refuses work that cannot fit in memory, before any of it is allocated."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from pathlib import Path

import torch

# Smaller requests are not worth reading any files for.
_SURELY_FITS = 1 << 26
#: Linux's files with a container's limit, and with its statistics. The second has the older names.
_CONTAINER = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "rss"),
)
#: Each limit of a process, as by `ulimit`, and what counts against it.
_PROCESS = ("Max address space", "VmSize:"), ("Max data size", "VmData:")


def check_fits(needed: float, device: torch.device, request: str, cure: str) -> None:
    if needed > _SURELY_FITS and needed > (free := free_bytes(device)):
        raise ValueError(
            f"{request} needs about {needed / 1e9:.3g} GB, but only {max(free, 0) / 1e9:.3g} GB of "
            f"memory is free. {cure}"
        )


def free_bytes(device: torch.device) -> float:
    """It is infinite where the system does not say."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    swap = 1024 * _number("/proc/meminfo", "SwapFree:", 0.0)
    free = [1024 * _number("/proc/meminfo", "MemAvailable:", math.inf) + swap]
    for limit, statistics, name in _CONTAINER:
        free.append(_number(limit, "", math.inf) - _number(statistics, name, 0.0) + swap)
    for limit, name in _PROCESS:
        used = 1024 * _number("/proc/self/status", name, 0.0)
        free.append(_number("/proc/self/limits", limit, math.inf) - used)
    return min(free)


def _number(path: str, name: str, otherwise: float) -> float:
    with suppress(OSError):
        if found := re.search(rf"^{name}\s*(\d+)", Path(path).read_text(), re.MULTILINE):
            return int(found[1])
    return otherwise
