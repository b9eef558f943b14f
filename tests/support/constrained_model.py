"""A model that holds `Multipliers`, with batches that are the same at each call."""

import torch
from torch import nn

from torch_minmax import Multipliers, prox

PROXES = {
    "limits": prox.NonNegative(),
    "groups": prox.Simplex(),
    "entropic": prox.EntropicSimplex(),
}
RELEASED = list(PROXES)
RATES = {f"{name}, auto": "auto" for name in RELEASED}
PROXES.update({f"{name}, auto": PROXES[name] for name in RELEASED})


class Constrained(nn.Module):
    def __init__(self, name):
        super().__init__()
        torch.manual_seed(0)
        self.layer = nn.Linear(3, 2)
        self.multipliers = Multipliers(9, RATES.get(name, 0.1), prox=PROXES[name])
        self.double()

    def forward(self, inputs, index):
        objective, violations = self.layer(inputs).square().unbind(1)
        return objective.mean() + self.multipliers(violations - 0.1, index)

    @staticmethod
    def batch(turn):
        random = torch.Generator().manual_seed(turn)
        return torch.randn(8, 3, generator=random).double(), torch.randint(
            9, (8,), generator=random
        )

    def run(self, turns, wrapped=None, rows=slice(None)):
        optimizer = torch.optim.SGD(self.parameters(), 0.1)
        for turn in turns:
            optimizer.zero_grad()
            (wrapped or self)(*(part[rows] for part in self.batch(turn))).backward()
            optimizer.step()
        return self
