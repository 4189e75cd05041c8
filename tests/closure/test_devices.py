"""Another device gives the CPU's results, and is seldom waited for.

It is the simulated one, unless SRD_TEST_DEVICE names a real one.
"""

import os
from statistics import median

import pytest
import torch
from torch.utils import backend_registration

from . import on_a_device
from .on_a_device import CALLS, CASES, LABELS, RESULTS
from .processes import CONTEXT


@pytest.fixture(scope="module")
def on_device():
    """Runs a function of on_a_device.py, with the device as its first argument."""
    if real := os.environ.get("SRD_TEST_DEVICE"):
        yield lambda function, *args: function(torch.empty(0, device=real).device, *args)
        return
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this PyTorch has no back end in Python")
    with CONTEXT.Pool(1) as pool:
        yield lambda *call: pool.apply(on_a_device.simulated, call)


@pytest.mark.parametrize("name", CASES)
def test_the_values_are_those_of_the_cpu_and_waits_are_few(on_device, name):
    value, counts = on_device(on_a_device.train, name)
    # On minibatches, rounding grows from step to step.
    accuracy = 0.3 if name == "minibatches" else 1e-2
    assert value == pytest.approx(on_a_device.train(torch.device("cpu"), name)[0], rel=accuracy)
    if name == "minibatches":
        assert median(reads for reads, *_ in counts[40:]) <= 3
    if name == "small":
        assert all(0 < reads <= 3 * calls for reads, calls, _ in counts)
    if name == "network":
        assert median(reads / moves for reads, _, moves in counts[10:]) <= 9


@pytest.mark.parametrize("labels", LABELS)
def test_the_closure_of_a_minibatch_step_waits_three_times(on_device, labels):
    few, many = (on_device(on_a_device.closure_traffic, layers, labels) for layers in (1, 6))
    assert few == many and few["waits"] == 3 and few["kernels"] <= 18


def test_a_whole_steps_waits_and_kernels_do_not_grow_with_the_layers(on_device):
    few, many = (on_device(on_a_device.step_traffic, layers) for layers in (2, 6))
    assert few == many and few[0] == 5


def test_the_checksums_are_those_of_the_cpu(on_device):
    assert on_device(on_a_device.checksums_of) == on_a_device.checksums_of(torch.device("cpu"))


@pytest.mark.parametrize("result", RESULTS)
def test_other_results_wait_as_the_manual_says(on_device, result):
    traffic = on_device(on_a_device.closure_traffic, 2, "all present", result)
    assert traffic["waits"] == RESULTS[result][1]


@pytest.mark.parametrize("labels", LABELS)
def test_group_means_on_the_device(on_device, labels):
    means, gradient = on_device(on_a_device.means_of_eight, labels)
    names = LABELS[labels]
    members = [[i for i, name in enumerate(names) if name == each] for each in sorted(set(names))]
    assert means == pytest.approx([sum(rows) / len(rows) for rows in members])
    assert gradient == pytest.approx([(i in members[-1]) / len(members[-1]) for i in range(8)])


def test_buffers_advance_once_a_step_and_not_in_a_failed_one(on_device):
    assert on_device(on_a_device.batches_tracked) == [1, 2, 2, 3]


def test_sums_in_a_varying_order_do_not_make_buffers_matter(on_device):
    assert on_device(on_a_device.buffers_that_matter, False) == [False] * 8
    assert on_device(on_a_device.buffers_that_matter, True) == [True] * 8


def test_the_devices_own_layers_take_one_pass(on_device):
    assert on_device(on_a_device.gradients_of_layers) == "layers"


def test_an_equation_gets_gauss_newton_steps(on_device):
    models, value = on_device(on_a_device.equation)
    assert "gauss-newton" in models and value < 1e-5


@pytest.mark.parametrize("is_default", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_calls_give_the_numbers_of_the_cpu(on_device, name, is_default):
    expected = on_a_device.call(torch.device("cpu"), name, False)
    found = on_device(on_a_device.call, name, is_default)
    assert found == pytest.approx(expected, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("served", ["device", "host"])
def test_a_process_group_is_given_only_tensors_that_it_takes(on_device, served):
    alone, twinned = on_device(on_a_device.beside_a_twin, served)
    assert twinned == pytest.approx(alone, rel=1e-4)
