"""Tasks with skewed groups, each split into training, validation and test rows."""

from collections.abc import Callable
from functools import cache, wraps

import torch
import torch.nn.functional as F
from torch import Tensor

from ..problems.data import affairs, mnist, randhie, sites
from ..tasks import Task
from . import tables

Split = tuple[Task, Task, Task]
_FEATURES = tables.CACHE / "sentence_features.pt"


def _task(x: Tensor, y: Tensor, groups: Tensor, risk: str = "worst group") -> Task:
    y = y.float() if y.is_floating_point() else y
    return Task("", "perceptron", risk, 0.0, x.float(), y, groups.unique(return_inverse=True)[1])


def _split(task: Task, seen: int, kept: Tensor | None = None) -> Split:
    """Of `seen` rows, each stays with its chance in `kept`, and a quarter of those validate."""
    rows, test = torch.randperm(len(task.x)).tensor_split([seen])
    rows = rows if kept is None else rows[torch.rand(seen) < kept[rows]]
    validation, train = rows.tensor_split([len(rows) // 4])
    return task.subset(train), task.subset(validation), task.subset(test)


def _small_digits() -> tuple[Tensor, Tensor]:
    x, y = mnist()
    return F.avg_pool2d(x.view(-1, 1, 28, 28), 2).flatten(1), y


def spurious_colour() -> Split:
    """Whether a digit is below 5. Its colour tells that on 95% of the rows, but not of the test."""
    x, digits = _small_digits()
    y = (digits < 5).long()

    def painted(rows: Tensor, agreement: float) -> Task:
        colour = torch.where(torch.rand(len(rows)) < agreement, y[rows], 1 - y[rows])
        channels = F.one_hot(colour, 2)[:, :, None] * (x[rows] - x.min())[:, None]
        return _task(channels.flatten(1), y[rows], 2 * y[rows] + colour)

    return tuple(map(painted, torch.randperm(5000).split([2400, 800, 1800]), (0.95, 0.95, 0.5)))


def long_tail() -> Split:
    x, y = _small_digits()
    return _split(_task(x, y, y), 3500, 0.08 ** (torch.randperm(10)[y] / 9))


def affairs_by_children() -> Split:
    x, y = affairs()
    return _split(_task(x, y, 2 * y + (x[:, 3] > x[:, 3].min())), 3200)


def visits_by_health() -> Split:
    """Whether a person saw a doctor, by that and by health that is at best fair."""
    x, visits = randhie()
    y = (visits > visits.min()).long()
    return _split(_task(x, y, 2 * y + (x[:, 7:9] > 0).any(dim=1)), 4000)


def classes_by_site() -> Split:
    x, y = sites()
    return _split(_task(x, y, 2 * y + (x[:, 0] > 1.2)), 4000)


@cache
def _sentence_features() -> tuple[Tensor, Tensor, Tensor]:
    if not _FEATURES.exists():
        from examples.fine_tune import Classifier, encode, rated_sentences

        ids, y, names = encode(list(rated_sentences())[::3])
        model, index = Classifier(2).eval(), {name: i for i, name in enumerate(sorted(set(names)))}
        model.head = torch.nn.Identity()
        with torch.no_grad():
            x = torch.cat([model(part) for part in ids.split(100)])
        tables.CACHE.mkdir(parents=True, exist_ok=True)
        torch.save((x / x.std(), y, torch.tensor([index[name] for name in names])), _FEATURES)
    return torch.load(_FEATURES)


def frozen_text() -> Split:
    """Sentiment from MiniLM's mean token, by source and sign."""
    task = _task(*_sentence_features())
    return _split(task, len(task.x) * 3 // 5)


def unequal_noise() -> Split:
    """A made-up regression, whose four groups differ in size, noise and slope."""
    groups = torch.multinomial(torch.tensor([0.6, 0.25, 0.1, 0.05]), 12_000, replacement=True)
    x, noise = torch.randn(12_000, 10), torch.tensor([0.3, 0.5, 0.2, 0.4])[groups]
    shared = torch.tanh(x @ torch.randn(10, 6) / 3).sum(dim=1) / 2
    y = shared + (x * torch.randn(4, 10)[groups]).sum(dim=1) / 6 + noise * torch.randn(12_000)
    return _split(_task(torch.cat([x, F.one_hot(groups)], dim=1), y, groups), 3200)


def hardest_digits() -> Split:
    x, y = _small_digits()
    return _split(_task(x, y, y, "CVaR"), 3200)


def _from_table(table: Callable[[], tables.Table]) -> Callable[[], Split]:
    @wraps(table, assigned=("__name__", "__doc__"))
    def make() -> Split:
        x, y, attribute = tables.tensors(table)
        return _split(_task(x, y, 2 * y + attribute), 4000)

    return make


_DEVELOPMENT_TABLES = [
    _from_table(tables.wages_by_ethnicity),
    _from_table(tables.insurance_by_spouse),
    _from_table(tables.votes_by_race),
    _from_table(tables.comedies_by_length),
]
_OTHER_TABLES = [
    _from_table(tables.injuries_by_seatbelt),
    _from_table(tables.income_by_gender),
    _from_table(tables.vocabulary_by_birthplace),
    _from_table(tables.pharmacy_by_insurance),
]

#: The tuner's constants were chosen on these alone.
DEVELOPMENT = [spurious_colour, affairs_by_children, frozen_text, unequal_noise]
DEVELOPMENT += _DEVELOPMENT_TABLES
OTHERS = [long_tail, visits_by_health, classes_by_site, hardest_digits, *_OTHER_TABLES]
#: Real tables with two classes and a binary attribute.
BINARY_TABLES = [affairs_by_children, *_DEVELOPMENT_TABLES, visits_by_health, *_OTHER_TABLES]
#: Their groups cross the label with an attribute.
WITH_ATTRIBUTE = [*BINARY_TABLES, spurious_colour, classes_by_site, frozen_text]


def attribute_of(task: Task) -> Tensor:
    """Return each row's attribute, for a part of one of `BINARY_TABLES`."""
    return task.groups % 2


def split_of(make: Callable[[], Split], seed: int) -> Split:
    if make is frozen_text:
        # Making them draws random numbers, but only the first time.
        _sentence_features()
    torch.manual_seed(seed)
    return make()


def scores(task: Task, model: torch.nn.Module) -> tuple[float, float]:
    """Return the objective, and the worst group's accuracy if there is one."""
    return (task.value(model), float("nan")) if task.risk == "CVaR" else task.worst_group(model)
