"""How a solution responds to a force, solved exactly wherever the system is regular.

With S the Jacobian of the prox, J that of the field and t the steps, the backward pass solves

    M·a = t·S·g,        M = I − S + t·S·Jᵀ

for the incoming gradient g. The same factors give the move t·S·M⁻ᵀ·f that a force f causes. M is
singular if the solution is not unique, and as good as singular if the rounding error of J can
change a. Only those problems are solved by an SVD.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .problem import times

# A solution counts as inaccurate if rounding error can change it by this share.
INACCURATE = 1e-2
# A problem is solved by LU factors only if a random right side is solved this much better.
MARGIN = 10.0
# A singular value counts as zero unless it is this many times its rounding error.
LEAST_SIGNAL = 4.0


def scattered(like: Tensor, count: int) -> Tensor:
    """Return `count` columns of fixed numbers in [−1, 1] that stand in for random ones."""
    counts = torch.arange(1, count * like.shape[1] + 1, device=like.device)
    return counts.to(like).square().sin().view(count, -1).T


class Sensitivity(NamedTuple):
    """The factors of M. All entries are tensors, so that autograd can save and free them."""

    tangent: Tensor  # S
    steps: Tensor
    factors: Tensor
    pivots: Tensor
    # The problems that are solved by an SVD. A singular value that counts as zero has the
    # inverse 0, and `noise` bounds the rounding error of each.
    doubtful: Tensor
    left: Tensor
    inverses: Tensor
    right: Tensor
    noise: Tensor

    def moves(self, forces: Tensor) -> Tensor:
        """Return how far each column of `forces` moves the solution, where that is determined."""
        solution: Tensor = torch.linalg.lu_solve(self.factors, self.pivots, forces, adjoint=True)
        parts = self.inverses[:, :, None] * (self.right @ forces[self.doubtful])
        solution[self.doubtful] = self.left @ parts
        return self.steps[:, :, None] * (self.tangent @ solution)

    def adjoint(self, gradient: Tensor, eps: float) -> tuple[Tensor, Tensor]:
        """Return a, and for each problem whether it is inaccurate."""
        right_side = self.steps * times(self.tangent, gradient)
        solution = torch.linalg.lu_solve(self.factors, self.pivots, right_side[..., None])[..., 0]
        is_inaccurate = torch.zeros_like(solution[:, 0], dtype=torch.bool)
        if len(self.doubtful):
            found, has_failed = self._least_solution(right_side[self.doubtful], eps)
            solution = solution.index_copy(0, self.doubtful, found)
            is_inaccurate = is_inaccurate.index_copy(0, self.doubtful, has_failed)
        return solution, is_inaccurate

    def _least_solution(self, right_side: Tensor, eps: float) -> tuple[Tensor, Tensor]:
        """Solve the doubtful problems, and leave out the directions in which they are singular.

        That is exact if the right side has no part in them, as when the multipliers of a repeated
        constraint are not unique and the loss uses x alone.
        """
        parts = times(self.left.mT, right_side)
        solution = parts * self.inverses

        def largest(rows: Tensor) -> Tensor:
            return rows.abs().amax(1)

        is_incomplete = largest(parts * (self.inverses == 0)) > eps**0.6 * largest(parts)
        is_noisy = largest(solution * self.noise * self.inverses) > INACCURATE * largest(solution)
        return times(self.right.mT, solution), is_incomplete | is_noisy


def factorised(
    jacobian: Tensor,
    tangent: Tensor,
    steps: Tensor,
    is_wanted: Tensor,
    eps: float,
    prox_eps: Tensor,
) -> Sensitivity:
    """`eps` is the relative rounding error of J, and `prox_eps` that of each row of S."""
    matrix = (tangent @ jacobian.mT).mul_(steps[:, :, None]).sub_(tangent)
    matrix.nan_to_num_(0.0, 0.0, 0.0).mul_(is_wanted[:, None, None])
    matrix.diagonal(dim1=1, dim2=2).add_(1)
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)

    def noise_of(vectors: Tensor, problems: Tensor | slice) -> Tensor:
        """Bound the rounding error of these problems' matrices times the columns of `vectors`."""
        slopes, sizes = tangent[problems].abs(), vectors.abs()
        of_field = slopes @ (jacobian[problems].abs().mT @ sizes)
        # An entry that the prox leaves as it is has no rounding error.
        of_prox = (slopes @ sizes) * (slopes.diagonal(dim1=1, dim2=2) != 1)[:, :, None]
        return eps * steps[problems, :, None] * of_field + prox_eps[:, :, None] * of_prox

    # Solve for a random right side, and estimate what rounding error does to the result.
    gradient, signs = scattered(steps, 3).tensor_split([1], 1)
    solution = torch.linalg.lu_solve(factors, pivots, steps[:, :, None] * (tangent @ gradient))
    change = torch.linalg.lu_solve(factors, pivots, noise_of(solution, slice(None)) * signs)
    limit = INACCURATE / MARGIN * solution.abs().amax((1, 2))
    is_regular = (change.abs().amax((1, 2)) <= limit) & limit.isfinite()

    doubtful = (is_wanted & ~is_regular).nonzero()[:, 0]
    left, values, right = torch.linalg.svd(matrix[doubtful])
    noise = (left.abs() * noise_of(right.mT, doubtful)).sum(1)
    noise = noise + values.shape[1] * torch.finfo(values.dtype).eps * values[:, :1]
    inverses = torch.where(values > LEAST_SIGNAL * noise, 1 / values, 0.0)
    return Sensitivity(tangent, steps, factors, pivots, doubtful, left, inverses, right, noise)
