"""The skorch estimators on the real package."""

import numpy as np
import pytest
import torch
from sklearn.base import clone
from torch import nn

from tests.support import flat
from torch_srd import CVaR
from torch_srd.trainers.skorch import SRDClassifier, SRDRegressor

QUIET = {"verbose": 0, "train_split": None}


def test_the_worst_group_on_a_full_batch():
    # Nine targets at 0 and one at 4: the worst group is best served by 2, and the mean by 0.4.
    groups = (np.arange(10) == 0).astype(np.int64)
    x = {"features": np.zeros((10, 1), np.float32), "groups": groups}
    net = SRDRegressor(nn.Linear(1, 1), max_epochs=20, **QUIET)
    net.fit(x, 4 * groups[:, None].astype(np.float32))
    assert net.predict(x) == pytest.approx(2, abs=1e-3)
    assert net.history[-1, "train_loss"] == pytest.approx(4, abs=1e-3)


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
