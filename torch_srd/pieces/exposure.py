"""Lays the pieces inside each `AtMost` open, as rows among the inequalities."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from torch import Tensor

from .layout import Exposed, as_given
from .wrappers import Constrained, Limit


def with_limits_exposed(result: Any) -> tuple[Any, tuple[Exposed, ...]]:
    if not isinstance(result, Constrained):
        return result, ()
    parts = list(as_given(result.inequalities))
    if not any(isinstance(part, Limit) for part in parts):
        return result, ()
    limits, start = [], 0
    for index, part in enumerate(parts):
        if isinstance(part, Limit) and (found := part._exposed()) is not None:
            parts[index] = part = found[0]
            limits.append(Exposed(slice(start, start + len(part)), found[1]))
        start += part.numel() if isinstance(part, Tensor) else 1
    return replace(result, inequalities=parts), tuple(limits)
