"""A competitive physics-informed network for Poisson's equation, after Zeng et al. (2022).

    Δu = −2·sin x·cos y on [−2, 2]²,        u = sin x·cos y on the boundary

One network is u. The other bets on the sign and size of its residual at each point.
"""

import torch
from torch import Tensor, nn

WIDTH = 40


def _exact(points: Tensor) -> Tensor:
    return points[:, 0].sin() * points[:, 1].cos()


class Poisson:
    inside, edge = 160, 40  # the numbers of points

    def __init__(self, seed: int) -> None:
        torch.manual_seed(seed)
        self.solution, self.bettor = self.networks()
        self.players = [list(self.solution.parameters()), list(self.bettor.parameters())]
        self.points = 4 * torch.rand(self.inside + self.edge, 2, dtype=torch.float64) - 2
        for side, part in enumerate(self.points[self.inside :].chunk(4)):
            part[:, side % 2] = 2 if side < 2 else -2
        self._inside = torch.arange(self.inside + self.edge) < self.inside
        self._targets = _exact(self.points) * torch.where(self._inside, -2, 1)
        self._shares = torch.where(self._inside, 1 / self.inside, 1 / self.edge).double()

    def networks(self) -> tuple[nn.Module, nn.Module]:
        return tuple(
            nn.Sequential(nn.Linear(2, WIDTH), kind(), nn.Linear(WIDTH, outputs)).double()
            for kind, outputs in ((nn.Tanh, 1), (nn.ReLU, 2))
        )

    def value_and_laplacian(self) -> tuple[Tensor, Tensor]:
        """By the chain rule, which is several times faster than autograd twice over."""
        first, _, last = self.solution
        hidden = first(self.points).tanh()
        bends = 2 * last.weight[0] * first.weight.square().sum(1)
        return last(hidden)[:, 0], (hidden**3 - hidden) @ bends

    def residuals(self) -> Tensor:
        value, laplacian = self.value_and_laplacian()
        return torch.where(self._inside, laplacian, value) - self._targets

    def game(self) -> Tensor:
        bets = torch.where(self._inside, *self.bettor(self.points).unbind(1))
        return self._shares @ (bets * self.residuals())

    def squares(self) -> Tensor:
        return self._shares @ self.residuals().square()

    @torch.no_grad()
    def error(self) -> float:
        """Relative, in the 2-norm on a grid."""
        side = torch.linspace(-2, 2, 50, dtype=torch.float64)
        grid = torch.cartesian_prod(side, side)
        return ((self.solution(grid)[:, 0] - _exact(grid)).norm() / _exact(grid).norm()).item()


class DeepPoisson(Poisson):
    """The same game with two hidden layers in each network, on 500 points."""

    inside, edge = 400, 100

    def networks(self) -> tuple[nn.Module, nn.Module]:
        def network(width: int, kind: type, outputs: int) -> nn.Module:
            layers = nn.Linear(2, width), kind(), nn.Linear(width, width), kind()
            return nn.Sequential(*layers, nn.Linear(width, outputs)).double()

        return network(24, nn.Tanh, 1), network(32, nn.ReLU, 2)

    def value_and_laplacian(self) -> tuple[Tensor, Tensor]:
        first, _, second, _, last = self.solution
        lower = first(self.points).tanh()
        upper = second(lower).tanh()
        lower_slope, upper_slope = 1 - lower.square(), 1 - upper.square()
        # The derivatives of the second layer's inputs: in x, in y, and their Laplacian.
        in_x, in_y = (lower_slope @ (second.weight * column).T for column in first.weight.T)
        curvature = (lower * lower_slope) @ (-2 * second.weight * first.weight.square().sum(1)).T
        laplacians = upper_slope * (curvature - 2 * upper * (in_x.square() + in_y.square()))
        return last(upper)[:, 0], laplacians @ last.weight[0]
