"""The peak memory of full-batch steps on a pretrained encoder, in a fresh process."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import torch

from torch_srd import SRDescent

from ..peak_memory import PeakMemory
from ..pretrained import TASKS
from ..report import Report

ROWS, STEPS = 32, 16


def peak(optimizer: str) -> list[object]:
    task = TASKS["MiniLM"][0]().subset(torch.arange(ROWS))
    model = task.model(0).eval()
    memory = PeakMemory(model)
    if optimizer == "a plain backward pass":
        task.pieces(model).max().backward()
        return [optimizer, memory.in_copies(), ""]
    opt = SRDescent(model.parameters(), weight_decay=1e-4)
    for _ in range(STEPS):
        opt.step(lambda: task.pieces(model))
    return [optimizer, memory.in_copies(), opt.info.value]


def run(report: Report, full: bool) -> None:
    context = multiprocessing.get_context("spawn")
    rows = []
    for optimizer in ("a plain backward pass", "SRDescent"):
        with ProcessPoolExecutor(1, context) as pool:
            rows.append(pool.submit(peak, optimizer).result())
    header = ["", "copies of the parameters", "objective"]
    report.table(f"MiniLM on {ROWS} sentences, for {STEPS} steps", header, rows)
