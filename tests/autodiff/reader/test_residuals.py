"""The residuals' Jacobian from one pass for each colour, against plain autograd."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.parametrizations import weight_norm

from tests.closure.gpu_kernels import gpu_graphs
from tests.support import flat
from torch_srd import group_means
from torch_srd.autodiff.parameters import FlatParameters
from torch_srd.autodiff.reader.products import Products
from torch_srd.closure.calls import ClosureCache
from torch_srd.closure.runner import ClosureRunner
from torch_srd.pieces.layout import flatten_result

POINTS = 9


class Setting(nn.Module):
    def __init__(self, middle=nn.Identity, wrap=lambda layer: layer):
        super().__init__()
        layers = nn.Linear(2, 15), nn.Tanh(), wrap(nn.Linear(15, 15)), middle(), nn.SiLU()
        self.net, self.unknown = (
            nn.Sequential(*layers, nn.Linear(15, 2)),
            nn.Parameter(torch.ones(())),
        )
        self.x, self.edge = (
            torch.rand(POINTS, 2).double().requires_grad_(),
            torch.rand(3, 2).double(),
        )
        self.double()

    def slope(self, y, axis=0):
        return torch.autograd.grad(y.sum(), self.x, create_graph=True)[0][:, axis]

    def u(self):
        return self.net(self.x)[:, 0]

    def second(self):
        return self.slope(self.slope(self.u()))

    def system(self):
        u, v = self.net(self.x).unbind(1)
        return [self.slope(u) - v, self.slope(v, 1) + u * u, self.net(self.edge)]

    def read(self, closure, squared=False):
        """Return the residuals' Jacobian, and the passes that it took."""
        parameters, cache = FlatParameters(list(self.parameters())), ClosureCache()
        with torch.no_grad(), (runner := ClosureRunner(closure, parameters, cache, None, False)):
            reader = runner.begin().residual_reader()
            jacobian = reader.survey(np.full(len(reader.values), squared))
            if jacobian is None or not reader.read(jacobian):
                return None, 0
            return jacobian, cache.counts.backward_passes

    def expected(self, result):
        rows = (
            torch.autograd.grad(piece, list(self.parameters()), None, True, materialize_grads=True)
            for piece in flatten_result(result)[0]
        )
        return torch.stack([flat(row) for row in rows]).detach()


def by_func(s):
    return torch.vmap(torch.func.jacrev(lambda x: s.net(x)[0]))(s.x.detach())[:, 0]


#: Each with the most passes that it may take.
FORMS = {
    "values": (Setting.u, 1),
    "second derivative and boundary": (lambda s: [s.second(), s.net(s.edge)[:, 0]], 1),
    "third derivative": (lambda s: s.slope(s.second(), 1) + s.u() ** 2, 1),
    "periodic": (lambda s: s.net(s.edge)[:, 0] - s.net(s.edge + 1)[:, 0], 1),
    "system": (Setting.system, 2),
    "system in one vector": (lambda s: flat(s.system()), 4),
    "finite differences": (lambda s: s.u().diff(), 2),
    "an integral": (lambda s: [s.second(), s.slope(u := s.u()), u.mean()], 2),
    "a factor to find": (lambda s: s.unknown.exp() * s.second(), 1),
    "an exponent to find": (lambda s: s.second() + s.u().exp() ** s.unknown, 1),
    "points along the columns": (lambda s: (s.net[0].weight @ s.x.T).tanh().sum(0) + s.u(), 1),
    "torch.func": (by_func, 1),
}
LAYERS = [{}, {"wrap": weight_norm}, {"middle": lambda: nn.LayerNorm(15)}]


@pytest.mark.parametrize(
    "form, layers", [*((f, {}) for f in FORMS), *(("system", k) for k in LAYERS[1:])]
)
def test_the_rows_and_their_pools_are_autograds(form, layers):
    setting, (residuals, most_passes) = Setting(**layers), FORMS[form]
    jacobian, passes = setting.read(lambda: residuals(setting))
    expected = setting.expected(residuals(setting))
    count = len(expected)
    with torch.no_grad():
        torch.testing.assert_close(jacobian.rows(np.arange(count), np.ones(count), count), expected)
        pools, scales = np.arange(count) * 5 % 3 - 1, np.linspace(-1, 2, count)
        mixes = torch.from_numpy((pools == np.arange(2)[:, None]) * scales)
        torch.testing.assert_close(jacobian.rows(pools, scales, 2), mixes @ expected)
    assert passes <= most_passes


@pytest.mark.parametrize("form", list(FORMS)[:5])
def test_so_are_those_of_the_graph_on_mps(form):
    with gpu_graphs():
        assert Setting().net(torch.ones(1, 2).double()).grad_fn.name() == "LinearBackward0"
        test_the_rows_and_their_pools_are_autograds(form, {})


@pytest.mark.parametrize("layers", LAYERS)
@pytest.mark.parametrize("form", ["values", "system", "a factor to find", "an exponent to find"])
def test_each_parameter_counts_at_its_own_size(form, layers):
    setting, residuals = Setting(**layers), FORMS[form][0]
    jacobian, _ = setting.read(lambda: residuals(setting))
    rows, tensors = setting.expected(residuals(setting)), list(setting.parameters())
    for large in tensors:
        sizes = flat([t.detach().abs() * (1e9 if t is large else 1) for t in tensors])
        ratios = jacobian.sensitivities(sizes) / (rows * sizes).norm(dim=1).numpy()
        assert 1 / 3 < np.median(ratios) < 3


SQUARES = {
    "each": lambda r: r**2,
    "a weighted mean": lambda r: 3 * r.square().mean() / 2 + 1,
    "a product": lambda r: (r * r).view(3, 3).sum(dim=1),
    "mse_loss": lambda r: F.mse_loss(r, torch.zeros_like(r)),
    "as the target": lambda r: F.mse_loss(torch.zeros_like(r), -r, reduction="none"),
    "groups": lambda r: group_means(r.pow(2), torch.arange(POINTS) % 2),
}


@pytest.mark.parametrize("form", SQUARES)
def test_the_residuals_under_squares(form):
    setting = Setting()
    jacobian, _ = setting.read(lambda: SQUARES[form](setting.second()), squared=True)
    residuals, owners = jacobian.values, jacobian.residuals.owners
    np.testing.assert_allclose(residuals, setting.second().detach())
    expected = setting.expected(SQUARES[form](setting.second()))
    with torch.no_grad():
        rows = jacobian.rows(owners, 2 * jacobian.residuals.factors * residuals, len(expected))
    torch.testing.assert_close(rows, expected)


@pytest.mark.parametrize("form", [torch.abs, lambda r: r**2 + r, lambda r: -(r**2), lambda r: r**4])
def test_other_losses_are_no_squares(form):
    setting = Setting()
    assert setting.read(lambda: form(setting.u()), squared=True)[0] is None


def test_points_that_interact_and_unknown_layers_give_none():
    mixing = Setting(middle=lambda: nn.BatchNorm1d(15))
    mixing.x = torch.rand(50, 2).double()
    assert mixing.read(mixing.u)[0] is None
    other = Setting()
    assert (
        other.read(
            lambda: other.u() + torch.cdist(other.net[:2](other.x), other.net[2].weight)[:, 0]
        )[0]
        is None
    )


@pytest.mark.parametrize("name", ["weighted_sum", "squared_sizes"])
def test_a_bug_in_the_reader_surfaces(name, monkeypatch):
    monkeypatch.delattr(Products, name)
    setting = Setting()
    with pytest.raises(AttributeError, match=name):
        setting.read(setting.second)


def test_a_wrong_jacobian_is_noticed(monkeypatch):
    right = Products.weighted_sum
    monkeypatch.setattr(Products, "weighted_sum", lambda *arguments: 1.01 * right(*arguments))
    setting = Setting()
    assert setting.read(setting.second)[0] is None
