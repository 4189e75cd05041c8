"""The peak memory of full-batch steps on a pretrained encoder, in a fresh process."""

import torch

from torch_srd import SRDescent

from ..peak_memory import PeakMemory
from ..pretrained import TASKS
from ..processes import in_a_fresh_process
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
    rows = [in_a_fresh_process(peak, each) for each in ("a plain backward pass", "SRDescent")]
    header = ["", "copies of the parameters", "objective"]
    report.table(f"MiniLM on {ROWS} sentences, for {STEPS} steps", header, rows)
