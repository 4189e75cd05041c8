"""The peers' results, computed once. Delete their folder after changing a peer or a task."""

import json
import os
from collections.abc import Callable
from typing import TypeVar

from .tables import CACHE

_FOLDER = CACHE / "peers"
Result = TypeVar("Result")


def stored(name: str, compute: Callable[[], Result]) -> Result:
    path = _FOLDER / f"{name}.json"
    if not path.exists():
        _FOLDER.mkdir(parents=True, exist_ok=True)
        # Another process may be reading, or this one be killed.
        partial = path.with_suffix(f".{os.getpid()}.partial")
        partial.write_text(json.dumps(compute()))
        partial.replace(path)
    return json.loads(path.read_text())
