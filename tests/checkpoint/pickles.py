"""Whole objects, as users pickle them. Run as a script, it stores them in a file.

`python -m tests.checkpoint.pickles FILE` is how a release gets its fixture. Never write an old file
again.
"""

import pickle
import sys
import zipfile

import numpy as np
import torch
from torch import nn

import torch_srd as srd
from torch_srd.trainers.skorch import SRDClassifier, SRDRegressor

from .trainings import SETUPS, Training

X = np.random.default_rng(0).normal(size=(64, 3)).astype(np.float32)
GROUPED = {"features": X, "groups": np.arange(64) % 3}
TABLES = {
    "regressor": (GROUPED, X.sum(axis=1, keepdims=True)),
    "classifier": (X, (X[:, 0] > 0).astype(np.int64)),
}


def hellinger(ratios):
    return (ratios.sqrt() - 1) ** 2


def product(data, y):
    return data @ y


def in_ball(data, y):
    return y @ y - 1


def objectives():
    """Each objective with something to call it on."""
    vector = torch.tensor([1.0, -2.0, 4.0, 3.0], dtype=torch.float64)
    matrix = vector.view(2, 2) @ vector.view(2, 2).T
    plain = [srd.Max(), srd.Min(), srd.Mean(), srd.MaxAbs(), srd.L1(), srd.L2(), srd.Hinge()]
    risks = [srd.CVaR(0.4), srd.CVaR(0.4, 0.5, "kl"), srd.TopK(2), srd.Spectral([4, 3, 2, 1])]
    risks += [srd.Spectral.extremile(2), srd.Spectral.exponential(3, penalty=0.2)]
    risks += [srd.ChiSquare(0.1), srd.KL(penalty=2.0), srd.PhiDivergence(hellinger, 0.05)]
    return [
        *((objective, vector) for objective in plain + risks),
        (srd.MaxEigenvalue(), matrix),
        (srd.SumOfMax(), matrix),
        (srd.Sum(srd.CVaR(0.5), srd.L1()), (vector, vector)),
        (srd.MarginalQP(), (matrix, vector[:2], -matrix, vector[2:])),
        (srd.Marginal(product, in_ball, [0.0] * 4), vector),
    ]


def training(name):
    own = Training(name, torch.float32)
    own.advance(0, 5)
    return own.model, own.opt, own.opt.state_dict()


def estimator(name):
    torch.manual_seed(0)
    options = {"max_epochs": 2, "verbose": 0, "train_split": None}
    if name == "regressor":
        net = SRDRegressor(nn.Linear(3, 1), **options)
    else:
        options |= {"criterion": nn.CrossEntropyLoss, "batch_size": 16}
        net = SRDClassifier(nn.Linear(3, 2), objective=srd.CVaR(0.5), **options)
    return net.fit(*TABLES[name]), net.predict(TABLES[name][0]).tolist()


def stored():
    for name in SETUPS:
        if name != "float32 vectors":
            yield f"optimizer/{name}", training(name)
    for index, (objective, pieces) in enumerate(objectives()):
        yield f"objective/{index}", (objective, pieces, objective(pieces).item(), repr(objective))
    for name in TABLES:
        yield f"estimator/{name}", estimator(name)
    for oracle in ("goldstein", "bundle", "moreau"):
        x = torch.tensor([3.0, -2.0], dtype=torch.float64, requires_grad=True)
        opt = srd.SRDescent([x], method="basic", oracle=oracle)
        opt.step(lambda x=x: x.abs().sum() + x.square().sum())
        yield f"oracle/{oracle}", (x, opt)
    yield "other/result", srd.minimize(lambda x: x.square() + 1, [1.0, 2.0])
    wrappers = srd.Weighted(torch.ones(2), [1, 2]), srd.WithJacobian(torch.ones(1), torch.eye(1))
    yield "other/wrappers", (*wrappers, srd.Constrained(torch.ones(2)), srd.Chunked(abs, [1]))
    yield "other/function", srd.group_means


if __name__ == "__main__":
    # So that the functions above are stored under this module's name, and not under `__main__`.
    from tests.checkpoint.pickles import stored

    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive:
        for name, value in stored():
            archive.writestr(name, pickle.dumps(value))
