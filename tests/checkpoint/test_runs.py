"""Each model's and metric's state, as a release stored it in mid-run."""

import io
import zipfile
from pathlib import Path

import pytest
import torch

from .runs import RUNS
from .test_state_dict import assert_opens_whole

ARCHIVE = zipfile.ZipFile(Path(__file__).parents[1] / "fixtures" / "runs_3.zip")
MODEL, MOVES = "carried.past", "carried.smoothing"
#: What shows that each run was stored in the state that it is named for.
CONTENTS = {
    "jacobian, diagonal": {f"{MODEL}.model": "jacobian", f"{MODEL}.metric.kind": "diagonal"},
    "jacobian, bfgs": {f"{MODEL}.model": "jacobian", f"{MODEL}.metric.kind": "bfgs"},
    "jacobian, bfgs, unequal lr": {f"{MODEL}.metric.kind": "bfgs", "table.1.lr": 0.3},
    "jacobian, diagonal, unequal lr": {f"{MODEL}.metric.shares": torch.Tensor},
    "jacobian, lbfgs": {f"{MODEL}.model": "jacobian", f"{MODEL}.metric.kind": "lbfgs"},
    "jacobian, lbfgs, unequal lr": {f"{MODEL}.metric.kind": "lbfgs", "table.1.lr": 0.3},
    "sketch, bfgs": {f"{MODEL}.model": "sketch", f"{MODEL}.metric.kind": "bfgs"},
    "sketch, lbfgs": {f"{MODEL}.model": "sketch", f"{MODEL}.metric.kind": "lbfgs"},
    "atoms": {f"{MODEL}.model": "atoms", f"{MODEL}.last.cuts.kind": "cuts"},
    "rough": {f"{MODEL}.model": "rough", f"{MODEL}.last.cuts.kind": "cuts"},
    "family": {f"{MODEL}.model": "family"},
    "newton": {f"{MODEL}.model": "newton"},
    "penalties": {"prices.kind": "prices"},
    "limit": {"prices.kind": "prices", "limits.0": float},
    "faces": {"prices.kind": "prices", "prices.entries": None},
    "held entries": {"prices": None, f"{MODEL}.metric.kind": "lbfgs"},
    "working set": {"prices.entries.kind": "array"},
    "basic": {"schedule.kind": "printed"},
    "adaptive": {"schedule.kind": "printed"},
    "smoothed moves": {f"{MOVES}.weights": None, f"{MOVES}.metric.kind": "layerwise"},
    "qp moves": {f"{MOVES}.weights.kind": "array", f"{MOVES}.metric.kind": "layerwise"},
    "exact steps, layer-wise": {MOVES: None, f"{MODEL}.metric.kind": "layerwise"},
    "gauss-newton, waiting": {"gauss_newton.spread": float, f"{MOVES}.kind": "smoothing"},
    "gauss-newton, begun": {"gauss_newton.spread": None, "carried": None},
    "opening": {"kind": "batches", "opening": True},
    "minibatch": {"kind": "batches", "opening": False},
}


def load(name):
    return torch.load(io.BytesIO(ARCHIVE.read(name)), weights_only=True)


def assert_goes_on(run, opt):
    """To the optimum if it is known, and else downhill."""
    first = opt.info.step
    if run.optimum is None:
        before = opt.objective(run.closure()).item()
        for _ in range(8):
            opt.step(run.closure)
        assert opt.info.step == first + 8 and opt.objective(run.closure()).item() < before
        return
    for _ in range(200):
        opt.step(run.closure)
        if opt.done:
            break
    assert opt.done and opt.info.step > first and opt.info.violation < 1e-8
    assert opt.info.value == pytest.approx(run.optimum, abs=1e-7)


@pytest.mark.parametrize("name", RUNS)
def test_the_file_covers_each_model_and_metric(name):
    for path, expected in CONTENTS[name].items():
        found = load(name)["optimizer"]["srd"]["progress"]
        for key in path.split("."):
            found = found[int(key) if key.isdigit() else key]
        assert isinstance(found, expected) if isinstance(expected, type) else found == expected


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_whole_and_goes_on(name):
    run, saved = RUNS[name](), load(name)
    for parameter, values in zip(run.parameters, saved["parameters"]):
        parameter.data.copy_(values)
    opt = run.optimizer()
    opt.load_state_dict(saved["optimizer"])
    assert_opens_whole(saved["optimizer"], opt)
    assert opt.info.step == run.steps and not opt.done
    assert_goes_on(run, opt)
