"""The Jacobians of our proxes in closed form. Each is a diagonal minus a matrix of rank one."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._types import Scalar
from ._base import coupled_dims, safe_norm
from ._entropy import Entropy
from ._penalties import L1, GroupL1, SquaredL2
from ._sets import Box, L2Ball, NonNegative
from ._sorted import BoxHyperplane, L1Ball, Simplex


class Derivative(NamedTuple):
    """diag(diagonal) − left·rightᵀ within each slice that the prox couples.

    All three have the shape of the point. The last two are None if the prox couples nothing.
    """

    diagonal: Tensor
    left: Tensor | None = None
    right: Tensor | None = None


def derivative_of(prox: Any, point: Tensor, result: Tensor, step: Scalar) -> Derivative | None:
    """Return the Jacobian at `point`, whose prox is `result`, or None if it has no closed form."""
    kind = type(prox)
    if prox is None:
        return Derivative(torch.ones_like(point))
    if kind in (Box, NonNegative):
        low, high = prox._low.spread(point), prox._high.spread(point)
        return Derivative(((point == result) & (low < high)).to(point))
    if kind is L1:
        return Derivative(((result != 0) | (point == result)).to(point))
    if kind is SquaredL2:
        shrink = 1 + prox.weight * step
        inner = derivative_of(prox.within, point / shrink, result, step / shrink)
        if inner is None:
            return None
        left = None if inner.left is None else inner.left / shrink
        return Derivative(inner.diagonal / shrink, left, inner.right)

    dims = coupled_dims(prox)

    def total(values: Tensor) -> Tensor:
        return values.sum() if dims is None else values.sum(dims, keepdim=True)

    def along_hyperplane(diagonal: Tensor, normal: Tensor | float) -> Derivative:
        left = diagonal * normal
        return Derivative(diagonal, left, (left / total(left * normal)).nan_to_num(0.0, 0.0, 0.0))

    if kind is Simplex:
        return along_hyperplane((result > 0).to(point), 1.0)
    if kind is Entropy:
        return along_hyperplane(result / (result + prox._temperature(point, step)), 1.0)
    if kind is L1Ball:
        is_outside = total(point.abs()) > prox.radius
        return along_hyperplane((~is_outside | (result != 0)).to(point), result.sign() * is_outside)
    if kind is BoxHyperplane and (prox.dim is not None or prox._normal.value.dim() == point.dim()):
        is_free = (result > prox._low.spread(point)) & (result < prox._high.spread(point))
        return along_hyperplane(is_free.to(point), prox._normal.spread(point))
    if kind in (L2Ball, GroupL1):  # Both multiply the point by a factor that depends on its norm.
        length = safe_norm(point, prox.dim).clamp_min(torch.finfo(point.dtype).tiny)
        unit = point / length
        if kind is L2Ball:
            factor = (prox.radius / length).clamp_max(1).expand_as(point)
            return Derivative(factor, factor * unit * (factor < 1), unit)
        factor = (1 - prox.weight * step / length).clamp_min(0).expand_as(point)
        return Derivative(factor, (factor - 1) * unit * (factor > 0), unit)
    return None
