"""Whole objects that earlier releases pickled."""

import pickle
import pickletools
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch

from tests.support import flat
from torch_srd import Chunked, Constrained, Status, Weighted, WithJacobian, group_means

from .pickles import TABLES
from .test_state_dict import assert_goes_on_descending, assert_opens_whole
from .trainings import Training

FIXTURES = Path(__file__).parents[1] / "fixtures"
ARCHIVES = {file.stem: zipfile.ZipFile(file) for file in sorted(FIXTURES.glob("pickles_*.zip"))}


def stored(kind):
    names = [(f, n) for f, a in ARCHIVES.items() for n in a.namelist() if n.startswith(f"{kind}/")]
    assert names
    return pytest.mark.parametrize("file, name", names)


def load(file, name):
    return pickle.loads(ARCHIVES[file].read(name))


@stored("optimizer")
def test_an_optimizer_opens_whole_and_goes_on_descending(file, name):
    training = Training(name.split("/")[1], torch.float32)
    training.model, training.opt, state = load(file, name)
    assert_opens_whole(state, training.opt)
    assert_goes_on_descending(training)


@stored("objective")
def test_an_objective_keeps_its_value(file, name):
    objective, pieces, value, text = load(file, name)
    assert objective(pieces).item() == pytest.approx(value) and repr(objective) == text


@stored("estimator")
def test_an_estimator_predicts_the_same_and_goes_on_fitting(file, name):
    (net, predicted), (x, y) = load(file, name), TABLES[name.split("/")[1]]
    assert net.predict(x).ravel() == pytest.approx(flat(torch.tensor(predicted)).numpy(), abs=1e-5)
    steps, loss = net.optimizer_.info.step, net.history[-1, "train_loss"]
    net.set_params(max_epochs=5).partial_fit(x, y)
    assert net.optimizer_.info.step > steps and net.history[-1, "train_loss"] < loss


@stored("oracle")
def test_an_optimizer_keeps_its_oracle(file, name):
    x, opt = load(file, name)
    before = opt.step(lambda: x.abs().sum() + x.square().sum())
    assert opt.info.step == 2 and opt.info.value <= before
    assert type(opt._constants.oracle).__name__.lower() == name.split("/")[1]


def test_the_other_public_names():
    result = load("pickles_2", "other/result")
    assert result.status is result.info.status is Status.CONVERGED
    kinds = [type(each) for each in load("pickles_2", "other/wrappers")]
    assert kinds == [Weighted, WithJacobian, Constrained, Chunked]
    assert load("pickles_2", "other/function") is group_means


def test_a_pickle_opens_before_the_package_is_imported_and_that_loads_no_trainer():
    data = ARCHIVES["pickles_2"].read("optimizer/constraints")
    code = "import pickle, sys; assert pickle.load(sys.stdin.buffer)[1].info.step == 5\n"
    code += "assert not {'transformers', 'skorch', 'accelerate'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], input=data, check=True, cwd=FIXTURES.parents[1])


def test_a_new_pickle_names_only_public_classes():
    training = Training("smoothed", torch.float32)
    training.advance(0, 3)
    texts = (text for _, text, _ in pickletools.genops(pickle.dumps(training.opt)))
    modules = {text for text in texts if isinstance(text, str) and text.startswith("torch_srd")}
    assert modules == {"torch_srd.optimizer", "torch_srd.objectives.tail"}


def test_no_former_path_hides_a_real_module():
    package = FIXTURES.parents[1] / "torch_srd"
    for file in package.rglob("*.py"):
        parts = file.relative_to(package.parent).with_suffix("").parts
        module = sys.modules.get(".".join(parts).removesuffix(".__init__"))
        assert module is None or hasattr(module, "__file__"), file
