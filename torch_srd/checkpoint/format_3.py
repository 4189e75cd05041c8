"""Format 3, which kept the penalties and Gauss-Newton's state beside the default method's.

On minibatches it had a hypergradient controller, and a checksum that was blind to order.
"""

from typing import Any

# Under format 4's rule, ε times the root mean square of gᵀHm is this fraction of the loss.
_CAP = 0.05


def migrate(parts: Any) -> Any:
    progress, info = parts
    if progress is None:
        return parts
    return (_minibatches if progress["kind"] == "batches" else _full_batch)(progress), info


def _full_batch(progress: dict[str, Any]) -> dict[str, Any]:
    progress = dict(progress)
    moved = {name: progress.pop(name, None) for name in ("prices", "gauss_newton")}
    if any(moved.values()):
        progress["carried"] = {"kind": "accelerated", **(progress["carried"] or {}), **moved}
    return progress


def _minibatches(old: dict[str, Any]) -> dict[str, Any]:
    without = lambda record, name: {key: value for key, value in record.items() if key != name}
    tensors = tuple(
        {**without(each, "gain"), "preconditioner": without(each["preconditioner"], "mean_square")}
        for each in old["tensors"]
    )
    new = {
        **old,
        "tensors": tensors,
        "step_size": old["step_size"] and _step_size(old["step_size"]),
    }
    if last := old.get("last"):
        # Each tensor had a row, which began with g·m and gᵀHm.
        new["last"] = {**last, "products": last["products"][:, :2].sum(0), "is_order_blind": True}
    return new


def _step_size(old: dict[str, Any]) -> dict[str, Any]:
    """The cap starts at the length that the steps had."""
    epsilon = old.get("capped") or old["epsilon"]
    kept = {name: old[name] for name in ("kind", "level", "steps")}
    return {**kept, "epsilon": epsilon, "change": _CAP * old["level"] / (epsilon or 1.0)}
