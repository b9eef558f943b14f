"""A competitive physics-informed network for Poisson's equation, after Zeng et al. (2022).

    Δu = −2·sin x·cos y on [−2, 2]²,        u = sin x·cos y on the boundary

One network is u. The other bets on the sign and size of its residual at each point.
"""

import torch
from torch import Tensor, nn

INSIDE, EDGE, WIDTH = 160, 40, 40


def _exact(points: Tensor) -> Tensor:
    return points[:, 0].sin() * points[:, 1].cos()


class Poisson:
    def __init__(self, seed: int) -> None:
        torch.manual_seed(seed)
        self.solution, self.bettor = (
            nn.Sequential(nn.Linear(2, WIDTH), kind(), nn.Linear(WIDTH, outputs)).double()
            for kind, outputs in ((nn.Tanh, 1), (nn.ReLU, 2))
        )
        self.players = [list(self.solution.parameters()), list(self.bettor.parameters())]
        self.points = 4 * torch.rand(INSIDE + EDGE, 2, dtype=torch.float64) - 2
        for side, part in enumerate(self.points[INSIDE:].chunk(4)):
            part[:, side % 2] = 2 if side < 2 else -2
        self._inside = torch.arange(INSIDE + EDGE) < INSIDE
        self._targets = _exact(self.points) * torch.where(self._inside, -2, 1)
        self._shares = torch.where(self._inside, 1 / INSIDE, 1 / EDGE).double()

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
