"""Measures of the distance from a saddle point."""

import math

from torch import Tensor
from torch.optim import Optimizer

from . import _checks as checks
from ._ambient import Neutral, without_autocast
from ._interop.wrappers import layers_of
from ._observers.residual import field_of, residual_of
from ._tensors import exact_matmul

__all__ = ["duality_gap", "residual"]


def residual(optimizer: Optimizer, step: float = 1.0) -> float:
    """‖z − prox(z − step·F(z), step)‖, which is zero exactly at a stationary point.

    F comes from `.grad` and from each group's `maximize` and `weight_decay`, so call this after
    `backward` and before `step`. With no prox it is step·‖F(z)‖. An entropic group is measured
    with the Euclidean projection onto its simplex.
    """
    optimizer, step = layers_of(optimizer)[0], checks.number("step", step, above=0)
    with Neutral():
        fields = [(group, list(field_of(optimizer, group))) for group in optimizer.param_groups]
        if not any(pairs for _, pairs in fields):
            raise RuntimeError("residual reads .grad and found none; call backward first")
        return math.hypot(*(residual_of(optimizer, group, pairs, step) for group, pairs in fields))


def duality_gap(matrix: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """maxⱼ (xᵀA)ⱼ − minᵢ (Ay)ᵢ in the game min_x max_y xᵀAy over probability vectors.

    It is what the two players together could gain by deviating, and zero at an equilibrium.
    Leading dimensions are a batch.
    """
    if matrix.dim() < 2 or x.shape[-1:] + y.shape[-1:] != matrix.shape[-2:]:
        raise ValueError(
            f"x needs an entry for each row of matrix and y for each column; got matrix "
            f"{tuple(matrix.shape)}, x {tuple(x.shape)} and y {tuple(y.shape)}"
        )
    with without_autocast(matrix):
        best_for_y = exact_matmul(x.unsqueeze(-2), matrix).amax((-2, -1))
        best_for_x = exact_matmul(matrix, y.unsqueeze(-1)).amin((-2, -1))
    return (best_for_y - best_for_x).detach()
