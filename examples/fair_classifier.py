"""Predict doctor visits, at nearly the same rate for people with and without a physical limitation.

The data are the RAND Health Insurance Experiment's, as statsmodels ships them.
"""

import torch
import torch.nn.functional as F
from statsmodels.datasets import randhie
from torch import nn

from torch_srd import Constrained, Mean, SRDescent, group_means

ALLOWED = 0.02
table = randhie.load_pandas()
x = torch.tensor(((table.exog - table.exog.mean()) / table.exog.std()).to_numpy())
visited, limited = torch.tensor(table.endog.to_numpy() > 0).double(), table.exog.physlm > 0.5


def train(constrained):
    torch.manual_seed(0)
    model = nn.Linear(x.shape[1], 1).double()

    def loss_and_gap():
        scores = model(x).squeeze(1)
        rates = group_means(scores.sigmoid(), limited)
        return F.binary_cross_entropy_with_logits(scores, visited), rates[1] - rates[0]

    def closure():
        loss, gap = loss_and_gap()
        return Constrained(loss, [gap - ALLOWED, -gap - ALLOWED]) if constrained else loss

    opt = SRDescent(model.parameters(), Mean())
    while not opt.done:
        opt.step(closure)
    loss, gap = loss_and_gap()
    print(f"{opt.info.status.name}: loss {loss:.4f}, gap between the groups' rates {gap:.3f}")
    return opt.info


train(constrained=False)
price = train(constrained=True).multipliers.max()
print(f"Allowing 0.01 more would lower the loss by about {0.01 * price:.5f}.")
