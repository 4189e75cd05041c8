"""`fit` with a metric, and with limits on true rates. The best possible rates are closed forms."""

import warnings
from statistics import NormalDist

import matplotlib
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_srd import (
    L1,
    AtMost,
    Constrained,
    Max,
    Mean,
    SRDescent,
    Sum,
    ValidationTuner,
    evaluate,
    fit,
    group_means,
)
from torch_srd.held_out.path import DecayPath
from torch_srd.held_out.tuning import Check, TunerState, Tuning

NORMAL = NormalDist()


def rows(count, seed):
    """Class 0 is N(−1, 1) and class 1 is N(1, 1). At site 1, class 1 is the commoner."""
    generator = torch.Generator().manual_seed(seed)
    site = torch.arange(count) % 2
    y = (torch.rand(count, generator=generator) < 0.3 + 0.4 * site).long()
    noise = torch.randn(count, generator=generator, dtype=torch.float64)
    return torch.stack([2 * y - 1 + noise, site.double()], dim=1), y, site


def in_batches(data):
    return list(zip(*(column.split(250) for column in data)))


def linear():
    torch.manual_seed(0)
    return nn.Linear(2, 2).double()


def limited(model, rates):
    """`rates` takes each row's probability or decision."""

    def fn(batch):
        logits = model(batch[0])
        losses = F.cross_entropy(logits, batch[1], reduction="none")
        return Constrained(losses, rates(logits.softmax(dim=1)[:, 1], batch))

    def metric(batch):
        predicted = model(batch[0]).argmax(dim=1)
        return Constrained(predicted != batch[1], rates(predicted.float(), batch))

    return fn, metric


def false_alarms(positive, batch, limit=0.05):
    return group_means(positive, batch[1])[0] - limit


def parity(positive, batch):
    first, second = group_means(positive, batch[2])
    return [first - second - 0.05, second - first - 0.05]


@pytest.mark.parametrize("form", [tuple, in_batches])
def test_the_metric_evens_out_errors_that_the_losses_do_not(form):
    # The threshold 0 gives both classes the error Φ(−1). Doubling one class's loss moves it.
    train, validation, test = rows(2000, 0), rows(1000, 1), rows(20_000, 2)
    model, worst = nn.Linear(1, 2).double(), []
    losses = lambda b: F.cross_entropy(model(b[0][:, :1]), b[1], reduction="none")
    fn = lambda b: group_means(losses(b) * (1 + b[1]), b[1])
    errors = lambda b: group_means(model(b[0][:, :1]).argmax(dim=1) != b[1], b[1])
    for metric in None, errors:
        result = fit(model, fn, form(train), validation, metric=metric, progress=False)
        worst.append(evaluate(errors, test).value)
    assert worst[1] < NORMAL.cdf(-1) + 0.02 < worst[0]
    assert result.metric == evaluate(errors, validation)
    assert result.validation == evaluate(fn, validation)


@pytest.mark.parametrize("form, epochs", [(tuple, None), (in_batches, None), (tuple, 24)])
def test_a_false_alarm_rate_holds_on_new_rows(form, epochs):
    fn, metric = limited(model := linear(), false_alarms)
    options = {"metric": metric, "progress": False, "max_epochs": epochs}
    result = fit(model, fn, form(rows(3000, 0)), rows(2000, 1), Mean(), **options)
    report = evaluate(metric, rows(40_000, 2), Mean())
    # A threshold on x alone with 3% of false alarms misses Φ(Φ⁻¹(0.97) − 2) of class 1.
    assert report.value < (0.03 + NORMAL.cdf(NORMAL.inv_cdf(0.97) - 2)) / 2
    assert -0.02 < report.constraints[0] < 0.003 and "but" not in result.message


def test_a_parity_gap_holds_on_new_rows_in_a_loop_of_ones_own():
    fn, metric = limited(model := linear(), parity)
    train, opt = rows(4000, 0), SRDescent(model.parameters(), Mean())
    tuner = ValidationTuner(opt, model, fn, rows(4000, 1), metric, train)
    while not tuner.done:
        opt.step(lambda: fn(train))
        tuner.step()
    tuner.restore()
    # Without the limit the gap is 0.45. Ignoring the site gives 0.27, and an error of 0.16.
    report = evaluate(metric, rows(40_000, 2), Mean())
    assert max(report.constraints) < 0.005 and report.value < 0.25
    assert min(row["violation"] for row in tuner.history) == 0


def test_limits_that_cannot_be_met_are_named():
    errors = lambda positive, batch: group_means((positive - batch[1]).abs(), batch[1]) - 0.02
    fn, metric = limited(model := linear(), errors)
    with pytest.warns(UserWarning, match="no checkpoint meets the limits"):
        result = fit(model, fn, rows(300, 0), rows(300, 1), Mean(), metric=metric, max_epochs=9)
    assert "no checkpoint meets" in result.message
    matplotlib.use("Agg")
    titles = [axis.get_ylabel() for axis in result.plot().axes]
    assert titles == ["objective", "metric", "violation", "weight decay"]


def test_too_few_rows_for_a_limit_are_named():
    fn, metric = limited(model := linear(), parity)
    with pytest.warns(UserWarning, match="too few to tell"):
        fit(model, fn, rows(100, 0), rows(60, 1), Mean(), metric=metric, progress=False)


def test_limits_on_the_losses_themselves_need_no_metric():
    model = linear()

    def fn(batch):
        losses = F.cross_entropy(model(batch[0]), batch[1], reduction="none")
        return Constrained(losses, group_means(losses, batch[1])[1] - 0.2)

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        fit(model, fn, rows(3000, 0), rows(3000, 1), Mean(), progress=False)
    assert -0.03 < evaluate(fn, rows(40_000, 2), Mean()).constraints[0] < 0.005


def test_a_limit_on_the_parameters_gets_no_margin():
    model = linear()
    losses = lambda batch: F.cross_entropy(model(batch[0]), batch[1], reduction="none")
    fn = lambda batch: Constrained(losses(batch), AtMost(L1(), model.weight, 0.5))
    with pytest.raises(ValueError, match="refit"):
        fit(model, fn, rows(200, 0), rows(200, 1), Mean(), refit=True)
    fit(model, fn, rows(200, 0), rows(200, 1), Mean(), max_epochs=12, progress=False)
    assert model.weight.abs().sum().item() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("objective", [Max(), Sum(Max(), Max())])
def test_scalar_losses_and_metrics(objective):
    model, validation = linear(), rows(2000, 1)
    fn = lambda b: [F.cross_entropy(model(b[0]), b[1]), 1e-3 * model.weight.square().sum()]
    error = lambda b: (model(b[0]).argmax(dim=1) != b[1]).double().mean()
    # A plain number, as other libraries' metrics give, or one tensor for each term.
    metric = lambda b: error(b).item() if isinstance(objective, Max) else [error(b), 0 * error(b)]
    result = fit(model, fn, rows(500, 0), validation, objective, metric=metric, max_epochs=9)
    assert result.metric.value == pytest.approx(error(validation).item())
    assert result.metric.value < NORMAL.cdf(-1) + 0.01


@pytest.mark.parametrize(
    "metric, loss, wins",
    [(0.33, 0.5, True), (0.28, 1.0, False), (0.45, 0.01, False), (0.15, 100.0, True)],
    ids=["a better loss", "a lucky rate", "a clearly worse rate", "a clearly better rate"],
)
def test_the_loss_decides_only_within_the_metrics_noise(metric, loss, wins):
    best = Check(1, Tuning(0.0), 0.7, 0.7, 0.3, 0.3, expected=(0.3, 0.7))
    state = TunerState(best.tuning, (), DecayPath.at(0.0, 0.7, 0.0, 1.0), (best,), noise=0.05)
    assert (state.estimate_of(metric, loss) < best.estimate) == wins
