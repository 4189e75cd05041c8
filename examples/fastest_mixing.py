"""Weight a graph's edges so that repeated averaging with the neighbours agrees soonest.

The problem is Xiao and Boyd's. The rate is the largest |eigenvalue| of W − 11ᵀ/n. At the optimum
several eigenvalues tie, so the objective has a kink there.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch.utils.tensorboard import SummaryWriter

from torch_srd import MaxEigenvalue, SRDescent, log_to_tensorboard

OUTPUT, NODES = Path("runs/mixing"), 12
edges = [(i, (i + 1) % NODES) for i in range(NODES)] + [(0, 5), (2, 9), (3, 7), (1, 6), (4, 10)]
identity = torch.eye(NODES, dtype=torch.float64)
incidence = torch.stack([identity[i] - identity[j] for i, j in edges])
weights = torch.full((len(edges),), 0.1, dtype=torch.float64, requires_grad=True)


def disagreement():
    return identity - incidence.T @ (weights[:, None] * incidence) - 1 / NODES


opt, spectra = SRDescent([weights], MaxEigenvalue()), []
with SummaryWriter(OUTPUT) as writer:
    log_to_tensorboard(opt, writer)
    while not opt.done:
        spectra.append(torch.linalg.eigvalsh(disagreement().detach()))
        opt.step(lambda: torch.block_diag(disagreement(), -disagreement()))
        print(f"step {opt.info.step:3}: rate {opt.info.value:.10f}")
print(opt.info.status.name)

plt.plot(torch.stack(spectra), color="C0")
plt.xlabel("step")
plt.ylabel("eigenvalues")
plt.savefig(OUTPUT / "eigenvalues.png")
print(f"Saved {OUTPUT / 'eigenvalues.png'}.")
