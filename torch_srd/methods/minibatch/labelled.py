"""State with one entry for each label, where a batch holds only some of the labels."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ...pieces.labels import joined

_Record = TypeVar("_Record", bound="ByLabel")


@dataclass(frozen=True)
class ByLabel:
    """Every array of a subclass has one entry for each of the sorted `labels`."""

    labels: np.ndarray

    def including(
        self: _Record, present: np.ndarray, **defaults: float
    ) -> tuple[_Record, np.ndarray]:
        """Return a copy to write to, with any new labels added, and the places of `present`."""
        known, fields = self.labels, dict(vars(self))
        place = known.searchsorted(present) if known.dtype.kind == present.dtype.kind else None
        if place is None or place.max() >= len(known) or (known[place] != present).any():
            fields["labels"] = np.unique(joined([known, present]))
            place = fields["labels"].searchsorted(present)
        labels = fields["labels"]
        for name, column in fields.items():
            if name == "labels" or not isinstance(column, np.ndarray):
                continue
            if labels is known:
                fields[name] = column.copy()
            else:
                fields[name] = np.full(len(labels), defaults.get(name, 0.0))
                fields[name][labels.searchsorted(known.astype(labels.dtype))] = column
        return type(self)(**fields), place


def empty_column() -> Any:
    return field(default_factory=lambda: np.zeros(0))
