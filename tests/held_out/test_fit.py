"""`fit` and `ValidationTuner`."""

import io
import warnings
from pathlib import Path

import matplotlib
import pytest
import torch
from torch import nn

from tests.support import assert_same, flat
from torch_srd import (
    Chunked,
    Constrained,
    CVaR,
    Mean,
    SRDescent,
    ValidationTuner,
    evaluate,
    fit,
    group_means,
)

from .problem import BATCHES, TEST, TRAIN, VALIDATION, Run, network

both_kinds = pytest.mark.parametrize("train", [[TRAIN], BATCHES], ids=["whole", "batches"])


def worst_error(model):
    return evaluate(lambda b: group_means(model(b[0]).argmax(1) != b[1], b[2]), TEST).value


@both_kinds
@pytest.mark.parametrize("refit", [False, True])
def test_it_comes_near_the_best_possible_worst_group(train, refit, capsys):
    # The least possible error is Φ(−1) = 0.16, and memorising gives over 0.5.
    model, fn = network()
    result = fit(model, fn, train, VALIDATION, refit=refit)
    assert worst_error(model) < 0.33 and not model.training and len(result.history) < 60
    assert (result.validation == evaluate(fn, VALIDATION)) != refit
    assert str(result.validation) in capsys.readouterr().out


@both_kinds
def test_the_losses_scale_changes_nothing(train):
    (first, fn), (second, scaled) = network(), network(1024.0)
    plain = fit(first, fn, train, VALIDATION, progress=False, max_epochs=8)
    other = fit(second, scaled, train, VALIDATION, progress=False, max_epochs=8)
    assert other.weight_decay == pytest.approx(1024 * plain.weight_decay, rel=1e-3)
    torch.testing.assert_close(
        flat(first.parameters()), flat(second.parameters()), atol=1e-3, rtol=0
    )


@both_kinds
@pytest.mark.parametrize("offset", [-300.0, 300.0])
def test_a_constant_in_the_losses_changes_nothing(train, offset):
    (first, fn), (second, other) = network(), network()
    shifted = lambda b: group_means(other.losses(b) + offset, b[2])
    plain = fit(first, fn, train, VALIDATION, progress=False, max_epochs=8)
    result = fit(second, shifted, train, VALIDATION, progress=False, max_epochs=8)
    if train is BATCHES:
        # The first epoch's step sizes see the constant, so the runs part.
        assert result.validation.value - offset < 1.05 * plain.validation.value
    else:
        assert result.validation.value - offset == pytest.approx(plain.validation.value, rel=1e-4)
        assert result.weight_decay == pytest.approx(plain.weight_decay, rel=1e-4)


def test_the_reports_keep_the_losses_own_zero():
    model, fn = network()
    opt = SRDescent(model.parameters(), batches="full")
    ValidationTuner(opt, model, fn, VALIDATION)
    before = fn(TRAIN)
    assert opt.step(lambda: fn(TRAIN)).item() == pytest.approx(before.max().item())
    assert list(opt.info.group_losses.values()) == pytest.approx(before.tolist())
    assert opt.info.value == pytest.approx(fn(TRAIN).max().item())


@pytest.mark.parametrize("scale, columns", [(1e5, 1.0), (1.0, [1.0, 1, 100, 1000])])
def test_a_network_learns_raw_targets_and_raw_columns(scale, columns):
    x, model = torch.randn(900, 4), nn.Sequential(nn.Linear(4, 64), nn.ReLU(), nn.Linear(64, 1))
    y = scale * (x[:, :1] + x[:, 1:2] + 0.3 * torch.randn(900, 1))
    train, validation, test = zip((x * torch.tensor(columns)).split(300), y.split(300))
    fn = lambda b: (model(b[0]) - b[1]) ** 2
    fit(model, fn, train, validation, Mean(), progress=False)
    # The noise is 0.09, and predicting 0 gives 2.09.
    assert evaluate(fn, test, Mean()).value < 0.2 * scale**2


def test_an_untrained_result_is_named():
    (model, fn), (x, y, groups) = network(), VALIDATION
    fit(model, fn, TRAIN, VALIDATION, progress=False, max_epochs=5)
    with pytest.warns(UserWarning, match="untrained"):
        result = fit(model, fn, (x, 1 - y, groups), VALIDATION, progress=False, max_epochs=3)
    assert "untrained" in result.message and "max_epochs" in result.message


@pytest.mark.parametrize("objective, is_coin", [(CVaR(0.1), True), (Mean(), False)])
def test_a_classifier_that_ends_as_a_coin_is_named(objective, is_coin):
    x, model = torch.randn(1200, 3), nn.Linear(3, 2)
    y = (x[:, 0] + torch.randn(1200) > 0).long()
    fn = lambda b: nn.functional.cross_entropy(model(b[0]), b[1], reduction="none")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(model, fn, *zip(x.split(600), y.split(600)), objective, progress=False)
    assert ("same output" in result.message) == bool(caught) == is_coin


@both_kinds
def test_it_resumes_exactly(train):
    whole, file = Run(train).train(8), io.BytesIO()
    torch.save(whole.state(), file)
    resumed = Run(train).load(torch.load(io.BytesIO(file.getvalue()))).train(3)
    assert_same(whole.train(3).model.state_dict(), resumed.model.state_dict())
    assert whole.tuner.history == resumed.tuner.history
    assert whole.opt.info.minibatch == (len(train) > 1)


def test_chunks_are_one_whole_batch():
    (first, fn), (second, other) = network(), network()
    options = {"max_epochs": 3, "refit": True, "progress": False}
    fit(first, fn, TRAIN, VALIDATION, **options)
    fit(second, other, Chunked(other, BATCHES), VALIDATION, **options)
    torch.testing.assert_close(
        flat(first.parameters()), flat(second.parameters()), atol=1e-5, rtol=0
    )


def test_a_stored_tuner_opens():
    state = torch.load(Path(__file__).parents[1] / "fixtures" / "tuner_3.pt")
    run = Run([TRAIN]).load(state)
    run.tuner.restore()
    assert_same(dict(run.model.state_dict()), state[2]["checkpoint"])
    assert len(run.train(1).tuner.history) == 8


def test_a_tail_risk_of_a_regression():
    x, model = torch.randn(1500, 40).double(), nn.Linear(40, 1).double()
    y = x[:, :1] + torch.randn(1500, 1)
    fn, parts = lambda b: (model(b[0]) - b[1]) ** 2, list(zip(x.split(50), y.split(50)))
    fit(model, fn, parts[0], parts[1:5], CVaR(0.5), progress=False)
    # With 40 features in 50 rows, the unregularised fit has five times the noise's 1.86.
    assert evaluate(fn, parts[5:], CVaR(0.5)).value < 4


@pytest.mark.parametrize("size, scale", [(300, 100.0), (300, 1e5), (30, 100.0)])
def test_raw_targets_are_learned(size, scale):
    x, model = torch.randn(600, 3).double(), nn.Linear(3, 1).double()
    y = scale * (5 + x[:, :1] + 0.1 * torch.randn(600, 1))
    fn, train = lambda b: (model(b[0]) - b[1]) ** 2, list(zip(x[:300].split(size), y.split(size)))
    result = fit(model, fn, train, (x[300:], y[300:]), Mean(), progress=False)
    assert result.validation.value < 1.5 * (0.1 * scale) ** 2


def test_ctrl_c_leaves_the_best_checkpoint():
    (model, fn), (expected, other), validations = network(), network(), []

    def interrupted(batch):
        validations.extend([1] * (batch is VALIDATION))
        if len(validations) >= 3 and batch is TRAIN:
            raise KeyboardInterrupt
        return fn(batch)

    with pytest.raises(KeyboardInterrupt):
        fit(model, interrupted, TRAIN, VALIDATION, progress=False)
    fit(expected, other, TRAIN, VALIDATION, progress=False, max_epochs=2)
    assert_same(model.state_dict(), expected.state_dict())
    assert not model.training


def test_a_group_with_few_rows_is_named_and_does_not_steer():
    x, y, groups = VALIDATION
    kept, ends = torch.cat([(groups != 1).nonzero(), (groups == 1).nonzero()[:2]])[:, 0], []
    for sign in 1, -5:
        rows, (model, fn) = x[kept], network()
        rows[-2:] *= sign
        with pytest.warns(UserWarning, match="1 has 2"):
            fit(model, fn, TRAIN, (rows, y[kept], groups[kept]), progress=False, max_epochs=8)
        ends.append(flat(model.parameters()))
    assert torch.equal(*ends)


@pytest.mark.parametrize(
    "train, validation, message",
    [
        ([], VALIDATION, "training data is empty"),
        (tuple(c[:0] for c in TRAIN), VALIDATION, "empty"),
        (TRAIN, [], "validation data.*empty"),
        (iter(BATCHES), VALIDATION, "train must be re-iterable"),
        (TRAIN, iter(BATCHES), "validation must be re-iterable"),
    ],
)
def test_bad_data_is_named_before_any_training(train, validation, message):
    model, fn = network()
    with pytest.raises((TypeError, ValueError), match=message):
        fit(model, fn, train, validation, progress=False)
    assert_same(model.state_dict(), network()[0].state_dict())


def test_a_metric_must_have_the_same_limits():
    model, fn = network()
    with pytest.raises(ValueError, match="12 constraints and metric 0"):
        fit(model, lambda b: Constrained(fn(b), model[0].bias), TRAIN, VALIDATION, metric=fn)


def test_parameter_groups_keep_their_ratios_and_layers_their_modes():
    model, fn = network()
    groups = [{"params": model[i].parameters(), "weight_decay": d} for i, d in ((0, 0.01), (2, 0))]
    model[1].eval()
    tuner = ValidationTuner(opt := SRDescent(groups), model, fn, VALIDATION)
    while not tuner.done:
        opt.step(lambda: fn(TRAIN))
        tuner.step()
    assert opt.param_groups[0]["weight_decay"] > 0.01 and not opt.param_groups[1]["weight_decay"]
    assert [layer.training for layer in model] == [True, False, True]


def test_the_plot_and_the_curves():
    class Writer(list):
        add_histogram = add_scalar = lambda self, tag, value, step: self.append((tag, value))

    matplotlib.use("Agg")
    result = fit(
        *network(), TRAIN, VALIDATION, max_epochs=3, progress=False, writer=(w := Writer())
    )
    curve = [row["validation"] for row in result.history]
    assert [value for tag, value in w if tag == "srd_fit/validation"] == curve
    assert list(result.plot().axes[0].lines[1].get_ydata()) == curve
    chosen_by = [row["estimate"] for row in result.history]
    assert list(result.plot().axes[0].lines[2].get_ydata()) == chosen_by
    assert len([value for tag, value in w if tag == "srd_fit_validation/3"]) == 3
