"""Tunes each peer on a grid that grows until its best point is inside it.

That takes hours, so the final values are kept in `tuned.json`. Delete it to tune again.
"""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from .loops import Peer
from .tasks import Task

STORE = Path(__file__).with_name("tuned.json")
# Neighbours on a grid differ by these factors.
_SPACING = {"lr": 2.5, "eta": 5.0}
_MOST_MOVES = 8
_FULL_BATCH_RATES = {"Adam": 0.02, "Muon": 0.02, "Schedule-Free": 0.02}


def stored_score(key: str, peer: Peer, run: Callable[[], float]) -> float:
    if str(peer) not in _stored().get(key, {}):
        value, stored = run(), _stored()
        stored.setdefault(key, {})[str(peer)] = float(f"{min(value, 1e30):.6g}")
        STORE.write_text(json.dumps(stored, indent=1, sort_keys=True) + "\n")
    return _stored()[key][str(peer)]


def tuned_peers(
    task: Task, score: Callable[[Peer], float], rates: dict[str, float] | None = None
) -> list[Peer]:
    """Return each kind of peer at its best setting, the best of all first.

    `rates` holds each inner optimizer's first guess. The default is for full batches.
    """
    peers = [] if rates else [Peer("L-BFGS", 1.0)]
    rates = rates or _FULL_BATCH_RATES
    if task.risk == "CVaR":
        peers += [climb(Peer(inner, lr), "lr", score) for inner, lr in rates.items()]
    else:
        peers.append(climb(Peer("Adam", rates["Adam"]), "lr", score))
        eta = 0.2
        for inner, lr in rates.items():
            peer, last = Peer(inner, lr, eta), None
            while peer != last:
                peer, last = climb(climb(peer, "lr", score), "eta", score), peer
            peers.append(peer)
            eta = peer.eta
    return sorted(peers, key=score)


def _stored() -> dict[str, dict[str, float]]:
    return json.loads(STORE.read_text()) if STORE.exists() else {}


def climb(peer: Peer, name: str, score: Callable[[Peer], float]) -> Peer:
    for factor in (_SPACING[name], 1 / _SPACING[name]):
        start = peer
        for _ in range(_MOST_MOVES):
            other = replace(peer, **{name: getattr(peer, name) * factor})
            if not score(other) < score(peer) or math.isclose(score(other), score(peer)):
                break
            peer = other
        if peer != start:
            break
    return peer
