"""Format 3, which kept the penalties and Gauss-Newton's state beside the default method's."""

from typing import Any


def migrate(parts: Any) -> Any:
    progress, info = parts
    if progress is None or progress["kind"] != "progress":
        return parts
    progress = dict(progress)
    moved = {name: progress.pop(name, None) for name in ("prices", "gauss_newton")}
    if any(moved.values()):
        progress["carried"] = {"kind": "accelerated", **(progress["carried"] or {}), **moved}
    return progress, info
