"""What cannot fit is refused at once, with the cure."""

import sys
from contextlib import contextmanager

import pytest
import torch

from tests.support import METHODS, run, untouched
from torch_srd import L1, MaxAbs, SRDescent, memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux says what is free")


@contextmanager
def capped(spare):
    """Limit the address space to what the process has, and so many bytes more."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    with open("/proc/self/statm") as file:
        used = int(file.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + spare, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def problem(size, **options):
    x, targets = torch.zeros(size, requires_grad=True), torch.randn(size)
    return SRDescent([x], MaxAbs(), **options), lambda: (x - targets).sin()


@pytest.mark.parametrize("method", METHODS)
def test_a_jacobian_beyond_any_memory_is_refused(method):
    opt, closure = problem(1_000_000, gram="jacobian", method=method)
    with untouched(opt), pytest.raises(ValueError, match=r'1,000,000 pieces.*GB.*gram="auto"'):
        opt.step(closure)


def test_a_cap_on_the_process_counts_and_the_cure_works():
    opt, closure = problem(8000, gram="jacobian")
    with capped(500 << 20):
        assert 400 << 20 < memory.free_bytes(torch.device("cpu")) <= 500 << 20
        with untouched(opt), pytest.raises(ValueError, match='gram="atoms"'):
            opt.step(closure)
        opt.gram = "atoms"
        assert run(opt, closure, 2).step == 2


def test_a_containers_limit_counts(tmp_path, monkeypatch):
    (limit := tmp_path / "max").write_text("3000000\n")
    (statistics := tmp_path / "stat").write_text("anon 1000000\nfile 1500000\n")
    monkeypatch.setattr(memory, "_CONTAINER", [(limit, statistics, "anon")])
    swap = 1024 * memory._number("/proc/meminfo", "SwapFree:", 0)
    assert memory.free_bytes(torch.device("cpu")) == pytest.approx(2e6 + swap, rel=0.05)


def test_qpth_refuses_a_gram_matrix_that_cannot_fit():
    x, design = torch.ones(2, requires_grad=True), torch.randn(500_000, 2)
    opt = SRDescent([x], L1(), solver="qpth")
    with untouched(opt), pytest.raises(ValueError, match='solver="auto"'):
        opt.step(lambda: design @ x)
