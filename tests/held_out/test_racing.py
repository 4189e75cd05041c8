"""On minibatches, `fit` chooses `lr` and measures BatchNorm's statistics."""

import math
import re

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.support import assert_same
from torch_srd import Mean, fit
from torch_srd.held_out.racing import Score, race


@pytest.mark.parametrize(
    "losses, expected, runs",
    [
        ({0.25: 0.9, 1: 0.5, 4: 0.8}, 1, 3),
        ({1: 0.5, 4: 0.48}, 1, 2),
        ({1: 1.0, 4: 0.6, 16: 0.4, 64: 0.7}, 16, 4),
        ({1: 2.3, 4: 2.3, 16: 2.2, 64: 0.5}, 64, 4),
        ({1 / 16: 0.9, 0.25: 0.5, 1: 2.3, 4: math.inf}, 0.25, 4),
    ],
    ids=["best already", "ties", "longer", "after a plateau", "shorter"],
)
def test_the_race_goes_as_far_as_it_pays(losses, expected, runs):
    tried = []
    run = lambda lr: Score(losses[tried.append(lr) or lr], 0.0)
    assert race(run, Score(2.3, 0.0)) == expected and len(tried) == runs


def fitted(model, x, y, **options):
    fn = lambda batch: (model(batch[0])[:, 0] - batch[1]) ** 2
    generator = torch.Generator().manual_seed(0)
    train = DataLoader(TensorDataset(x[:256], y[:256]), 32, shuffle=True, generator=generator)
    result = fit(model, fn, train, (x[256:], y[256:]), Mean(), progress=False, **options)
    return result, dict(model.state_dict())


def test_the_winner_runs_as_if_it_had_been_given_and_beats_the_default():
    def run(**options):
        torch.manual_seed(0)
        # Weights this small need far longer steps than their size suggests.
        model, x = nn.Linear(4, 1, bias=False), torch.randn(400, 4)
        nn.init.constant_(model.weight, 0.01)
        return fitted(nn.Sequential(nn.Dropout(0.05), model), x, x.sum(1), max_epochs=5, **options)

    raced, weights = run()
    lr = float(re.search(r"lr=([\d.]*\d)", raced.message)[1])
    given, expected = run(lr=lr)
    assert lr > 1 and "lr=" not in given.message
    assert_same(weights, expected)
    assert raced.validation.value < run(lr=1)[0].validation.value / 2


@pytest.mark.parametrize("refit", [False, True])
def test_batch_norm_has_the_statistics_of_the_model_that_is_returned(refit):
    frozen = nn.BatchNorm1d(4).eval()
    model = nn.Sequential(frozen, nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 1))
    x = 3 + torch.randn(400, 4)
    fitted(model, x, x[:, 0].abs(), lr=8, max_epochs=12, refit=refit)
    inputs, layer = model[:2](x[:256]), model[2]
    torch.testing.assert_close(layer.running_mean, inputs.mean(0), rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(layer.running_var, inputs.var(0), rtol=0.1, atol=0)
    assert layer.momentum == 0.1 and layer.num_batches_tracked > 0
    assert not frozen.running_mean.any()
