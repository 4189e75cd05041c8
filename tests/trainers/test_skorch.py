"""The skorch estimators on the real package."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from skorch.dataset import Dataset
from skorch.helper import predefined_split
from torch import nn

from tests.support import flat
from torch_srd import CVaR, Max
from torch_srd.trainers.skorch import SRDClassifier, SRDRegressor, TunerCallback

QUIET = {"verbose": 0, "train_split": None}


def test_the_worst_group_on_a_full_batch():
    # Nine targets at 0 and one at 4: the worst group is best served by 2, and the mean by 0.4.
    groups = (np.arange(10) == 0).astype(np.int64)
    x = {"features": np.zeros((10, 1), np.float32), "groups": groups}
    net = SRDRegressor(nn.Linear(1, 1), max_epochs=20, **QUIET)
    net.fit(x, 4 * groups[:, None].astype(np.float32))
    assert net.predict(x) == pytest.approx(2, abs=1e-3)
    assert net.history[-1, "train_loss"] == pytest.approx(4, abs=1e-3)


def test_a_boolean_column_is_two_groups():
    table = pd.DataFrame({"height": np.zeros(8, np.float32), "groups": np.arange(8) == 0})
    net = SRDRegressor(nn.Linear(1, 1), max_epochs=20, **QUIET)
    net.fit(table, 4 * table[["groups"]].to_numpy(np.float32))
    assert net.predict(table) == pytest.approx(2, abs=1e-3)


def classifier(**options):
    torch.manual_seed(0)
    settings = {"criterion": nn.CrossEntropyLoss, "batch_size": 32, "verbose": 0, **options}
    return clone(SRDClassifier(nn.Linear(3, 2), objective=CVaR(0.5), **settings))


def test_a_classifier_trains_validates_and_resumes(tmp_path):
    x = np.random.default_rng(0).normal(size=(160, 3)).astype(np.float32)
    y, files = (
        (x[:, 0] > 0).astype(np.int64),
        {f"f_{n}": tmp_path / n for n in ("params", "optimizer")},
    )
    whole, first = classifier(max_epochs=20).fit(x, y), classifier(max_epochs=10).fit(x, y)
    assert whole.score(x, y) > 0.95 and whole.history[-1, "valid_loss"] < np.log(2)
    assert whole.optimizer_.objective.alpha == 0.5
    first.save_params(**files)
    resumed = classifier(max_epochs=10).initialize()
    resumed.load_params(**files)
    resumed.partial_fit(x, y)
    assert torch.equal(flat(resumed.module_.parameters()), flat(whole.module_.parameters()))


def test_valid_loss_is_the_worst_group_of_the_whole_set():
    # As floats in one column, which is how a table's groups arrive.
    groups = np.repeat(np.float32([[0], [1]]), [48, 16], axis=0)
    x, line = {"features": 0 * groups, "groups": groups}, nn.Linear(1, 1, bias=False)
    split = predefined_split(Dataset(x, 3 * groups))
    net = SRDRegressor(line, batch_size=16, max_epochs=1, train_split=split, verbose=0)
    assert net.fit(x, 3 * groups).history[-1, "valid_loss"] == 9
    assert net.predict({"features": groups}).shape == (64, 1)


def test_a_criterion_keeps_its_weights_and_skips_ignored_targets():
    criterion = nn.CrossEntropyLoss(weight=torch.tensor([3.0, 1.0]))
    net = SRDClassifier(nn.Conv1d(1, 2, 1, bias=False), criterion=criterion, max_epochs=1, **QUIET)
    net.fit(np.zeros((2, 1, 3), np.float32), np.array([[0, -100, -100], [-100] * 3]))
    assert net.history[-1, "train_loss"] == pytest.approx(3 * np.log(2))
    assert criterion.reduction == "mean"


def test_set_params_reaches_the_optimizer():
    x = np.float32([[1], [2]])
    net = SRDRegressor(nn.Linear(1, 1), objective=CVaR(0.5), max_epochs=1, **QUIET).fit(x, x)
    net.set_params(optimizer__tol=0.5, objective=None).partial_fit(x, x)
    assert net.optimizer_.tol == 0.5 and isinstance(net.optimizer_.objective, Max)
    with pytest.raises(ValueError, match="tol"):
        net.set_params(optimizer__tol=-1)


def test_the_tuner_stops_a_net_that_can_then_be_pickled():
    x = np.random.default_rng(0).normal(size=(160, 3)).astype(np.float32)
    y = (x[:, 0] > 0).astype(np.int64)
    net = classifier(max_epochs=200, callbacks=[TunerCallback()]).fit(x, y)
    assert len(net.history) < 100 and net.history[-1, "weight_decay"] > 0
    assert pickle.loads(pickle.dumps(net)).partial_fit(x, y).score(x, y) > 0.9


def misclassified(y_pred, y_true):
    return y_pred.argmax(dim=1) != y_true


def grouped_rows():
    x = np.random.default_rng(0).normal(size=(160, 3)).astype(np.float32)
    return {"features": x, "groups": x[:, 1] > 0}, (x[:, 0] > 0).astype(np.int64)


def test_the_tuner_keeps_the_model_that_is_best_by_the_metric():
    x, y = grouped_rows()
    scores = []
    for metric in misclassified, lambda y_pred, y_true: ~misclassified(y_pred, y_true):
        scores.append(classifier(max_epochs=8, callbacks=[TunerCallback(metric)]).fit(x, y))
    right, reversed_ = scores
    assert pickle.loads(pickle.dumps(right)).score(x, y) > 0.9 > reversed_.score(x, y)


@pytest.mark.parametrize(
    "metric, cause",
    [
        ("accuracy", "must be a function"),
        (lambda y_pred, y_true: 0.5, "one error for each sample"),
        (lambda y_pred, y_true: y_pred[:, :1] - y_true, "have one shape"),
    ],
)
def test_a_metric_that_is_no_error_for_each_sample_is_refused(metric, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        classifier(max_epochs=2, callbacks=[TunerCallback(metric)]).fit(*grouped_rows())
