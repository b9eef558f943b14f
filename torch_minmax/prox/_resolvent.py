"""The ready-made resolvent for `ProximalPoint`."""

import torch
from torch import Tensor

from .._ambient import Neutral
from .._tensors import flatten, unflatten
from .._types import Resolvent
from ._base import Constant


def affine_resolvent(matrix: Tensor, offset: Tensor | None = None) -> Resolvent:
    r"""Build the `resolvent` of `ProximalPoint` for the field $F(z) = M z + c$.

    $$z^+ = (I + \eta M)^{-1} (z - \eta c)$$

    Here $z$ is all parameters, flattened and joined in order. The matrix is factorised once for
    each new step size. A step size at which $I + \eta M$ is singular is refused.

    Args:
        matrix: $M$. For $\min_x \max_y x^\top B y$ it is `[[0, B], [-B.T, 0]]`.
        offset: $c$, which is zero by default.

    Examples:
        >>> prox.affine_resolvent(torch.eye(2))([torch.ones(2)], 1.0)
        [tensor([0.5000, 0.5000])]
    """
    return _AffineResolvent(matrix, offset)


class _AffineResolvent:
    def __init__(self, matrix: Tensor, offset: Tensor | None) -> None:
        self._matrix = Constant("matrix", matrix)
        self._offset = Constant("offset", 0.0 if offset is None else offset)
        shape = tuple(self._matrix.value.shape)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"matrix must be square, got shape {shape}")
        self._factored_for: tuple[float, torch.device, torch.dtype] | None = None

    def __call__(self, zs: list[Tensor], step: float) -> list[Tensor]:
        with Neutral(grad=torch.is_grad_enabled()):
            return self._solve(zs, step)

    def _solve(self, zs: list[Tensor], step: float) -> list[Tensor]:
        z = flatten(zs)
        matrix = self._matrix.on(z)
        if len(matrix) != len(z):
            raise ValueError(
                f"matrix has {len(matrix)} rows and the parameters {len(z)} entries; "
                "they must be as many"
            )
        if self._factored_for != (step, z.device, z.dtype):
            self._factors = _factors(matrix, step)
            self._factored_for = (step, z.device, z.dtype)
        right_side = z - step * self._offset.spread(z)
        return unflatten(torch.linalg.lu_solve(*self._factors, right_side[:, None])[:, 0], zs)


def _factors(matrix: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """Return the LU factors of I + step·matrix, unless it is singular to rounding error."""
    identity = torch.eye(len(matrix), device=matrix.device, dtype=matrix.dtype)
    factors, pivots, _ = torch.linalg.lu_factor_ex(identity + step * matrix)
    # This is how far rounding the entries, with varied signs, moves a solution of size 1.
    signs = torch.arange(1, len(matrix) + 1, device=matrix.device).to(matrix).square().sin()
    errors = torch.finfo(matrix.dtype).eps * (1 + (step * matrix).abs().sum(1)) * signs
    if not (torch.linalg.lu_solve(factors, pivots, errors[:, None]).abs() < 0.3).all():
        raise ValueError(
            f"I + lr·matrix is singular in {matrix.dtype} at lr={step}; lower lr, and check the "
            "signs of matrix, since that of a convex-concave problem has no negative eigenvalue"
        )
    return factors, pivots
