"""Each quasi-Newton metric against the textbook formula."""

import pytest
import torch

from torch_srd.metrics.diagonal import Diagonal
from torch_srd.metrics.learning import learn


@pytest.mark.parametrize("size", [6, 310])
@pytest.mark.parametrize("shared", [False, True])
def test_a_metric_is_positive_definite_and_meets_the_secant_equation(size, shared):
    spectrum = 1 + torch.rand(size).double()
    metric = Diagonal(1.0, 0.5 + torch.rand(size).double() / 2 if shared else None)
    for step in torch.randn(4, size).double():
        old, before = metric, metric.apply(step)
        expected = torch.linalg.solve(metric.apply(torch.eye(size).double()), step)
        metric = learn(metric, step, spectrum * step, expected, dense=size == 6)
        torch.testing.assert_close(metric.apply(spectrum * step), step)
        assert torch.equal(old.apply(step), before)
    matrix, root = metric.apply(torch.eye(size).double()), metric.root(step)
    torch.testing.assert_close(root @ root.T, matrix)
    assert torch.linalg.eigvalsh(matrix)[0] > 0
