"""Anderson's model of a residual, with truncated Gram-Schmidt (Tang, Xu, He, Saad and Xi 2024).

Each new change of the residual is made orthogonal to the stored ones before the oldest is dropped.
On a bilinear game that loses nothing: a short history then acts like GMRES with a full one, which
the usual sliding window does not. Nothing here waits for the device.
"""

import torch
from torch import Tensor

NOVELTY = 8.0  # a change with less than this times √eps of itself new holds only rounding error


def size_of(vector: Tensor) -> Tensor:
    """The Euclidean norm, with squares that do not leave the range of float32."""
    result: Tensor = torch.linalg.vector_norm(
        vector, dtype=None if vector.is_mps else torch.float64
    )
    return result


class Secants:
    """Rows of `changes` are orthonormal or zero, and a row of `moves` causes that change.

    `count` pairs have been added so far. The rows are changed in place.
    """

    def __init__(self, moves: Tensor, changes: Tensor, count: int) -> None:
        self._moves, self._changes, self.count = moves, changes, count

    def rows(self) -> tuple[Tensor, Tensor]:
        return self._moves[: self.count], self._changes[: self.count]

    def add(self, move: Tensor, change: Tensor, outdated: Tensor | bool = False) -> None:
        """If the model is `outdated`, or the pair tells nothing new, it replaces all others."""
        row, finfo = self.count % len(self._moves), torch.finfo(change.dtype)
        self._moves[row], self._changes[row] = 0, 0
        new_move, new_change = self.minimise(*self.minimise(move, change))  # twice, for rounding
        size, left = size_of(change), size_of(new_change)
        alone = (left <= NOVELTY * finfo.eps**0.5 * size) | outdated
        scale = (1 / torch.where(alone, size, left)).nan_to_num_(0.0, 0.0)
        for rows in self.rows():
            rows.masked_fill_(alone, 0)
        torch.mul(torch.where(alone, move, new_move), scale, out=self._moves[row])
        torch.mul(torch.where(alone, change, new_change), scale, out=self._changes[row])
        self.count += 1

    def minimise(self, point: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The point near `point` whose residual the model predicts least, and that residual."""
        moves, changes = self.rows()
        shares = changes @ residual
        return point.addmv(moves.T, shares, alpha=-1), residual.addmv(changes.T, shares, alpha=-1)

    def newest(self) -> Tensor:
        return self._changes[(self.count - 1) % len(self._changes)]

    def direction(self, least: Tensor, earlier: Tensor) -> Tensor:
        """Where to probe next, from the `least` residual and the one before the newest change.

        In a pure rotation the least residual repeats at every other probe, so that alone it would
        teach nothing. The newest change always leads somewhere new.
        """
        newest = self.newest()
        return least - newest * size_of(least).copysign(newest @ earlier)
