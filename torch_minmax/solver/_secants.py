"""Anderson acceleration with truncated Gram-Schmidt (Tang, Xu, He, Saad and Xi 2024).

Each new change of the residual is made orthogonal to the stored ones before the oldest is dropped.
On a bilinear game that loses nothing: a short history then acts like GMRES with a full one, which
the usual sliding window does not.
"""

import torch
from torch import Tensor


def length(vector: Tensor) -> float:
    return float(torch.linalg.vector_norm(vector))


class Secants:
    """Rows of `changes` are orthonormal, and moving by a row of `moves` causes that change."""

    def __init__(self, moves: Tensor, changes: Tensor, count: int) -> None:
        self._moves, self._changes = moves, changes
        self.count = count

    def add(self, move: Tensor, change: Tensor) -> bool:
        """Store a pair, or return False if it holds no information."""
        size = length(change)
        if not size > 0:
            return False
        row = self.count % len(self._moves)
        self._moves[row], self._changes[row] = 0, 0
        new_move, new_change = self.minimise(*self.minimise(move, change))  # twice, for rounding
        left = length(new_change)
        if left <= 8 * torch.finfo(change.dtype).eps ** 0.5 * size:  # only rounding error is new
            self.count, row, new_move, new_change, left = 0, 0, move, change, size
        self._moves[row], self._changes[row] = new_move / left, new_change / left
        self.count += 1
        return True

    def minimise(self, point: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The point near `point` whose residual the model predicts least, and that residual."""
        moves, changes = self._moves[: self.count], self._changes[: self.count]
        shares = changes @ residual
        return point - shares @ moves, residual - shares @ changes

    def newest_change(self) -> Tensor:
        return self._changes[(self.count - 1) % len(self._changes)]
