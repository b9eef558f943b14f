"""The linear system of the backward pass, solved exactly wherever it is regular.

With S the Jacobian of the prox, J that of the field and t the steps, the system is

    (I − S + t·S·Jᵀ)·a = t·S·g

for the incoming gradient g. It is singular if the solution is not unique, and as good as singular
if the rounding error of J can change a. Only those problems are solved by an SVD.
"""

import torch
from torch import Tensor

from .problem import times

# A solution counts as inaccurate if rounding error can change it by this share.
INACCURATE = 1e-2
# A problem is solved by LU factors only if a random right side is solved this much better.
MARGIN = 10.0
# A singular value counts as zero unless it is this many times its rounding error.
LEAST_SIGNAL = 4.0


class AdjointSystem:
    def __init__(
        self,
        jacobian: Tensor,
        tangent: Tensor,
        steps: Tensor,
        is_wanted: Tensor,
        eps: float,
        prox_eps: Tensor,
    ) -> None:
        """`eps` is the relative rounding error of J, and `prox_eps` that of each row of S."""
        self._jacobian, self._tangent, self._steps = jacobian, tangent, steps
        self._eps, self._prox_eps = eps, prox_eps
        matrix = (tangent @ jacobian.mT).mul_(steps[:, :, None]).sub_(tangent)
        matrix.nan_to_num_(0.0, 0.0, 0.0).mul_(is_wanted[:, None, None])
        matrix.diagonal(dim1=1, dim2=2).add_(1)
        self._factors = torch.linalg.lu_factor_ex(matrix)[:2]
        self._doubtful = (is_wanted & ~self._is_regular()).nonzero()[:, 0]
        self._doubtful_matrices = matrix[self._doubtful]

    def _noise(self, vectors: Tensor, problems: Tensor | slice) -> Tensor:
        """Bound the rounding error of these problems' matrices times the columns of `vectors`."""
        tangent, sizes = self._tangent[problems].abs(), vectors.abs()
        of_field = tangent @ (self._jacobian[problems].abs().mT @ sizes)
        # An entry that the prox leaves as it is has no rounding error.
        of_prox = (tangent @ sizes) * (tangent.diagonal(dim1=1, dim2=2) != 1)[:, :, None]
        of_field = self._eps * self._steps[problems, :, None] * of_field
        return of_field + self._prox_eps[:, :, None] * of_prox

    def _right_side(self, gradient: Tensor) -> Tensor:
        return self._steps * times(self._tangent, gradient)

    def _is_regular(self) -> Tensor:
        """Solve for a random right side, and estimate what rounding error does to the result."""
        # These sines stand in for random numbers, which a backward pass under `vmap` cannot draw.
        counts = torch.arange(1, 3 * self._steps.shape[1] + 1, device=self._steps.device)
        gradient, *signs = counts.to(self._steps).square().sin().view(3, -1)
        right_side = self._right_side(gradient[None])
        solution = torch.linalg.lu_solve(*self._factors, right_side[..., None])
        noise = self._noise(solution, slice(None)) * torch.stack(signs, 1)
        change = torch.linalg.lu_solve(*self._factors, noise).abs().amax((1, 2))
        limit = INACCURATE / MARGIN * solution.abs().amax((1, 2))
        is_regular: Tensor = (change <= limit) & limit.isfinite()
        return is_regular

    def solve(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return a, and for each problem whether it is inaccurate."""
        right_side = self._right_side(gradient)
        solution = torch.linalg.lu_solve(*self._factors, right_side[..., None])[..., 0]
        is_inaccurate = torch.zeros_like(solution[:, 0], dtype=torch.bool)
        if len(self._doubtful):
            found, has_failed = self._least_solution(right_side[self._doubtful])
            solution = solution.index_copy(0, self._doubtful, found)
            is_inaccurate = is_inaccurate.index_copy(0, self._doubtful, has_failed)
        return solution, is_inaccurate

    def _least_solution(self, right_side: Tensor) -> tuple[Tensor, Tensor]:
        """Solve the doubtful problems, and leave out the directions in which they are singular.

        That is exact if the right side has no part in them, as when the multipliers of a repeated
        constraint are not unique and the loss uses x alone.
        """
        left, values, right = torch.linalg.svd(self._doubtful_matrices)
        noise = (left.abs() * self._noise(right.mT, self._doubtful)).sum(1)
        noise = noise + values.shape[1] * torch.finfo(values.dtype).eps * values[:, :1]
        is_kept, parts = values > LEAST_SIGNAL * noise, times(left.mT, right_side)
        inverses = torch.where(is_kept, 1 / values, 0.0)
        solution = parts * inverses

        def largest(rows: Tensor) -> Tensor:
            return rows.abs().amax(1)

        is_incomplete = largest(parts * ~is_kept) > self._eps**0.6 * largest(parts)
        is_noisy = largest(solution * noise * inverses) > INACCURATE * largest(solution)
        return times(right.mT, solution), is_incomplete | is_noisy
