"""A long-only portfolio with the least expected loss in its worst 5% of scenarios.

The returns are simulated. Recent days count for more, through the scenarios' probabilities.
"""

import torch

from torch_srd import Constrained, CVaR, Weighted, minimize

DAYS, ASSETS, WANTED = 1000, 8, 0.0006
torch.manual_seed(0)
risks = torch.linspace(0.004, 0.02, ASSETS).double()
shocks = torch.distributions.StudentT(4).sample((DAYS, ASSETS)) + torch.randn(DAYS, 1)
chances = 0.998 ** torch.arange(DAYS - 1, -1, -1).double()
chances /= chances.sum()
returns = risks * (shocks - chances @ shocks.double() + 0.06)


def portfolio(shares):
    gains = returns @ shares
    return Constrained(Weighted(-gains, chances), WANTED - chances @ gains, shares.sum() - 1)


result = minimize(portfolio, [1 / ASSETS] * ASSETS, CVaR(0.05), bounds=[(0, 0.3)] * ASSETS)
print(f"{result.status.name}: the worst 5% of days lose {result.fun:.2%} on average.")
print("Shares:", ", ".join(f"{share:.1%}" for share in result.x))
