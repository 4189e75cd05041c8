"""Fine-tuning a pretrained encoder for its worst group, as in examples/fine_tune.py."""

import random

import numpy as np
import torch
from torch import nn

from examples.fine_tune import BATCH, Classifier, encode, rated_sentences

from ..batches import HEADER, Contest
from ..report import Report
from ..tasks import Task

SENTENCES, BATCHES = 800, 100


class Sentiment(Task):
    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return Classifier(2)


def contest() -> Contest:
    ids, labels, names = encode(random.Random(0).sample(list(rated_sentences()), SENTENCES))
    groups = torch.from_numpy(np.unique(names, return_inverse=True)[1])
    task = Sentiment("sentences", "MiniLM", "worst group", 0.0, ids, labels, groups)
    return Contest.of(task, BATCH, BATCHES)


def run(report: Report, full: bool) -> None:
    row = contest().row(seeds=3 if full else 1, rates={"Adam": 1e-4})
    report.table(f"After {BATCHES} batches of {BATCH}", HEADER, [row])
