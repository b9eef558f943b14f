"""The types in which a prox describes itself to the solvers."""

from typing import NamedTuple

import torch
from torch import Tensor


class Derivative(NamedTuple):
    """The Jacobian diag(diagonal) − left·rightᵀ, within each slice that the prox couples.

    All three have the shape of the point. The last two are None if the prox couples nothing.
    """

    diagonal: Tensor
    left: Tensor | None = None
    right: Tensor | None = None


class Equality(NamedTuple):
    """⟨normal, z⟩ is fixed along `dims`, and low ≤ z ≤ high. Tensors have the point's shape.

    Adding a multiple of the normal to the field changes no solution, and a move must keep the
    equation. The solver's termination test and its finite differences need to know both.
    """

    dims: tuple[int, ...]
    normal: Tensor
    low: Tensor
    high: Tensor
    has_penalty: bool


def simplex_equality(like: Tensor, dims: tuple[int, ...], has_penalty: bool) -> Equality:
    """Return the equation of non-negative entries whose sum along `dims` is fixed."""
    ones = torch.ones_like(like)
    return Equality(dims, ones, 0 * ones, torch.inf * ones, has_penalty)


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
