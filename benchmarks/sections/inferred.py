"""Worst-group test accuracy where only validation rows have groups: `infer_groups`, then `fit`."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F

from torch_srd import fit, group_means, infer_groups

from ..held_out.peers import Selection, just_train_twice, last_layer_refit, peer_results
from ..held_out.stored import stored
from ..held_out.tasks import (
    DEVELOPMENT,
    OTHERS,
    WITH_ATTRIBUTE,
    Split,
    attribute_of,
    scores,
    split_of,
)
from ..report import Report
from ..tasks import Task

PEERS = {"last layer refit": last_layer_refit, "just train twice": just_train_twice}
#: Tables whose attribute is one column, which can be taken out.
HIDDEN = {"wages_by_ethnicity", "insurance_by_spouse", "injuries_by_seatbelt", "income_by_gender"}
HEADER = ["task", "rows in their true group", "inferred groups", "true groups", *PEERS]


def with_inferred_groups(train: Task, validation: Task, seed: int) -> Task:
    features = [torch.column_stack([t.x, F.one_hot(t.y)]) for t in (train, validation)]
    return replace(train, groups=infer_groups(*features, validation.groups, seed))


def worst_accuracy(train: Task, validation: Task, test: Task, seed: int) -> float:
    model = train.model(seed)

    def errors(batch: dict) -> torch.Tensor:
        return group_means(model(batch["x"]).argmax(dim=1) != batch["y"], batch["groups"])

    def losses(batch: dict) -> torch.Tensor:
        each = F.cross_entropy(model(batch["x"]), batch["y"], reduction="none")
        return group_means(each, batch["groups"])

    data = [{"x": t.x, "y": t.y, "groups": t.groups} for t in (train, validation)]
    fit(model, losses, *data, metric=errors, progress=False)
    return scores(test, model)[1]


def without_attribute(split: Split) -> Split:
    """Drop the attribute's own column, which makes inference trivial."""
    correlations = torch.column_stack([attribute_of(split[0]), split[0].x]).T.corrcoef()[0, 1:]
    own = correlations.abs() > 0.999
    assert own.any()
    return tuple(replace(task, x=task.x[:, ~own]) for task in split)


def figures(make: Callable[[], Split], seed: int, hidden: bool) -> list[float]:
    split = split_of(make, seed)
    if hidden:
        split = without_attribute(split)
        peers = stored(f"{make.__name__}-hidden-{seed}", lambda: peer_scores(split, seed))
    else:
        peers = peer_results(make, seed)
    train, validation, test = split
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "some groups have too few|the features cannot predict")
        inferred = with_inferred_groups(train, validation, seed)
        agreement = float((inferred.groups == train.groups).double().mean())
        true = worst_accuracy(train, validation, test, seed)
        ours = true if agreement == 1 else worst_accuracy(inferred, validation, test, seed)
    return [agreement, ours, true, *(peers[name][1] for name in PEERS)]


def peer_scores(split: Split, seed: int) -> dict[str, list[float]]:
    train, validation, test = split
    results = {}
    for name, peer in PEERS.items():
        selection = Selection(validation)
        peer(train, selection, seed)
        results[name] = selection.tested(test)
    return results


def rows(tasks: list[Callable[[], Split]], seeds: range, hidden: bool) -> Iterator[list[str]]:
    means = []
    for make in tasks:
        means.append(np.mean([figures(make, seed, hidden) for seed in seeds], axis=0))
        yield [make.__name__.replace("_", " "), *(f"{each:.1%}" for each in means[-1])]
    yield ["mean", *(f"{each:.1%}" for each in np.mean(means, axis=0))]


def run(report: Report, full: bool) -> None:
    seeds, count = range(10, 13 if full else 11), None if full else 1
    for title, tasks in ("Development tasks", DEVELOPMENT), ("Other tasks", OTHERS):
        given = [make for make in tasks if make in WITH_ATTRIBUTE]
        report.table(title, HEADER, rows(given[:count], seeds, hidden=False))
        if full:
            tables = [make for make in tasks if make.__name__ in HIDDEN]
            title += ", without the attribute's column"
            report.table(title, HEADER, rows(tables, seeds, hidden=True))
