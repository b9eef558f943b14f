"""min over x, max over y of xᵀAy, with singular values spread evenly from 1/condition to 1."""

import torch
from torch import Tensor

SIZE = 50


class Bilinear:
    def __init__(self, condition: float, seed: int) -> None:
        torch.manual_seed(seed)
        left, right = torch.linalg.qr(torch.randn(2, SIZE, SIZE, dtype=torch.float64)).Q
        self._matrix = left * torch.linspace(1 / condition, 1, SIZE) @ right
        self.players = [[start.clone().requires_grad_()] for start in torch.randn(2, SIZE).double()]
        self._start = self._distance()

    def game(self) -> Tensor:
        (x,), (y,) = self.players
        return x @ self._matrix @ y

    def _distance(self) -> float:
        return torch.cat([player[0] for player in self.players]).norm().item()

    def error(self) -> float:
        """The share of the distance to the solution that is left."""
        return self._distance() / self._start
