"""Range checks whose errors echo the bad value."""

import math
import numbers
from collections.abc import Collection
from typing import Any

from torch import Tensor


def check_number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
    at_most: float = math.inf,
) -> float:
    """Return `value` as a finite float inside the given bounds."""
    if type(value) is float and above < value < below and at_least <= value <= at_most:
        return value
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, (float, int, numbers.Real)):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    number = float(value)
    if not (above < number < below and at_least <= number <= at_most):
        bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
        wanted = ["finite", *(f"{k} {v:g}" for k, v in bounds.items() if math.isfinite(v))]
        raise ValueError(f"{name} must be {' and '.join(wanted)}, got {value!r}.")
    return number


def check_count(name: str, value: Any, *, at_least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")
    return value


def check_size(name: str, value: Any) -> float | None:
    """Return None, or a number of at least 0."""
    return None if value is None else check_number(name, value, at_least=0)
