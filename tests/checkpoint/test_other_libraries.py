"""The state in the checkpoints of `torch.distributed.checkpoint` and safetensors."""

import copy
from pathlib import Path

import pytest
import safetensors.torch
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_state_dict,
)

from tests.closure.two_ranks import SHARDS_ON_CPU
from tests.support import assert_same, untouched
from torch_srd import SRDescent
from torch_srd.held_out.snapshots import check_fit

from .carried import Learner, holder, one_rank
from .test_state_dict import through_a_file

pytestmark = pytest.mark.filterwarnings("ignore")
with torch.serialization.safe_globals([bytes]):
    RELEASED = torch.load(Path(__file__).parents[1] / "fixtures" / "carried_3.pt")
SHARDED = pytest.param(True, marks=pytest.mark.skipif(not SHARDS_ON_CPU, reason="PyTorch 2.6"))


@pytest.fixture
def rank():
    with one_rank():
        yield


def through_files(state, learner, folder):
    dcp.save(state, checkpoint_id=folder)
    try:
        dcp.load(offered := learner.state(), checkpoint_id=folder)
    except dcp.CheckpointException as error:
        # It is no Exception, and would end the whole run.
        pytest.fail(str(error))
    set_state_dict(learner.model, learner.opt, **offered)
    return learner


def stepped(*arguments, **options):
    (learner := Learner(*arguments, **options)).advance(0, 4)
    return learner


def leave_a_grad(learner):
    next(learner.model.parameters()).grad = torch.ones(5, 3, dtype=torch.float64)


def look_at_the_state(learner):
    assert not learner.opt.state[next(learner.model.parameters())]


@pytest.mark.parametrize("batches", ["mini", "full"])
@pytest.mark.parametrize("habit", [leave_a_grad, look_at_the_state])
def test_the_state_is_carried_when_the_helpers_make_no_probe(habit, batches, tmp_path):
    first, second, third = stepped(batches=batches), *(Learner(batches=batches) for _ in "ab")
    habit(first), habit(second)
    through_files(first.state(), second, tmp_path)
    third.model.load_state_dict(first.model.state_dict())
    third.opt.load_state_dict(through_a_file(first.state()["optim_state_dict"]))
    assert first.advance(4, 8) == second.advance(4, 8) == third.advance(4, 8)


@pytest.mark.parametrize("source", [False, SHARDED])
@pytest.mark.parametrize("target", [False, SHARDED])
@pytest.mark.parametrize("way", ["files", "full", "broadcast"])
def test_sharded_and_plain_models_resume_from_each_other(source, target, way, rank, tmp_path):
    first, second = stepped(source, bounds=(-2, None)), Learner(target, bounds=(-2, None))
    if way == "files":
        through_files(first.state(), second, tmp_path)
    else:
        options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=way == "broadcast")
        state = copy.deepcopy(first.state(full_state_dict=True, cpu_offload=True))
        set_state_dict(second.model, second.opt, **state, options=options)
    assert second.advance(4, 8) == pytest.approx(first.advance(4, 8), rel=1e-12)


@pytest.mark.parametrize("start", [0, 2])
def test_a_full_state_dict_of_one_parameter_resumes(start):
    first, second = (Learner(model=nn.Linear(3, 1, bias=False)) for _ in "ab")
    first.advance(0, 4), second.advance(0, start)
    options = StateDictOptions(full_state_dict=True)
    set_state_dict(second.model, second.opt, **first.state(full_state_dict=True), options=options)
    assert second.advance(4, 8) == first.advance(4, 8)


def test_a_run_can_go_back_to_its_checkpoint(tmp_path):
    learner = stepped()
    state = copy.deepcopy(learner.state())
    expected = learner.advance(4, 8)
    assert through_files(state, learner, tmp_path).advance(4, 8) == expected


def test_a_checkpoint_before_the_first_step_resumes(tmp_path):
    assert through_files(Learner().state(), Learner(), tmp_path).advance(0, 4) == Learner().advance(
        0, 4
    )


def test_a_layer_may_be_frozen_before_or_after_saving(tmp_path):
    first, second = stepped(), Learner()
    second.model[0].weight.requires_grad_(False)
    state = first.state()
    first.model[0].weight.requires_grad_(False)
    through_files(state, second, tmp_path / "after")
    third = through_files(first.state(), copy.deepcopy(second), tmp_path / "before")
    assert first.advance(4, 8) == second.advance(4, 8) == third.advance(4, 8)


def test_a_scalar_and_a_channels_last_weight_resume_exactly():
    weight = torch.randn(2, 3, 4, 4).to(memory_format=torch.channels_last)
    first = nn.ParameterList([weight, torch.ones(()), torch.zeros(())])
    step = lambda p, opt: opt.step(lambda: (p[0] - p[1]).square().sum() + p[2].cosh())
    opt = SRDescent(first.parameters(), batches="mini")
    for _ in range(3):
        step(first, opt)
    resumed = SRDescent((second := copy.deepcopy(first)).parameters(), batches="mini")
    resumed.load_state_dict(get_optimizer_state_dict(first, opt))
    for _ in range(3):
        step(first, opt), step(second, resumed)
    assert_same(resumed.state_dict(), opt.state_dict())


@pytest.mark.parametrize(
    "source, target",
    [
        (False, False),
        pytest.param(True, False, marks=SHARDED.marks),
        pytest.param(False, True, marks=SHARDED.marks),
    ],
)
def test_bfloat16_parameters_keep_their_float32_state(source, target, rank, tmp_path):
    first, second = stepped(source, dtype=torch.bfloat16), Learner(target, dtype=torch.bfloat16)
    through_files(first.state(), second, tmp_path)
    states = (
        each.state(full_state_dict=True)["optim_state_dict"]["state"] for each in (first, second)
    )
    stacks = [state["0.weight"]["srd"] for state in states]
    assert_same(*stacks)
    assert not torch.equal(stacks[0], stacks[0].bfloat16().float())
    assert second.advance(4, 8) == pytest.approx(first.advance(4, 8), rel=1e-6)


@pytest.mark.parametrize("sharded", [False, SHARDED])
def test_a_released_distributed_checkpoint_opens(sharded, rank, tmp_path):
    learner = through_files(RELEASED["sharded" if sharded else "plain"], Learner(sharded), tmp_path)
    whole = Learner()
    set_state_dict(whole.model, whole.opt, **learner.state(full_state_dict=True))
    states = whole.opt.state_dict()["srd"]["progress"]["tensors"]
    entries = RELEASED["sharded"]["optim_state_dict"]["state"].values()
    assert len(states) == 4 and learner.opt.info.step == 4
    for state, entry in zip(states, entries):
        torch.testing.assert_close(state["momentum"]["total"], entry["total"])
        torch.testing.assert_close(state["preconditioner"]["squares"], entry["squares"])
    assert learner.advance(4, 8) == pytest.approx(whole.advance(4, 8), rel=1e-12)


def test_a_checkpoint_that_lacks_a_parameters_state_is_refused():
    state, learner = stepped().state()["optim_state_dict"], stepped()
    state["state"]["0.weight"]["srd"] = b""
    with untouched(learner.opt), pytest.raises(ValueError, match="lacks a parameter's state"):
        learner.opt.load_state_dict(state)


def sites(count):
    return {f"site {k}": k + 1.0 for k in range(count)}


@pytest.mark.parametrize("groups", [0, 3, 5000])
def test_robust_loss_is_saved_as_safetensors(groups):
    module = holder(7)
    module.load_state_dict(
        safetensors.torch.load(safetensors.torch.save(holder(groups).state_dict()))
    )
    assert module.criterion.group_losses == sites(groups)


def test_robust_loss_is_carried_by_a_distributed_checkpoint(tmp_path):
    dcp.save(holder(1500).state_dict(), checkpoint_id=tmp_path)
    dcp.load(state := (module := holder()).state_dict(), checkpoint_id=tmp_path)
    module.load_state_dict(state)
    assert module.criterion.group_losses == sites(1500)


def test_robust_loss_survives_a_cast_of_every_tensor_and_refuses_damage():
    module, state = holder(), holder(3).state_dict()
    module.load_state_dict({name: tensor.bfloat16() for name, tensor in state.items()})
    with pytest.raises(ValueError, match="damaged"):
        module.load_state_dict({name: tensor * 0 for name, tensor in state.items()})
    assert module.criterion.group_losses == sites(3)


def test_a_released_module_with_robust_loss_opens():
    check_fit(module := holder(), RELEASED["holder"])
    module.load_state_dict(RELEASED["holder"])
    assert module.criterion.group_losses == sites(3)


def test_a_released_distributed_checkpoint_of_a_robust_loss_opens_once_converted(tmp_path):
    dcp.save(RELEASED["holder"], checkpoint_id=tmp_path / "folder")
    dcp_to_torch_save(tmp_path / "folder", tmp_path / "file.pt")
    (module := holder()).load_state_dict(torch.load(tmp_path / "file.pt"))
    assert module.criterion.group_losses == sites(3)
