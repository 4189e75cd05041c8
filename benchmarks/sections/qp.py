"""The simplex QP alone, against qpth."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_srd import solve_simplex_qp
from torch_srd.qp import DenseGram, WeightSet, solve_qp
from torch_srd.qp.qpth_backend import load_qpth

from ..report import Report
from ..timing import seconds_of


def plain_qpth(gram: Tensor, values: Tensor) -> Tensor:
    """qpth at its own default tolerances, with the ridge that a singular Gram matrix needs."""
    count = values.shape[-1]
    identity, ones = torch.eye(count).double(), torch.ones(1, count).double()
    solve = load_qpth()(verbose=-1, check_Q_spd=False)
    return solve(gram + 1e-8 * identity, -values, -identity, 0 * ones[0], ones, ones[0, :1])


def single(count: int, rank: int, seed: int) -> Tensor:
    torch.manual_seed(seed)
    factor, values = torch.randn(count, rank).double(), torch.randn(count).double()
    gram, simplex = factor @ factor.T, WeightSet.simplex(count)
    # The warm start is the solution for values that differ by about 1%.
    start = solve_simplex_qp(gram, values + 0.01 * torch.randn(count), 1.0).numpy()
    ours = lambda y: solve_qp(DenseGram(gram.numpy()), values.numpy(), 1.0, simplex, y)
    theirs = seconds_of(lambda: plain_qpth(gram[None], values[None]), 1 if count > 200 else 5)
    return torch.tensor(
        [theirs, seconds_of(lambda: ours(None), 9), seconds_of(lambda: ours(start), 9)]
    )


def batch(solve: Callable[[Tensor, Tensor], Tensor]) -> float:
    torch.manual_seed(0)
    factor = torch.randn(256, 10, 10).double()
    inputs = (factor @ factor.mT).requires_grad_(), torch.randn(256, 10).double().requires_grad_()
    return 1e3 * seconds_of(lambda: solve(*inputs).square().sum().backward(), 9)


def run(report: Report, full: bool) -> None:
    def row(count: int, rank: int) -> list[object]:
        times = torch.stack([single(count, rank, seed) for seed in range(3)]).median(dim=0).values
        theirs, cold, warm = (1e3 * times).tolist()
        return [count, rank, theirs, cold, warm, theirs / cold, theirs / warm]

    sizes = [(10, 10), (50, 50), (200, 20), (1000, 50)][: 4 if full else 3]
    header = ["m", "rank", "qpth", "cold", "warm", "qpth over cold", "qpth over warm"]
    report.table("Milliseconds for one QP", header, (row(*size) for size in sizes))
    times = [batch(plain_qpth), batch(lambda gram, values: solve_simplex_qp(gram, values, 1.0))]
    report.table("Milliseconds for 256 of size 10, forward and backward", ["qpth", "ours"], [times])
