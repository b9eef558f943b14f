"""Reads the field F and the natural residual from any optimizer's groups, for diagnostics."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._checks import apply_prox
from .._interop.scaler import remaining_scale
from .._interop.sharding import full_tensor, norm
from .._tensors import wide_copy
from .._types import Group
from ..prox import EntropicSimplex, Simplex
from .base import description_of


def field_of(optimizer: Optimizer, group: Group) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each parameter that has a gradient, with a new tensor that holds its part of F."""
    for param in group["params"]:
        if param.grad is not None:
            field = wide_copy(
                param.grad if param.grad.layout is torch.strided else param.grad.to_dense()
            )
            if (scale := remaining_scale(optimizer, param.grad)) is not None:
                field.div_(scale.item())
            if group.get("maximize"):
                field.neg_()
            if group.get("weight_decay"):
                field.add_(param.detach(), alpha=group["weight_decay"])
            yield param, field


def residual_of(
    optimizer: Optimizer, group: Group, pairs: list[tuple[Tensor, Tensor]], step: float
) -> float:
    """Return ‖z − prox(z − step·F, step)‖ for the `pairs` that `field_of` gave for one group."""
    prox = description_of(optimizer).prox(group)
    if prox is None:
        return step * norm(field for _, field in pairs)
    # The entropic step is zero at every vertex, whether or not that is a solution.
    if isinstance(prox, EntropicSimplex):
        prox = Simplex(prox.dim)
    points = ((full_tensor(param.detach()), full_tensor(field)) for param, field in pairs)
    return norm(z - apply_prox(prox, (z - step * field).to(z.dtype), step) for z, field in points)
