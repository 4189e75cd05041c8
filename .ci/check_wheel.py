"""Trains with the installed wheel, in an environment that has none of the extras.

Its argument is the major version of NumPy that it must find.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch

import torch_srd
from torch_srd import CVaR, MaxAbs, SRDescent, Status, minimize, solve_simplex_qp

package = Path(torch_srd.__file__).parent
assert "site-packages" in package.parts, package
assert (package / "py.typed").exists()
assert np.__version__.split(".")[0] == sys.argv[1], np.__version__
extras = "numba", "qpth", "tensorboard", "scipy", "transformers"
assert not any(find_spec(extra) for extra in extras)

# The best line through t² on [0, 1] is t − 1/8, with error 1/8.
t = torch.linspace(0, 1, 101, dtype=torch.float64)
fit = minimize(lambda x: x[0] * t + x[1] - t**2, [0.0, 0.0], MaxAbs())
assert fit.success and abs(fit.fun - 1 / 8) < 1e-9, fit

torch.manual_seed(0)
inputs, model = torch.randn(8000, 10), torch.nn.Linear(10, 1)
targets = inputs.sum(dim=1, keepdim=True) + 0.1 * torch.randn(8000, 1)
opt = SRDescent(model.parameters(), CVaR(0.1))
for _ in range(500):
    opt.step(lambda: (model(inputs) - targets) ** 2)
    if opt.done:
        break
assert opt.info.status is Status.CONVERGED, opt.info
assert (model.weight - 1).abs().max() < 0.02, model.weight

try:
    solve_simplex_qp(torch.eye(2), torch.zeros(2), 1.0, solver="qpth")
except ImportError as error:
    assert "torch_srd[qpth]" in str(error), error
else:
    raise AssertionError("solver='qpth' ran without qpth")
# Targets of 0 and 4 in two groups, of which the worst is best served by 2.
site, level = torch.arange(200) // 180, torch.nn.Linear(1, 1)
pieces = lambda _: torch_srd.group_means((level.bias - 4 * site) ** 2, {"site": site})
report = torch_srd.fit(level, pieces, (), (), progress=False).validation
assert abs(report.value - 4) < 0.05 and report.counts == {"site=0": 180, "site=1": 20}, report
print(f"The wheel trains under NumPy {np.__version__}.")
