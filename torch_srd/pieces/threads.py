"""Keeps NumPy's thread pool out of torch's way.

Both pools spin while they wait, so a step that alternates between them runs up to four times slower
on two cores. Our NumPy work is small, and loses nothing on one thread.
"""

from functools import cache
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import ThreadpoolController


@cache
def _rival_pools() -> list[Any]:
    pools = ThreadpoolController().select(threading_layer="pthreads").lib_controllers
    return [
        pool for pool in pools if Path(torch.__file__).parent not in Path(pool.filepath).parents
    ]


class NumPyThreads:
    def __init__(self) -> None:
        counts = ((pool, pool.get_num_threads()) for pool in _rival_pools())
        self._counts = [(pool, count) for pool, count in counts if count > 1]

    def allow(self, allowed: bool) -> None:
        for pool, count in self._counts:
            pool.set_num_threads(count if allowed else 1)
