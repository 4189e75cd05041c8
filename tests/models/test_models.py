"""What the search may expect of any model."""

import pytest
import torch

from tests.support import run, variable
from torch_srd import Max, SRDescent
from torch_srd.plan import plan


@pytest.mark.parametrize("name", ["sketch", "atoms", "jacobian", "rough", "family"])
def test_each_model_alone_finds_the_smallest_circle(name, monkeypatch):
    monkeypatch.setattr("torch_srd.problem.point.plan", lambda t: plan(t)._replace(model=name))
    corners, x = torch.tensor([[1.0, 0], [-1, 0], [0, 1], [0, 0.2]]).double(), variable(3.0, 2.0)
    info = run(SRDescent([x], Max(), gram="atoms"), lambda: (x - corners).square().sum(dim=1))
    assert info.value == pytest.approx(1, abs=1e-9)
