"""Saddle problems with a planted solution, restated in random units.

Each problem is made in units in which all its numbers are near 1. The solver gets it with the cost,
each variable and each constraint multiplied by a random factor, and its answer is converted back.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_minmax import prox


@dataclass
class Planted:
    """A batch of problems. `objective(x, y, costs)` and the starts are in the solver's units."""

    objective: Any
    starts: tuple[Tensor, Tensor]
    proxes: tuple[Any, Any]
    costs: Tensor  # the linear term in x, in the original units
    unit: Tensor  # The solver's x times this is x in the original units.
    solution: Tensor
    sensitivity: Tensor  # the derivative of the solution in `costs`

    def error(self, x):
        return (x.detach().cpu().double() * self.unit - self.solution).abs().amax(-1)


def as_a_users(operator):
    """Hide one of our proxes in a function, so that the solver knows nothing about it."""
    return operator and (lambda point, step: operator(point, step))


class Draws:
    def __init__(self, seed, count):
        self._options = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
        self._count = count

    def normal(self, *shape):
        return torch.randn(self._count, *shape, **self._options)

    def uniform(self, low, high, *shape):
        return low + (high - low) * torch.rand(self._count, *shape, **self._options)

    def units(self, decades, size):
        """Return factors with a part that they share and a part of their own."""
        return 10 ** (self.uniform(-decades, decades, 1) + self.uniform(-decades, decades, size))


def times(matrices, vectors):
    return (matrices @ vectors[..., None])[..., 0]


def _sensitivity(curvature, active):
    """Return −∂x/∂c for min xᵀHx/2 + cᵀx with the rows `active` fixed, from the KKT system."""
    size, rows = curvature.shape[1], active.shape[1]
    zeros = curvature.new_zeros(len(curvature), rows, rows)
    system = torch.cat([torch.cat([curvature, active.mT], 2), torch.cat([active, zeros], 2)], 1)
    return -torch.linalg.inv(system)[:, :size, :size]


def program(kind, seed, count, dtype, decades, device="cpu"):
    """Six variables in a box, under one equation and four inequalities, two of them active.

    `kind` is "dense", "diagonal" or "linear" for the cost's Hessian, or "softplus" for a cost that
    is not quadratic. The variable 0 is at its lower bound, and in an LP so are 1 and 2.
    """
    draw, size = Draws(seed, count), 6
    held = 3 if kind == "linear" else 1
    factor = draw.normal(size, size) / size**0.5
    hessian = factor @ factor.mT * (kind == "dense") + draw.uniform(0.3, 1, size).diag_embed()
    hessian, bend = hessian * (kind != "linear"), 2.0 * (kind == "softplus")
    # Orthogonal rows keep the problem well conditioned, so that a small residual is a small error.
    rows, x = draw.normal(5, size), draw.normal(size)
    rows[:, :3, held:] = torch.linalg.qr(draw.normal(size - held, 3)).Q.mT
    y = draw.uniform(0.3, 1, 5) * torch.tensor([-1, 1, 1, 0, 0])
    is_held = torch.arange(size) < held
    limits = times(rows, x) + draw.uniform(0.3, 1, 5) * (y == 0)
    low, high = x - draw.uniform(0.5, 3, size) * ~is_held, x + draw.uniform(0.5, 3, size)
    pull = times(hessian, x) + bend * x.sigmoid() + times(rows.mT, y)
    costs = draw.uniform(0.3, 1, size) * is_held - pull
    curvature = hessian + (bend * x.sigmoid() * (-x).sigmoid()).diag_embed()
    active = torch.cat([rows[:, :3], torch.eye(size)[:held].expand(count, -1, -1)], 1)

    cost_unit = draw.units(decades, 1)
    unit, row_unit = draw.units(decades / 2, size), draw.units(decades / 2, 5)
    data = hessian, rows, limits, cost_unit, unit, row_unit
    hessian, rows, limits, cost_unit, own_unit, row_unit = (t.to(device, dtype) for t in data)

    def lagrangian(x, y, costs):
        x = x * own_unit
        cost = x * (times(hessian, x) / 2 + costs.to(x)) + bend * torch.nn.functional.softplus(x)
        return (cost_unit * cost).sum(1) + (y * row_unit * (times(rows, x) - limits)).sum(1)

    signs = prox.Box(torch.tensor([-torch.inf, 0, 0, 0, 0]), torch.inf)
    proxes = prox.Box(low / unit, high / unit), signs
    starts = torch.zeros_like(own_unit), torch.zeros_like(row_unit)
    return Planted(lagrangian, starts, proxes, costs, unit, x, _sensitivity(curvature, active))


def game(kind, seed, count, dtype, decades, device="cpu"):
    """A 5 × 5 game, which is "plain" or "logit". In a plain one, each player mixes three moves."""
    draw, temperature = Draws(seed, count), 0.5 * (kind == "logit")
    played = torch.arange(5) < (5 if temperature else 3)
    x, y = (draw.uniform(0.3, 1, 5) * played for _ in range(2))
    x, y = x / x.sum(1, True), y / y.sum(1, True)
    payoffs = 0.3 * draw.normal(5, 5) + 2 * torch.eye(5)
    margins = [
        draw.uniform(0.3, 1, 5) * ~played - temperature * (p + ~played).log() for p in (x, y)
    ]
    costs, gains = margins[0] - times(payoffs, y), -margins[1] - times(payoffs.mT, x)

    # The derivative of both players' conditions, with the sums and the unplayed moves fixed.
    bends = [(temperature / (p + ~played)).diag_embed() for p in (x, y)]
    jacobian = torch.cat(
        [torch.cat([bends[0], payoffs], 2), torch.cat([-payoffs.mT, bends[1]], 2)], 1
    )
    fixed = torch.cat([torch.ones(1, 5), torch.eye(5)[~played]]).double()
    sensitivity = _sensitivity(jacobian, torch.block_diag(fixed, fixed).expand(count, -1, -1))

    cost_unit = draw.units(decades, 1)[0].item()  # One temperature serves the whole batch.
    payoffs, gains = payoffs.to(device, dtype), gains.to(device, dtype)

    def payoff(x, y, costs):
        return cost_unit * (x * (times(payoffs, y) + costs.to(x)) + gains * y).sum(1)

    strategies = prox.Entropy(temperature * cost_unit) if temperature else prox.Simplex()
    starts = (torch.full_like(gains, 1 / 5),) * 2
    unit = torch.ones_like(x)
    return Planted(payoff, starts, (strategies,) * 2, costs, unit, x, sensitivity[:, :5, :5])


KINDS = {
    **dict.fromkeys(["dense", "diagonal", "linear", "softplus"], program),
    **dict.fromkeys(["plain", "logit"], game),
}


def planted(kind, *arguments, **options):
    return KINDS[kind](kind, *arguments, **options)
