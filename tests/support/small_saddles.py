"""Small saddle problems that the tests of the solver share."""

import copy

import torch
from torch import nn

import torch_minmax as tm
from torch_minmax import prox


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def uniform(count):
    return torch.full((count,), 1 / count, dtype=torch.float64)


A, B = randn(12, 12), randn(12, seed=1)
ONES = torch.ones(12, dtype=torch.float64)
SIMPLICES = prox.Simplex(), prox.Simplex()


def bilinear(x, y):
    return y @ (A.to(x) @ x - B.to(x))


class Auto(nn.Module):
    def __init__(self):
        super().__init__()
        self.x, self.y = nn.Parameter(uniform(12)), nn.Parameter(uniform(12))
        groups = [{"params": [self.x]}, {"params": [self.y], "maximize": True}]
        self.opt = tm.AutoExtraGradient(groups, history=5, prox=prox.Simplex())

    def closure(self):
        loss = bilinear(self.x, self.y)
        loss.backward()
        return loss

    def run(self, steps):
        for _ in range(steps):
            self.opt.step(self.closure)
        return self

    def snapshot(self):
        return copy.deepcopy((self.state_dict(), self.opt.state_dict()))
