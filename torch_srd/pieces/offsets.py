"""What a tuner adds to the pieces and the constraints of a step, and what it sees without that."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..records import record
from .identity import Labels
from .labels import places_among


@record("offsets", "labels values level constraint_labels shifts")
@dataclass(frozen=True)
class Offsets:
    """A label is a group's name, or else a position. What has no entry gets 0."""

    labels: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))
    #: Added to every piece of the objective.
    level: float = 0.0
    constraint_labels: np.ndarray | None = None
    shifts: np.ndarray | None = None

    def of(self, labels: np.ndarray) -> np.ndarray:
        """Return these groups' offsets, without the level."""
        return _looked_up(labels, self.labels, self.values)

    def shifts_of(self, labels: np.ndarray) -> np.ndarray:
        if self.constraint_labels is None or self.shifts is None:
            return np.zeros(len(labels))
        return _looked_up(labels, self.constraint_labels, self.shifts)

    @cached_property
    def checksum(self) -> int:
        parts = self.labels, self.values, self.level, self.constraint_labels, self.shifts
        return zlib.crc32(ascii([np.asarray(part).tolist() for part in parts]).encode())


@dataclass(frozen=True)
class Seen:
    """A step's last evaluation, without any offsets."""

    #: None if the pieces are samples. Listed tasks are named by position, and have size 1.
    groups: Labels | None
    #: Each group's loss, or else the pieces themselves.
    means: np.ndarray
    #: The objective, without the weight decay.
    value: float
    #: The names that `Offsets` knows the constraints by. An `AtMost` is one constraint.
    constraint_labels: np.ndarray
    constraints: np.ndarray


def _looked_up(wanted: np.ndarray, labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    if not len(labels) or (labels.dtype.kind == "U") != (wanted.dtype.kind == "U"):
        return np.zeros(len(wanted))
    places = places_among(labels, wanted)
    return np.where(labels[places] == wanted, values[places], 0.0)
