"""Fine-tuning pretrained models for the worst group, against tuned fused AdamW in group DRO."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import torch
from torch import nn

from torch_srd import group_means

from ..batches import Contest
from ..loops import Peer, train_on_batches
from ..peak_memory import PeakMemory
from ..pretrained import TASKS
from ..report import Report
from ..tuning import climb, stored_score

BATCHES, _ETA = 100, 0.04
HEADER = [
    "model",
    "peer",
    "held-out worst loss, ours",
    "the peer's",
    "ratio",
    "time over the peer's",
]
HEADER += ["memory, in copies of the trainable parameters", "the peer's"]


def train(name: str, peer: Peer | None, seed: int) -> tuple[float, float, float]:
    """Return the held-out worst loss, the seconds, and the peak memory beyond the model."""
    make, size, _ = TASKS[name]
    contest = Contest.of(make(), size, BATCHES)
    model, unseen, peaks = contest.task.model(seed), contest.held_out, []

    @torch.no_grad()
    def worst_loss(model: nn.Module) -> float:
        peaks.append(memory.in_copies())
        parts = torch.arange(len(unseen.x)).split(100)
        losses = torch.cat([unseen.losses(model.eval(), rows) for rows in parts])
        return float(group_means(losses, unseen.groups).max())

    memory = PeakMemory(model)
    loop = peer.train if peer else train_on_batches
    watch = loop(contest.task, model, contest.batches(seed), BATCHES, worst_loss)
    return watch.final, watch.trace[-1][0], peaks[0]


def in_a_fresh_process(*arguments: object) -> tuple[float, float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(train, *arguments).result()


def tuned_peer(name: str) -> Peer:
    """Its rate is tuned on the very held-out loss that is reported, on seed 0."""
    key = f"{name}, {BATCHES} batches, held out"
    score = lambda peer: stored_score(key, peer, lambda: train(name, peer, 0)[0])
    return climb(Peer("fused AdamW", TASKS[name][2], _ETA), "lr", score)


def row(name: str) -> list[object]:
    peer = tuned_peer(name)
    ours, theirs = (in_a_fresh_process(name, each, 1) for each in (None, peer))
    return [
        name,
        peer,
        ours[0],
        theirs[0],
        ours[0] / theirs[0],
        ours[1] / theirs[1],
        ours[2],
        theirs[2],
    ]


def run(report: Report, full: bool) -> None:
    report.table(f"After {BATCHES} batches", HEADER, map(row, list(TASKS)[: None if full else 1]))
