"""Anderson's linear model of a residual, with truncated Gram-Schmidt (Tang et al. 2024).

Each new change of the residual is made orthogonal to the stored ones before the oldest is dropped.
On a bilinear game that loses nothing: a short history then acts like GMRES with a full one, which
the usual sliding window does not. Nothing here waits for the device.
"""

import torch
from torch import Tensor

# A secant pair is linearly dependent if orthogonalising leaves less than this times √eps of it.
INDEPENDENCE = 8.0


def norm_on_device(vector: Tensor) -> Tensor:
    """Return the Euclidean norm as a tensor, summed in float64 so that no square overflows."""
    result: Tensor = torch.linalg.vector_norm(
        vector, dtype=None if vector.is_mps else torch.float64
    )
    return result


class Secants:
    """Secant pairs (Δz, Δr), as the rows of `moves` and `changes`, which are updated in place.

    The rows of `changes` are orthonormal or zero. `count` pairs have been added so far.
    """

    def __init__(self, moves: Tensor, changes: Tensor, count: int) -> None:
        self._moves, self._changes, self.count = moves, changes, count

    def rows(self) -> tuple[Tensor, Tensor]:
        return self._moves[: self.count], self._changes[: self.count]

    def add(self, move: Tensor, change: Tensor, outdated: Tensor | bool = False) -> None:
        """Add a pair. It replaces all others if it depends on them, or if they are `outdated`."""
        row, finfo = self.count % len(self._moves), torch.finfo(change.dtype)
        self._moves[row], self._changes[row] = 0, 0
        # The second pass removes rounding errors.
        new_move, new_change = self.minimise(*self.minimise(move, change))
        size, left = norm_on_device(change), norm_on_device(new_change)
        alone = (left <= INDEPENDENCE * finfo.eps**0.5 * size) | outdated
        scale = (1 / torch.where(alone, size, left)).nan_to_num_(0.0, 0.0)
        for rows in self.rows():
            rows.masked_fill_(alone, 0)
        torch.mul(torch.where(alone, move, new_move), scale, out=self._moves[row])
        torch.mul(torch.where(alone, change, new_change), scale, out=self._changes[row])
        self.count += 1

    def minimise(self, point: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Return the point at which the model predicts the least residual, and that residual."""
        if not self.count:  # Before torch 2.10, MPS cannot multiply an empty matrix.
            return point.clone(), residual.clone()
        moves, changes = self.rows()
        shares = changes @ residual
        return point.addmv(moves.T, shares, alpha=-1), residual.addmv(changes.T, shares, alpha=-1)

    def newest(self) -> Tensor:
        return self._changes[(self.count - 1) % len(self._changes)]

    def direction(self, least: Tensor, earlier: Tensor) -> Tensor:
        """Return the next search direction, from the `least` residual and the previous point's.

        In a pure rotation the least residual repeats at every other step, so a step along it alone
        would add no information. Adding the newest change always leads somewhere new.
        """
        newest = self.newest()
        return least - newest * norm_on_device(least).copysign(newest @ earlier)
