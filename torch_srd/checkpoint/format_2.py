"""Format 2, which kept the minibatch state in flat vectors, inside the full-batch record.

Its momentum and squares were means, already corrected for their bias, so their mass is 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

_MULTIPLIER_ROWS = "values balancing means squares visits last noise drift".split()  # noqa: SIM905


def migrate(parts: Any, tensors: list[Tensor]) -> Any:
    progress, info = parts
    if progress is None:
        return parts
    if (old := progress.get("averages")) is None:
        return {name: value for name, value in progress.items() if name != "averages"}, info
    totals, multipliers = old.get("masses"), old.get("multipliers")
    return {
        "kind": "batches",
        "tensors": tuple(_tensor_states(progress, old, tensors)),
        "step_size": {
            "kind": "step_size",
            **{name: old[name] for name in ("epsilon", "level", "steps")},
        },
        "weights": {
            "kind": "weights",
            "steps": old["steps"],
            "groups": old["groups"] and _groups(old["groups"]),
            "totals": totals and _by_rows("weight_totals", totals, ["usual", "visits"]),
        },
        "multipliers": multipliers
        and _by_rows("multipliers", multipliers, [*_MULTIPLIER_ROWS, "broken"]),
        "repeats": {
            "kind": "repeats",
            "streak": progress["streak"],
            "values": progress["values"],
            "distance": old.get("distance", 0.0),
        },
        "agreement": old.get("agreement", 0.0),
        "highest": old["level"],
    }, info


def _tensor_states(progress: Any, old: Any, tensors: list[Tensor]) -> Iterator[dict[str, Any]]:
    rotation = old.get("rotation") or {"matrices": ()}
    sides, start = {first: pair for first, *pair in rotation["matrices"]}, 0
    for row in progress["table"]:
        tensor = tensors[row["index"]]
        total, squares = (
            old[name][start : start + tensor.numel()].view(tensor.shape)
            for name in ("momentum", "squares")
        )
        basis = None
        if start in sides and tensor.numel():
            basis = {
                "kind": "soap",
                "rows": sides[start][0],
                "columns": sides[start][1],
                "due": rotation["due"],
            }
        start += tensor.numel()
        yield {
            "kind": "tensor_state",
            "index": row["index"],
            "momentum": {"kind": "momentum", "total": total, "mass": 1.0},
            "preconditioner": {
                "kind": "preconditioner",
                "squares": squares,
                "basis": basis,
                "mass": 1.0,
                "steps": old["steps"],
            },
        }


def _groups(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had only the scores, which under objectives other than `Max` were running losses."""
    scores = old["scores"]["value"]
    zeros, ones = (_array(torch.full_like(scores, number)) for number in (0, 1))
    defaults = {"losses": _array(scores.clamp(min=0)), "chances": ones}
    names = "losses", "visits", "ages", "waits", "owed", "chances", "average"
    return {**old, **{name: old.get(name) or defaults.get(name, zeros) for name in names}}


def _by_rows(kind: str, old: dict[str, Any], names: list[str]) -> dict[str, Any]:
    table = old["table"]["value"]
    rows = [*table, *table.new_zeros(len(names) - len(table), table.shape[1])]
    return {"kind": kind, "labels": old["labels"], **dict(zip(names, map(_array, rows)))}


def _array(numbers: Tensor) -> dict[str, Any]:
    return {"kind": "array", "value": numbers}
