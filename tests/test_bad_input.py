"""Bad input names its cause, and loses nothing."""

import math

import pytest
import torch

from tests.support import METHODS, run, untouched, variable
from torch_srd import L1, CVaR, Max, SRDescent, Status, Sum, WithJacobian, group_means, minimize


def good(x):
    return torch.stack([(x - 1).pow(4).sum(), (x + 2).square().sum(), x.exp().sum()])


@pytest.fixture(params=METHODS)
def midway(request):
    x = variable(3.0, -4.0, dtype=torch.float32)
    opt = SRDescent([x], method=request.param)
    run(opt, lambda: good(x), steps=2)
    return x, opt


def calls_backward(x):
    losses = good(x)
    losses.max().backward(retain_graph=True)
    return losses


BAD_CLOSURES = {
    "backward": (calls_backward, RuntimeError, "called backward"),
    "none": (lambda x: None, TypeError, "returned None"),
    "float": (lambda x: good(x).max().item(), TypeError, "returned a float"),
    "floats": (lambda x: good(x).tolist(), TypeError, "returned a float"),
    "array": (lambda x: good(x).detach().numpy(), TypeError, "ndarray"),
    "integers": (lambda x: good(x).long(), TypeError, "int64"),
    "empty": (lambda x: good(x)[:0], ValueError, "empty"),
    "empty list": (lambda x: [], ValueError, "empty"),
    "detached": (lambda x: good(x).detach(), ValueError, "do not depend on the parameters"),
    "other graph": (lambda x: good(variable(1.0)), ValueError, "do not depend on the parameters"),
    "nan": (lambda x: good(x) * torch.tensor([1, math.nan, 1]), ValueError, "piece 1 is nan"),
    "inf": (lambda x: [good(x), good(x) / 0], ValueError, r"piece 3 \(result\[1\]\[0\]\) is inf"),
    "nan gradient": (lambda x: (x - x.detach()).abs().sqrt(), ValueError, "gradient is NaN"),
    "jacobian": (lambda x: WithJacobian(good(x), torch.ones(2, 3)), ValueError, r"\(2, 3\)"),
}


@pytest.mark.parametrize("name", BAD_CLOSURES)
def test_bad_closure(midway, name):
    (x, opt), (closure, kind, message) = midway, BAD_CLOSURES[name]
    with untouched(opt), pytest.raises(kind, match=message):
        opt.step(lambda: closure(x))


def test_no_closure(midway):
    x, opt = midway
    for arguments in [(), (good(x),)]:
        with untouched(opt), pytest.raises(TypeError, match="needs a closure"):
            opt.step(*arguments)


def test_number_of_pieces_changes_inside_a_step(midway):
    (x, opt), counts = midway, iter([3, 2])
    with untouched(opt), pytest.raises(ValueError, match="number of pieces changed"):
        opt.step(lambda: good(x)[: next(counts)])


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("size", [2, 400])
@pytest.mark.parametrize("method", METHODS)
def test_an_interrupted_step_changes_nothing_that_follows(error, size, method):
    start, scales, ends = torch.randn(size), torch.linspace(1, 30, size), []
    for interrupted in (False, True):
        x, calls = start.clone().requires_grad_(), []
        opt = SRDescent([x], method=method)

        def failing(x=x, calls=calls):
            calls.append(1)
            if len(calls) % 2 == 0:
                raise error
            return good(x * scales / 30)

        for _ in range(4 if size == 2 or method != "accelerated" else 25):
            opt.step(lambda x=x: good(x * scales / 30))
            if interrupted and not opt.done:
                with untouched(opt), pytest.raises(error):
                    opt.step(failing)
        ends.append(x.detach())
    assert torch.equal(*ends)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_bad_trial_only_shortens_the_step(method, bad):
    x = variable(0.01)
    closure = lambda: torch.where(x.abs() < 0.02, (x - 0.005) ** 2, bad)
    info = run(SRDescent([x], method=method), closure)
    assert info.status is Status.CONVERGED and x.item() == pytest.approx(0.005)


@pytest.mark.parametrize("method", METHODS)
def test_the_search_ends_when_every_trial_is_nan(method):
    x = variable(1.0)
    opt = SRDescent([x], method=method)
    opt.step(lambda: torch.where(x == 1, x, math.nan))
    assert opt.info.status is Status.STALLED and x.item() == 1


@pytest.mark.parametrize(
    "name, value",
    [
        ("lr", -1),
        ("lr", math.nan),
        ("lr", "fast"),
        ("tol", -1e-3),
        ("weight_decay", math.inf),
        ("method", "newton"),
        ("solver", "osqp"),
        ("gram", "dense"),
        ("batches", True),
        ("distributed", "yes"),
        ("objective", "max"),
        ("initial_epsilon", 0),
        ("epsilon_decay", 1),
        ("initial_target", -2),
        ("target_decay", 0),
        ("armijo", 1.5),
        ("epsilon_tol", -1),
        ("sequence", 3),
    ],
)
def test_arguments_out_of_range_are_echoed(name, value):
    with pytest.raises((TypeError, ValueError)) as caught:
        SRDescent([variable(1.0)], **{name: value})
    assert name in str(caught.value) and repr(value) in str(caught.value)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: CVaR(0), "alpha"),
        (lambda: CVaR(1.5), "alpha"),
        (lambda: Sum(), "at least one"),
        (lambda: Sum(Max), r"Max\(\.\.\.\)"),
        (lambda: Sum(Max(), L1())(torch.ones(3)), "one tensor for each term"),
        (lambda: group_means(torch.ones(3), torch.ones(3)), "must be integers"),
        (lambda: group_means(torch.ones(()), torch.arange(3)), "reduction"),
        (lambda: minimize(torch.square, [1.0], max_steps=0), "max_steps"),
        (lambda: SRDescent([torch.ones(2)]).step(lambda: None), "requires grad"),
    ],
)
def test_other_mistakes(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_networks_nan_gradient_is_named():
    model = torch.nn.Sequential(torch.nn.Linear(4, 80), torch.nn.Tanh(), torch.nn.Linear(80, 1))
    x, opt = torch.randn(30, 4), SRDescent(model.parameters(), batches="full")
    with untouched(opt), pytest.raises(ValueError, match="gradient is NaN"):
        opt.step(lambda: (0 * model(x)).sqrt() + 1)
