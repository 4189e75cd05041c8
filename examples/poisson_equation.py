"""Solves −Δu = f on the unit square with a network, with the boundary values as equalities.

There is no weight to choose between the equation and the boundary. It takes a few seconds.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from torch_srd import L2, Constrained, SRDescent, log_to_tensorboard

STEPS, OUTPUT = 40, Path("runs/poisson_equation")


def solution(points):
    x, y = points.unbind(dim=1)
    return torch.sin(torch.pi * x) * torch.exp(y)


def laplacian(function, points):
    slopes = lambda u: torch.autograd.grad(u.sum(), points, create_graph=True)[0]
    u_x, u_y = slopes(function(points)).unbind(dim=1)
    return slopes(u_x)[:, 0] + slopes(u_y)[:, 1]


def grid(count):
    axis = torch.linspace(0, 1, count, dtype=torch.float64)
    return torch.cartesian_prod(axis, axis)


torch.manual_seed(0)
layers = nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1), nn.Flatten(0)
network, points = nn.Sequential(*layers).double(), grid(22)
on_edge = ((points == 0) | (points == 1)).any(dim=1)
inside, edge = points[~on_edge].requires_grad_(), points[on_edge]
source, edge_values = -laplacian(solution, inside).detach(), solution(edge)


def closure():
    equation = laplacian(network, inside) + source
    return Constrained(equation, equalities=network(edge) - edge_values)


opt = SRDescent(network.parameters(), L2())
with SummaryWriter(OUTPUT) as writer:
    log_to_tensorboard(opt, writer)
    for _ in range(STEPS):
        opt.step(closure)
        if opt.done:
            break

with torch.no_grad():
    errors = (network(grid(101)) - solution(grid(101))).view(101, 101)
print(f"{opt.info.status.name} after {opt.info.step} steps of the {opt.info.model} model.")
print(f"Largest error: {errors.abs().max():.1e}. On the boundary points: {opt.info.violation:.1e}.")

figure = Figure(figsize=(5, 4), layout="constrained")
axes = figure.add_subplot(title="The network less the solution", xlabel="x", ylabel="y")
figure.colorbar(axes.imshow(errors.T, origin="lower", extent=(0, 1, 0, 1), cmap="RdBu"))
figure.savefig(OUTPUT / "error.png")
print(f"The plot is in {OUTPUT}.")
