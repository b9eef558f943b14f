"""The types in which a prox describes itself to the solvers."""

from typing import NamedTuple

from torch import Tensor


class Derivative(NamedTuple):
    """The Jacobian diag(diagonal) − left·rightᵀ, within each slice that the prox couples.

    All three have the shape of the point. The last two are None if the prox couples nothing.
    """

    diagonal: Tensor
    left: Tensor | None = None
    right: Tensor | None = None


def within_hyperplane(
    diagonal: Tensor, normal: Tensor | float, dims: tuple[int, ...] | None
) -> Derivative:
    """Return D − D·a·aᵀ·D / (aᵀ·D·a), the Jacobian of a prox that keeps ⟨a, z⟩ fixed.

    D is the diagonal Jacobian that the prox would have without that equation, and a is `normal`.
    """
    left = diagonal * normal
    right = left / slice_sums(left * normal, dims)
    return Derivative(diagonal, left, right.nan_to_num(0.0, 0.0, 0.0))


def slice_sums(values: Tensor, dims: tuple[int, ...] | None) -> Tensor:
    """Sum along `dims`, or over everything if that is None. The result broadcasts to `values`."""
    return values.sum() if dims is None else values.sum(dims, keepdim=True)
