"""Presents any prox, and the absence of one, as an `Operator` that the solvers can question."""

from typing import Any

import torch
from torch import Tensor

from .._types import Scalar
from ._base import Operator, ignores_shifts, is_ours
from ._structure import Derivative, Equality, simplex_equality


def as_operator(prox: Any) -> Operator:
    """Return one of our operators as it is, and wrap anything else. A wrapper is never stored.

    A user's subclass of one of our operators is wrapped too. It may compute something else than
    its parent does, so it must not inherit the parent's Jacobian or gap.
    """
    if prox is None:
        return Identity()
    return prox if is_ours(prox) else UsersProx(prox)


class Identity(Operator):
    """The prox of a player without constraints or penalties."""

    def _apply_in_place(self, point: Tensor, step: Scalar) -> Tensor:
        return point

    def _coupled_dims(self) -> tuple[int, ...] | None:
        return ()

    def _derivative(self, point: Tensor, result: Tensor, step: Scalar) -> Derivative | None:
        return Derivative(torch.ones_like(point))


class UsersProx(Operator):
    """A callable of the user's. All that is known of it comes from calling it."""

    _is_built_in = False

    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, point: Tensor, step: Scalar = 1.0) -> Tensor:
        result: Tensor = self._function(point, step)
        return result

    def _equality(self, like: Tensor) -> Equality | None:
        """Recognise a simplex by what it does. It may carry a penalty that we cannot see."""
        for dims in dict.fromkeys([(like.dim() - 1,), (0,), tuple(range(like.dim()))]):
            if ignores_shifts(self._function, like, dims):
                return simplex_equality(like, dims, has_penalty=True)
        return None

    def _fault_on_batch(self, rank: int) -> str | None:
        return None  # `solve_batch` finds out by trying it on the batch itself.
