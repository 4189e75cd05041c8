import os

import numpy as np
import pytest
import torch

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde  # noqa: E402

from torch_srd import Status  # noqa: E402
from torch_srd.trainers.deepxde import SRDModel  # noqa: E402


def model_of(stiffness):
    """u'' + 4u = 0 on [0, 1], whose solution here is sin 2x."""
    solution, interval = lambda x: np.sin(2 * x), dde.geometry.Interval(0, 1)
    inside = np.array([[0.3], [0.6]])
    known = [
        dde.icbc.DirichletBC(interval, solution, lambda _, on_boundary: on_boundary),
        dde.icbc.PointSetBC(inside, solution(inside)),
    ]
    equation = lambda x, u: dde.grad.hessian(u, x) + stiffness * u
    data = dde.data.PDE(interval, equation, known, 30, 2, "pseudo", solution=solution, num_test=50)
    return SRDModel(data, dde.nn.FNN([1, 16, 16, 1], "tanh", "Glorot normal"))


def test_it_finds_a_solution_and_an_unknown_and_stops(tmp_path):
    np.random.seed(0)
    model = model_of(unknown := dde.Variable(1.0))
    model.compile("adam", lr=1e-3)
    model.train(iterations=2, verbose=0)
    settings = {"metrics": ["l2 relative error"], "loss_weights": [1, 10, 10]}
    model.compile(external_trainable_variables=unknown, **settings)
    model.train(iterations=10, callbacks=[dde.callbacks.PDEPointResampler(period=4)], verbose=0)
    model.restore(model.save(str(tmp_path / "model")))
    history, state = model.train(iterations=500, verbose=0)
    assert model.opt.info.status is Status.CONVERGED and model.opt.info.model == "gauss-newton"
    assert state.step < 200 and history.metrics_test[-1][0] < 1e-4
    assert unknown.item() == pytest.approx(4, abs=1e-3)


def test_a_learning_rate_is_refused():
    with pytest.raises(ValueError, match="own step size"):
        model_of(torch.tensor(4.0)).compile(lr=1e-3)
