"""The linear equation that a simplex, or a set like it, imposes on each of its blocks.

Adding a multiple of the equation's normal to F changes no solution, and a move must keep the
equation. The termination test and the finite differences need to know both.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...prox import BoxHyperplane, Entropy, Hyperplane, Simplex, SquaredL2
from ...prox._base import coupled_dims, ignores_shifts, is_ours


class Equality(NamedTuple):
    """⟨normal, z⟩ is fixed along `dims`, and low ≤ z ≤ high. Tensors have the player's shape."""

    dims: tuple[int, ...]
    normal: Tensor
    low: Tensor
    high: Tensor
    has_penalty: bool


def equality_of(prox: Any, like: Tensor) -> Equality | None:
    """Return the equation of a prox, or None if it has none that we can recognise."""
    kind, dims = type(prox), coupled_dims(prox)
    if dims == () or not like.dim():
        return None
    if kind is SquaredL2:
        within = equality_of(prox.within, like)
        return within and within._replace(has_penalty=True)
    dims = tuple(range(like.dim())) if dims is None else dims
    ones = torch.ones_like(like)
    if kind in (Simplex, Entropy):
        return Equality(dims, ones, 0 * ones, torch.inf * ones, kind is Entropy)
    if kind is BoxHyperplane:
        dims = dims if prox.dim is not None else dims[like.dim() - prox._normal.value.dim() :]
        constants = prox._normal, prox._low, prox._high
        normal, low, high = (constant.spread(like) for constant in constants)
        return Equality(dims, normal, low, high, False)
    if kind is Hyperplane:
        return Equality(dims, prox._unit.spread(like), -torch.inf * ones, torch.inf * ones, False)
    return None if is_ours(prox) else _equality_of_a_users_prox(prox, like)


def _equality_of_a_users_prox(prox: Any, like: Tensor) -> Equality | None:
    """Recognise a simplex that the user wrote by what it does."""
    for dims in dict.fromkeys([(like.dim() - 1,), (0,), tuple(range(like.dim()))]):
        if ignores_shifts(prox, like, dims):
            ones = torch.ones_like(like)
            return Equality(dims, ones, 0 * ones, torch.inf * ones, True)
    return None
