"""Which group each piece and each constraint stands for, so that batches can be compared."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Labels:
    names: np.ndarray
    #: The total sample weight under each, if the samples have weights.
    weight_totals: np.ndarray | None = None
    #: The same, or else the number of samples. Only groups of pieces have it.
    sizes: np.ndarray | None = None
    #: Whether they are the keys of a dict of losses, whose samples are unknown.
    are_keys: bool = False


@dataclass(frozen=True)
class Identity:
    #: None where the pieces, or the constraints, are known by their position at most.
    #: An `AtMost` is one constraint, even where its pieces are laid open.
    pieces: Labels | None = None
    constraints: Labels | None = None
    #: The pieces from here on are made from group means, and so are the same on all ranks.
    shared_from: int | None = None
    #: This rank's fraction of each group's samples, times the number of ranks.
    portions: np.ndarray | float = 1.0
    #: Whether the pieces were put together one by one, as in `[loss_a, loss_b]`.
    listed: bool = False


ANONYMOUS = Identity()
