"""An instance of every public class. Run as a script, it stores their pickles in a file.

`python -m tests.checkpoint.classes FILE` is how a release gets its fixture. Never write an old file
again. The pickles name the functions and classes here, so those must stay.
"""

import pickle
import sys
import tempfile
import zipfile
from dataclasses import dataclass

import torch
from torch import nn

import torch_srd as srd

from .pickles import TABLES, objectives
from .runs import RUNS, wave

#: Runs whose optimizers are pickled whole.
OPTIMIZERS = "jacobian, bfgs", "atoms", "family", "newton", "limit", "faces", "adaptive"
ORACLES = srd.Goldstein(3, seed=1), srd.Bundle(0.1, 20), srd.Moreau(0.5, 0.01, 20)


def rows(count, start):
    x = wave(start + count, 3)[start:]
    return x, x.prod(dim=1) + x[:, 0], torch.arange(count) % 2


TRAIN, VALIDATION = rows(24, 0), rows(40, 24)


@dataclass
class GroupLosses:
    model: nn.Module

    def __call__(self, batch):
        return srd.group_means((self.model(batch[0]).squeeze(1) - batch[1]).square(), batch[2])


def all_objectives():
    matrix, vector = wave(3, 2), 2 + wave(4)
    return [
        *objectives(),
        (srd.SumOfNorms(), matrix),
        (srd.ChiSquare(penalty=0.5), vector),
        (srd.KL(0.1), vector),
        (srd.CVaR(0.4, 0.5), vector),
        (srd.Sum(srd.KL(0.1), srd.L2()), (vector, matrix)),
    ]


def descend(objective, pieces, steps=2):
    """Take steps on the pieces themselves, and return the objective before and after."""
    shift = torch.zeros((), dtype=torch.float64, requires_grad=True)
    opt = srd.SRDescent([shift], objective)
    scaled = lambda part: part * (1 + shift.sin() / 2)
    closure = lambda: tuple(map(scaled, pieces)) if isinstance(pieces, tuple) else scaled(pieces)
    values = [opt.step(closure).item() for _ in range(steps)]
    return values[0], opt.info.value


def linear():
    torch.manual_seed(0)
    return nn.Linear(3, 1).double()


def tuned(batches):
    """Stopped between two checks, so that the tuner holds a tally."""
    fn = GroupLosses(model := linear())
    opt = srd.SRDescent(model.parameters(), batches=batches)
    tuner = srd.ValidationTuner(opt, model, fn, VALIDATION)
    for _ in range(3):
        opt.step(lambda: fn(TRAIN))
        tuner.step()
    opt.step(lambda: fn(TRAIN))
    return tuner, opt, fn, tuner.history


def robust_loss():
    loss = srd.RobustLoss(srd.CVaR(0.6))
    for _ in range(3):
        loss(wave(6).square(), [*"abc"] * 2)
    return loss, loss.group_weights


def wrappers():
    x = wave(3)
    yield "Weighted", srd.Weighted(x, [1, 2, 3])
    yield "WithJacobian", srd.WithJacobian(x, torch.eye(3, dtype=x.dtype))
    yield "Constrained", srd.Constrained(x, [x - 1, srd.AtMost(srd.L1(), x, 5.0)], x.sum())
    yield "Chunked", srd.Chunked(torch.square, [x[:2], x[2:]])


def estimator():
    from skorch.dataset import ValidSplit

    from torch_srd.trainers.skorch import SRDRegressor, TunerCallback

    torch.manual_seed(0)
    options = {"max_epochs": 2, "verbose": 0, "train_split": ValidSplit(0.5)}
    net = SRDRegressor(nn.Linear(3, 1), callbacks=[TunerCallback()], **options)
    return net.fit(*TABLES["regressor"]), net.predict(TABLES["regressor"][0]).tolist()


def sample_losses(model, batch):
    return (model(batch["input"]).squeeze(1) - batch["labels"]).square()


def trainer_parts():
    """What can be pickled of a Hugging Face trainer."""
    from transformers import TrainingArguments

    from torch_srd.trainers.huggingface import SRDTrainer, TunerCallback

    data = [{"input": x.float(), "labels": float(y), "site": int(g)} for x, y, g in zip(*TRAIN)]
    with tempfile.TemporaryDirectory() as folder:
        arguments = TrainingArguments(
            folder, max_steps=3, use_cpu=True, remove_unused_columns=False, save_strategy="no"
        )
        options = {"train_dataset": data, "sample_losses": sample_losses, "group_column": "site"}
        trainer = SRDTrainer(linear().float(), arguments, **options)
        trainer.train()
    return trainer.model, trainer.srd, trainer.data_collator, TunerCallback()


def stored():
    for index, (objective, pieces) in enumerate(all_objectives()):
        value = objective(pieces).item()
        yield f"objective/{index} new", (all_objectives()[index][0], pieces, value, repr(objective))
        descend(objective, pieces)
        yield f"objective/{index} used", (objective, pieces, value, repr(objective))
    for objective in (srd.L1(), srd.L2(), srd.Max(), srd.CVaR(0.5)):
        yield f"limit/{objective!r}", srd.AtMost(objective, wave(4), 1.0)
    for name in OPTIMIZERS:
        opt = (run := RUNS[name]()).optimizer()
        for _ in range(run.steps):
            opt.step(run.closure)
        yield f"optimizer/{name}", (opt, opt.state_dict())
    for oracle in ORACLES:
        yield f"oracle/{type(oracle).__name__}", oracle
    for name, wrapper in wrappers():
        yield f"wrapper/{name}", wrapper
    for batches in ("full", "mini"):
        yield f"tuner/{batches}", tuned(batches)
    fn = GroupLosses(model := linear())
    result = srd.fit(model, fn, TRAIN, VALIDATION, max_epochs=3, progress=False)
    yield "report/fit", (result, result.history, result.validation.means)
    report = srd.evaluate(fn, VALIDATION)
    yield "report/evaluate", (report, repr(report))
    info = tuned("full")[1].info
    yield "report/step", (info, info.group_losses, info.group_weights)
    yield "report/minimize", srd.minimize(lambda x: (x - 2).square() + 1, [1.0])
    yield "report/statuses", list(srd.Status)
    yield "other/robust loss", robust_loss()
    yield "other/estimator", estimator()
    yield "other/trainer", trainer_parts()
    yield "other/exports", {name: getattr(srd, name) for name in srd.__all__}


if __name__ == "__main__":
    # So that the functions above are stored under this module's name, and not under `__main__`.
    from tests.checkpoint.classes import stored

    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive:
        for name, value in stored():
            archive.writestr(name, pickle.dumps(value))
