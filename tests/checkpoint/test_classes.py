"""Every public class as a release pickled it, and every public name with its arguments."""

import inspect
import io
import json
import math
import pickle
import zipfile
from pathlib import Path

import pytest
import torch

import torch_srd as srd

from . import signatures
from .classes import ORACLES, TRAIN, VALIDATION, descend
from .pickles import TABLES
from .runs import RUNS, wave
from .test_runs import assert_goes_on
from .test_state_dict import assert_opens_whole

FIXTURES = Path(__file__).parents[1] / "fixtures"
ARCHIVE = zipfile.ZipFile(FIXTURES / "classes_3.zip")
LISTING = json.loads((FIXTURES / "signatures_3.json").read_text())


def stored(kind):
    names = [name for name in ARCHIVE.namelist() if name.startswith(f"{kind}/")]
    assert names
    return pytest.mark.parametrize("name", names)


def load(name):
    return pickle.loads(ARCHIVE.read(name))


def test_every_public_name_keeps_its_arguments():
    """New arguments may follow the old ones, if they have defaults."""
    now = signatures.listing()
    assert not LISTING.keys() - now.keys()
    for name, old in LISTING.items():
        new = now[name]
        assert (old is None) == (new is None), name
        kept = [each for each in new or () if each in old]
        positional = [each for each in old or () if "POSITIONAL" in each]
        assert set(kept) == set(old or ()) and (new or [])[: len(positional)] == positional, name
        assert all(len(each.split()) > 2 for each in new or () if each not in kept), name


def test_every_exported_class_has_a_pickle():
    found = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(cls := super().find_class(module, name))
            return cls

    for name in set(ARCHIVE.namelist()) - {"other/exports"}:
        Recorder(io.BytesIO(ARCHIVE.read(name))).load()
    exports = load("other/exports")
    assert all(value is getattr(srd, name) for name, value in exports.items())
    missing = {
        name for name, each in exports.items() if inspect.isclass(each) and each not in found
    }
    # Two are abstract, and the third lives only within a step.
    assert missing == {"Objective", "Oracle", "ScalarFunction"}


@stored("objective")
def test_an_objective_keeps_its_value_and_can_be_trained_on(name):
    objective, pieces, value, text = load(name)
    assert objective(pieces).item() == pytest.approx(value) and repr(objective) == text
    before, after = descend(objective, pieces, steps=1)
    assert before == pytest.approx(value) and after < before


@pytest.mark.filterwarnings("ignore:.*has no gradient")
@stored("limit")
def test_a_limit_can_be_returned_by_a_closure(name):
    limit = load(name)
    assert torch.equal(limit.pieces, wave(4)) and repr(limit.objective) == name.split("/")[1]
    x = torch.zeros((), dtype=torch.float64, requires_grad=True)
    opt = srd.SRDescent([x], lr=0.0)
    opt.step(lambda: srd.Constrained(x.square(), limit))
    assert opt.info.violation == pytest.approx(max(limit.objective(wave(4)).item() - 1, 0))


@stored("optimizer")
def test_an_optimizer_opens_whole_and_goes_on(name):
    (opt, state), run = load(name), RUNS[name.split("/")[1]]()
    assert_opens_whole(state, opt)
    # The closure is not in the pickle, so the new one's parameters take the old ones' places.
    for group in opt.param_groups:
        for new, old in zip(run.parameters, group["params"]):
            new.data.copy_(old)
        group["params"] = run.parameters
    assert_goes_on(run, opt)


@pytest.mark.parametrize("oracle", ORACLES, ids=repr)
def test_an_oracle_keeps_its_settings(oracle):
    assert load(f"oracle/{type(oracle).__name__}") == oracle


def test_the_wrappers_keep_their_contents():
    x = wave(3)
    assert srd.Mean()(load("wrapper/Weighted")).item() == pytest.approx(x @ x.new([1, 2, 3]) / 6)
    given, constrained = load("wrapper/WithJacobian"), load("wrapper/Constrained")
    assert torch.equal(given.pieces, x) and torch.equal(given.jacobian, torch.eye(3).double())
    assert torch.equal(constrained.inequalities[0], x - 1) and constrained.equalities == x.sum()
    chunked = load("wrapper/Chunked")
    assert srd.evaluate(chunked.fn, chunked).value == pytest.approx(x.square().max())


@stored("tuner")
def test_a_tuner_goes_on_watching_its_optimizer(name):
    tuner, opt, fn, history = pickle.loads(pickle.dumps(load(name)))
    assert [{name: row[name] for name in history[0]} for row in tuner.history] == history
    # The step before the pickle still counts.
    tuner.step()
    for _ in range(3):
        opt.step(lambda: fn(TRAIN))
        tuner.step()
    assert [row["step"] for row in tuner.history] == [1, 2, 3, 4, 5, 6, 7]
    tuner.restore()
    assert opt.param_groups[0]["weight_decay"] == tuner.weight_decay
    assert srd.evaluate(fn, VALIDATION).value <= history[0]["validation"]


def test_the_reports_keep_their_contents():
    result, history, means = load("report/fit")
    assert result.history == history and result.validation.means == means
    report, text = load("report/evaluate")
    assert repr(report) == text and report.counts == {0: 20, 1: 20}
    info, losses, weights = load("report/step")
    assert (info.group_losses, info.group_weights, info.step) == (losses, weights, 4) and losses
    result = load("report/minimize")
    assert result.status is result.info.status is srd.Status.CONVERGED
    assert result.x.item() == pytest.approx(2) and "CONVERGED" in repr(result)
    names = [status.name for status in load("report/statuses")]
    assert sorted(names) == ["CONVERGED", "INFEASIBLE", "RUNNING", "STALLED"]


def test_a_robust_loss_goes_on_weighing():
    loss, weights = load("other/robust loss")
    assert loss.group_weights == weights and len(weights) == 3
    assert math.isfinite(loss(torch.tensor([9.0, 0, 0]), [*"abc"]))
    assert loss.group_weights["a"] > weights["a"]


@pytest.mark.filterwarnings("ignore:some groups have too few")
def test_an_estimator_goes_on_tuning():
    (net, predicted), (x, y) = load("other/estimator"), TABLES["regressor"]
    assert torch.allclose(torch.tensor(net.predict(x)), torch.tensor(predicted), atol=1e-5)
    net.partial_fit(x, y)
    assert net.history[-1, "valid_loss"] < net.history[0, "valid_loss"] and len(net.history) == 4


def test_a_trainers_optimizer_goes_on_descending():
    model, opt, collator, callback = load("other/trainer")
    batch = collator([{"input": x.float(), "site": int(site)} for x, _, site in zip(*TRAIN)])
    losses = lambda: (model(batch["input"]).squeeze(1) - TRAIN[1]).square()
    # The trainer's schedule ended at 0.
    opt.param_groups[0]["lr"] = 1.0
    values = [opt.step(lambda: srd.group_means(losses(), batch["site"])) for _ in range(10)]
    assert values[-1] < values[0] and opt.info.step == 13 and callback.tuner is None
