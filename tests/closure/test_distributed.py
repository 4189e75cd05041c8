"""Two real gloo processes on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from . import two_ranks
from .processes import run_together

CAUSES = ["disk on fire", "disk on fire", "by zero", "rank 1 is nan", "differs", "lr must"]
needs_shards = pytest.mark.skipif(not two_ranks.SHARDS_ON_CPU, reason="no FSDP on the CPU")


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run_together(*((two_ranks.main, rank, folder) for rank in (0, 1)))
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


@pytest.mark.parametrize("name", two_ranks.CASES)
def test_ranks_are_identical_and_match_one_process(ranks, name):
    first, second, alone = ranks[0][name], ranks[1][name], two_ranks.train(name)
    assert torch.equal(first["path"], second["path"])
    assert not torch.equal(alone["path"][0], alone["path"][-1])
    torch.testing.assert_close(first["path"], alone["path"], atol=1e-8, rtol=0)
    if two_ranks.CASES[name][0] == "samples":
        weights = torch.cat([first["weights"], second["weights"]])
        torch.testing.assert_close(weights, alone["weights"], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "fault, cause",
    list(zip(two_ranks.FAULTS, CAUSES, strict=True)),
)
def test_a_fault_on_one_rank_ends_the_step_on_all(ranks, fault, cause):
    for rank in ranks:
        assert cause in rank[fault]["message"] and rank[fault]["kept"]
    assert torch.equal(ranks[0][fault]["after"], ranks[1][fault]["after"])


@pytest.mark.parametrize("name", two_ranks.ORDINARY)
def test_a_minibatch_step_has_three_small_collectives_beside_the_gradients(ranks, name):
    assert ranks[0]["collectives"][name] == ["all_gather"] * 3 + ["all_reduce"]


@pytest.mark.parametrize("fault", two_ranks.BATCH_FAULTS)
def test_a_fault_in_a_minibatch_step_leaves_the_ranks_alike(ranks, fault):
    first, second = (rank["batch faults"][fault] for rank in ranks)
    causes = two_ranks.BATCH_FAULTS[fault]
    assert causes[0] in first["message"] and causes[1] in second["message"]
    assert first["kept"] == second["kept"] == (fault != "interrupt after the reduction")
    assert torch.equal(first["after"], second["after"])


def test_long_messages_arrive_whole(ranks):
    for rank in ranks:
        assert rank["long"] == [[list(range(5)), [0.5]], [list(range(3005)), [1.5]]]


def test_traffic_is_a_few_gradients_a_step(ranks):
    sizes = [size / 2001 for size in ranks[0]["traffic"]["GRADIENTS"]]
    assert max(sizes) <= 2 and sum(sizes) / 9 <= 12
    # Two sides of 400, at 64 directions each, beside one number for each parameter.
    moments = ranks[0]["traffic"]["MOMENTS"]
    assert len(moments) <= 12 and max(moments) <= 2 * 401 * 64 + 2001


@needs_shards
def test_minibatch_steps_on_shards_match_one_process(ranks):
    for name, options in (("plain", {}), ("bounded", {"bounds": (-0.3, 0.3)})):
        alone = two_ranks.sharded_run(None, batches="mini", **options)[0]
        for rank, rows in zip(ranks, (106, 105)):
            predicted, shapes = rank["fsdp"][name]
            torch.testing.assert_close(predicted, alone, atol=1e-7, rtol=0)
            assert shapes == [(rows, 3)] * 3


@needs_shards
def test_shards_resume_from_a_distributed_checkpoint(ranks):
    assert torch.equal(ranks[0]["fsdp"]["resumed"][0], ranks[0]["fsdp"]["plain"][0])


@needs_shards
@pytest.mark.parametrize("name", ["gathered", "split"])
def test_a_checkpoint_moves_between_sharded_and_plain_models(ranks, name):
    for rank in ranks:
        runs = rank["fsdp"]
        torch.testing.assert_close(runs[name][0], runs["plain"][0], atol=1e-7, rtol=0)


@needs_shards
def test_full_batch_steps_on_shards_are_refused(ranks):
    assert "FSDP" in ranks[0]["fsdp"]["full"]


def test_accumulated_batches_cover_all_ranks(ranks):
    expected = two_ranks.accumulated(None)
    torch.testing.assert_close(ranks[0]["accumulated"], expected, atol=1e-10, rtol=0)


def test_robust_loss_covers_all_ranks(ranks):
    torch.testing.assert_close(ranks[0]["robust"], two_ranks.robust_loss(None), atol=1e-10, rtol=0)


def test_the_torchrun_example(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    example = Path(__file__).parents[2] / "examples" / "several_processes.py"
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    # Not forked: without the interpreter's own shutdown, gloo's threads can deadlock at the end.
    command = [sys.executable, "-m", "torch.distributed.run", *options, str(example)]
    loopback = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    done = subprocess.run(
        command, cwd=tmp_path, env=loopback, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0 and "CONVERGED" in done.stdout, done.stderr


def test_fit_and_evaluate_cover_all_ranks(ranks):
    for rank in ranks:
        torch.testing.assert_close(rank["held out"], two_ranks.held_out(None), atol=1e-6, rtol=0)
