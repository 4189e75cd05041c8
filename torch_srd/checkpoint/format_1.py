"""Format 1, which stored each record as the name of its class and a dict of its attributes."""

from typing import Any

KINDS = {
    "array": "array",
    "Status": "status",
    "StepInfo": "report",
    "Progress": "progress",
    "Share": "tensor",
    "Schedule": "printed",
    "Carried": "accelerated",
    "LastStep": "last_step",
    "Ledger": "ledger",
    "Cuts": "cuts",
    "Diagonal": "diagonal",
    "Dense": "bfgs",
    "Limited": "lbfgs",
    "Averages": "minibatch",
    "GroupHistory": "groups",
}


def migrate(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return type(value)(migrate(item) for item in value)
    if not isinstance(value, dict):
        return value
    kind = KINDS[value["type"]]
    if "fields" not in value:
        return {"kind": kind, "value": value["value"]}
    fields = {name: migrate(item) for name, item in value["fields"].items()}
    if kind == "progress":
        fields["streak"] = _record("streak", fields, "repeats", "patience")
    if kind == "accelerated":
        fields["model"] = fields.pop("mode")
        fields["past"] = _record("past", fields, "model", "metric", "last", "ledger", "kinks")
    return {"kind": kind, **fields}


def _record(kind: str, fields: dict[str, Any], *names: str) -> dict[str, Any]:
    """Move some fields out into a record of their own."""
    return {"kind": kind, **{name: fields.pop(name) for name in names}}
