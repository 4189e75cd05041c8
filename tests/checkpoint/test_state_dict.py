"""Saving, copying and resuming, in today's format and every earlier one."""

import copy
import io
import pickle
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

from tests.support import assert_same, flat, untouched
from torch_srd.checkpoint import FORMAT_VERSION
from torch_srd.records import record

from .trainings import SETUPS, Training

FILES = sorted((Path(__file__).parents[1] / "fixtures").glob("format_*.pt"))
STORED = {
    (file.stem, name): saved
    for file in FILES
    for name, saved in torch.load(file, weights_only=True).items()
}


def through_a_file(state):
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    "name, dtype", [(name, (torch.float32, torch.float64)[k % 2]) for k, name in enumerate(SETUPS)]
)
def test_resuming_equals_never_stopping(name, dtype):
    first = Training(name, dtype)
    first.advance(0, 23)
    weights, state = copy.deepcopy(first.model.state_dict()), first.opt.state_dict()
    copies = [copy.deepcopy(first), pickle.loads(pickle.dumps(first)), Training(name, dtype)]
    expected = first.advance(23, 30)
    copies[2].model.load_state_dict(weights)
    copies[2].opt.load_state_dict(through_a_file(state))
    assert copies[2].opt.info.step == 23
    for resumed in copies:
        assert_same(resumed.advance(23, 30), expected)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda s: s["srd"].update(format_version=99), "version 99"),
        (lambda s: s["srd"].update(shapes=[[7]]), "shapes"),
        (lambda s: s["srd"].update(method="basic"), "method"),
        (lambda s: s["srd"]["progress"].pop("x"), "damaged"),
        (lambda s: s.pop("srd"), "not saved by SRDescent"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused(change, message):
    training = Training("dense", torch.float32)
    state = training.advance(0, 2)[1]
    state["param_groups"][0]["lr"] = 0.5
    change(state)
    with untouched(training.opt), pytest.raises(ValueError, match=message):
        training.opt.load_state_dict(state)


def leaves(value, path=()):
    """Every number and tensor, under the last name on the way to it."""
    if isinstance(value, dict):
        labels = ("type", "kind", "format_version")
        items = [(key, item) for key, item in value.items() if key not in labels]
    elif isinstance(value, (list, tuple)):
        items = enumerate(value)
    else:
        names = [key for key in path if key not in ("fields", "value") and isinstance(key, str)]
        contents = (value.dtype, value.tolist()) if isinstance(value, torch.Tensor) else value
        return [({"mode": "model"}.get(names[-1], names[-1]), repr(contents))]
    return [leaf for key, item in items for leaf in leaves(item, (*path, key))]


def plain(value):
    """A record of any format as a dict of its fields, and an array as its tensor."""
    if isinstance(value, dict):
        fields = value.get("fields", value)
        return (
            fields["value"]
            if len(fields) == 2 and "value" in fields
            else {k: plain(v) for k, v in fields.items()}
        )
    return [plain(item) for item in value] if isinstance(value, (list, tuple)) else value


def without_controller(stored):
    """Format 3's controller of the step size is gone. Its last step and its sums carry over."""
    srd = copy.deepcopy(stored["srd"])
    if srd["format_version"] == 3 and (old := srd["progress"])["kind"] == "batches":
        for tensor in old["tensors"]:
            del tensor["gain"], tensor["preconditioner"]["mean_square"]
        size = old["step_size"]
        old["step_size"] = {
            "epsilon": size["capped"],
            "level": size["level"],
            "steps": size["steps"],
        }
        old["last"]["products"] = old["last"]["products"][:, :2].sum(0)
    return {**stored, "srd": srd}


def assert_opens_whole(stored, opt):
    now = opt.state_dict()
    old, new = (plain(state["srd"]["progress"]) for state in (stored, now))
    if (batches := old.get("averages")) is None:
        # Only an empty slot may be missing, which a later format has moved.
        empty = Counter(
            (name, "None") for name in ("averages", "carried", "prices", "gauss_newton")
        )
        assert Counter(leaves(without_controller(stored))) - Counter(leaves(now)) <= empty
        return
    # Formats 1 and 2 kept flat vectors, and the trials' measurements, which nothing uses now.
    assert not Counter(leaves({**stored, "srd": {"info": stored["srd"]["info"]}})) - Counter(
        leaves(now)
    )
    for name, part, field in (
        ("momentum", "momentum", "total"),
        ("squares", "preconditioner", "squares"),
    ):
        assert torch.equal(flat(t[part][field] for t in new["tensors"]), batches[name].float())
    assert (new["step_size"]["epsilon"], new["weights"]["steps"]) == (
        batches["epsilon"],
        batches["steps"],
    )
    groups = batches["groups"] or {}
    assert_same(
        *(
            {k: g[k] for k, v in groups.items() if v is not None}
            for g in (groups, new["weights"]["groups"])
        )
    )
    for table, columns in (
        (batches.get("multipliers"), new["multipliers"]),
        (batches.get("masses"), new["weights"]["totals"]),
    ):
        assert not table or all(map(torch.equal, table["table"], list(columns.values())[2:]))
    bases = [t["preconditioner"]["basis"] for t in new["tensors"] if t["preconditioner"]["basis"]]
    matrices = (batches.get("rotation") or {}).get("matrices", [])
    assert len(bases) == len(matrices)
    for basis, (_, rows, columns) in zip(bases, matrices):
        assert torch.equal(
            flat([*basis["rows"]["turn"], *basis["columns"]["turn"]]),
            flat(rows["turn"] + columns["turn"]).float(),
        )


@pytest.mark.parametrize("file, name", STORED)
def test_a_stored_checkpoint_opens_whole_and_goes_on_descending(file, name):
    saved, training = STORED[file, name], Training(name, torch.float32)
    training.model.load_state_dict(saved["model"])
    training.opt.load_state_dict(saved["optimizer"])
    assert_opens_whole(saved["optimizer"], training.opt)
    report, info = saved["optimizer"]["srd"]["info"], training.opt.info
    assert info.stationarity == report.get("fields", report)["stationarity"]
    assert_goes_on_descending(training)


def assert_goes_on_descending(training):
    info, name = training.opt.info, training.name
    decay = training.opt.param_groups[0]["weight_decay"]
    squares = lambda: flat(training.model.parameters()).square().sum().item()

    def objective():
        training.name = "dense"
        try:
            return training.opt.objective(training.closure()).item() + decay / 2 * squares()
        finally:
            training.name = name

    # Only minibatch steps may rise for a while.
    before, stop = objective(), info.step + (20 if "minibatch" in name else 8)
    training.advance(info.step, stop)
    assert training.opt.info.step == stop and objective() < before


def test_every_format_has_a_stored_file():
    versions = {saved["optimizer"]["srd"]["format_version"] for saved in STORED.values()}
    assert versions == set(range(1, FORMAT_VERSION + 1))


def test_a_field_cannot_be_left_out_of_the_schema():
    @dataclass
    class Renamed:
        new: float

    with pytest.raises(TypeError, match="old.*new"):
        record("renamed", "old")(Renamed)
