"""Notices that the batches have stopped changing.

Only the pieces at one and the same point can show that. Each look costs a call, so it is taken on
suspicion: when the pieces are unusually near to the last step's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...autodiff.evaluation import Evaluation
from ...records import record
from ..regime import Streak

_FAMILIAR = 0.4  # Pieces at this fraction of the usual distance may be the same batch.
_NEWEST_DISTANCE = 0.05
_JUMP = 3  # A batch this many times larger than any before may be the whole data.
# The wait after a false alarm doubles up to this, and then a look is taken without suspicion too.
_LONGEST_WAIT = 128


@record("repeats", "streak known values sizes distance largest waited wait")
@dataclass(frozen=True)
class Repeats:
    streak: Streak = Streak()
    #: The pieces at the parameters as the last step left them, if it found those.
    known: np.ndarray | None = None
    #: The pieces where it took its gradient, and the size of each group or tensor.
    values: np.ndarray | None = None
    sizes: np.ndarray | None = None
    #: How far one batch's pieces usually are from the next one's, and the most samples in any.
    distance: float = 0.0
    largest: float = 0.0
    #: The steps since the last look, and those that must pass before the next.
    waited: int = 0
    wait: int = 0

    def confirmed_by(self, evaluation: Evaluation, roundoff: float) -> bool:
        # Different batches can all have zero loss.
        known = self.known
        return known is not None and bool(known.any()) and evaluation.matches(known, roundoff)

    def observe(self, evaluation: Evaluation) -> tuple[Repeats, bool]:
        """Take in a batch, and say whether to look."""
        values, labels = evaluation.values, evaluation.identity.pieces
        sizes = (
            np.array(evaluation.layout.sizes)
            if labels is None or labels.sizes is None
            else labels.sizes
        )
        samples, usual, waited = float(sizes.sum()), self.distance, self.waited + 1
        look = 0 < _JUMP * self.largest < samples
        alike = self.sizes is not None and self.sizes.tobytes() == sizes.tobytes()
        if self.values is not None and self.values.shape == values.shape:
            # In units of the pieces, because the loss falls.
            scale = float(np.abs(values).sum() + np.abs(self.values).sum())
            distance = float(np.abs(values - self.values).sum()) / scale if scale else usual
            familiar = distance < _FAMILIAR * usual and waited > self.wait
            look = look or (alike and (familiar or waited > _LONGEST_WAIT))
            usual += (_NEWEST_DISTANCE if usual else 1.0) * (distance - usual)
        wait = min(2 * self.wait + 1, _LONGEST_WAIT) if look else self.wait
        largest = max(self.largest, samples)
        return Repeats(
            self.streak, None, values, sizes, usual, largest, 0 if look else waited, wait
        ), look
