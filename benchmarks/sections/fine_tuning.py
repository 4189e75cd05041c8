"""Fine-tuning pretrained models for the worst group, against tuned fused AdamW in group DRO."""

import time
from statistics import median
from typing import Any

import torch
from torch import nn

from torch_srd import evaluate, fit

from ..batches import Contest
from ..loops import Peer, train_on_batches
from ..peak_memory import PeakMemory
from ..pretrained import TASKS
from ..processes import in_a_fresh_process
from ..report import Report
from ..tasks import Task
from ..tuning import climb, stored_score

BATCHES, _ETA, _GRID, _VALIDATION_ROWS = 100, 0.04, 4, 200
HEADER = ["model", "peer", "its held-out worst loss", "the plain loop's over that", "fit's"]
HEADER += ["fit's lr", "the loop's time over the peer's", "fit's over a grid of four"]
HEADER += ["the loop's memory, in copies of the trainable parameters", "the peer's"]


def _contest(name: str) -> Contest:
    make, size, _ = TASKS[name]
    return Contest.of(make(), size, BATCHES)


def _worst_loss(task: Task, model: nn.Module) -> float:
    parts = list(torch.arange(len(task.x)).split(100))
    return evaluate(lambda rows: task.pieces(model.eval(), rows), parts).value


def train(name: str, peer: Peer | None, seed: int) -> tuple[float, float, float]:
    """Return the held-out worst loss, the seconds, and the peak memory beyond the model."""
    contest = _contest(name)
    model, peaks = contest.task.model(seed), []

    def measure(model: nn.Module) -> float:
        peaks.append(memory.in_copies())
        return _worst_loss(contest.held_out, model)

    memory = PeakMemory(model)
    loop = peer.train if peer else train_on_batches
    watch = loop(contest.task, model, contest.batches(seed), BATCHES, measure)
    return watch.final, watch.trace[-1][0], peaks[0]


def train_by_fit(name: str, seed: int) -> tuple[float, float, str]:
    """Return that loss, the seconds and the `lr`. It validates on rows that no batch holds."""
    contest = _contest(name)
    model, batches = contest.task.model(seed), contest.batches(seed)
    rows = torch.arange(len(contest.task.x))
    validation = rows[~torch.isin(rows, torch.cat(batches))][:_VALIDATION_ROWS]
    start = time.perf_counter()
    result = fit(
        model,
        lambda batch: contest.task.pieces(model, batch[0]),
        [(rows,) for rows in batches],
        [(rows,) for rows in validation.split(50)],
        max_epochs=1,
        progress=False,
    )
    seconds, lr = time.perf_counter() - start, result.message.split("lr=")[1].split(";")[0]
    return _worst_loss(contest.held_out, model), seconds, lr.rstrip(".")


def tuned_peer(name: str) -> Peer:
    """Its rate is tuned on the very held-out loss that is reported, on seed 0."""
    key = f"{name}, {BATCHES} batches, held out"
    score = lambda peer: stored_score(key, peer, lambda: train(name, peer, 0)[0])
    return climb(Peer("fused AdamW", TASKS[name][2], _ETA), "lr", score)


def _figures(name: str, peer: Peer, seed: int) -> list[Any]:
    loop, theirs = (in_a_fresh_process(train, name, each, seed) for each in (None, peer))
    loss, seconds, lr = in_a_fresh_process(train_by_fit, name, seed)
    losses = theirs[0], loop[0] / theirs[0], loss / theirs[0]
    times = loop[1] / theirs[1], seconds / (_GRID * theirs[1])
    return [*losses, lr, *times, loop[2], theirs[2]]


def _with_range(ratios: list[float]) -> str:
    return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def row(name: str, seeds: range) -> list[object]:
    """Medians and ranges, since a seed can halve or double the worst group's held-out loss."""
    peer = tuned_peer(name)
    theirs, loop, fitted, rates, *costs = map(list, zip(*(_figures(name, peer, s) for s in seeds)))
    losses = median(theirs), _with_range(loop), _with_range(fitted)
    return [name, peer, *losses, ", ".join(rates), *map(median, costs)]


def seed_row(seed: int) -> list[object]:
    contest = _contest("MiniLM, stock head")
    task, unseen = contest.task, contest.held_out
    train_on_batches(task, model := task.model(seed), contest.batches(seed), BATCHES + 1)
    with torch.no_grad():
        correct = model.eval()(unseen.x).argmax(dim=1) == unseen.y
    return [seed, _worst_loss(unseen, model), f"{correct.float().mean():.1%}"]


def run(report: Report, full: bool) -> None:
    names, seeds = (list(TASKS), range(1, 4)) if full else (list(TASKS)[:1], range(1, 2))
    report.table(f"After {BATCHES} batches", HEADER, (row(name, seeds) for name in names))
    if full:
        header = ["seed", "held-out worst loss", "held-out accuracy"]
        report.table(
            "MiniLM with its stock head, in the plain loop", header, map(seed_row, range(21, 26))
        )
