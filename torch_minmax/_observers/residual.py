"""Reads the field F and the natural residual from any optimizer's groups, for diagnostics."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._ambient import Neutral
from .._checks import apply_prox
from .._engine.parameters import parameters_of
from .._interop.sandbox import sandbox
from .._interop.scaler import remaining_scale
from .._interop.sharding import full_tensor, local, norm, placed_like
from .._kernels.vector import in_blocks
from .._tensors import wide_copy, working_dtype
from .._types import Group
from ..prox import EntropicSimplex, Simplex
from ..prox._base import coupled_dims
from .base import description_of, method_of

# A move is trusted if it is this many times the rounding error of the point.
_VISIBLE = 16
_LONGER_STEPS = [256.0**power for power in range(1, 6)]


def field_of(optimizer: Optimizer, group: Group) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each parameter that has a gradient, with a new tensor that holds its part of F."""
    params, gradients = [], []
    for param in group["params"]:
        if (gradient := param.grad) is not None:
            dense = gradient if gradient.layout is torch.strided else gradient.to_dense()
            params.append(param)
            gradients.append(placed_like(dense, param))
    fields = [torch.empty_like(each, dtype=working_dtype(each.dtype)) for each in gradients]
    columns = ([local(each) for each in column] for column in (fields, gradients, params))
    with torch.no_grad():
        for _, (field, given, point) in in_blocks(*columns):
            field.assign(given)
            if (scale := remaining_scale(optimizer, given[0])) is not None:
                field.each.div_(field, scale.item())
            if group.get("maximize"):
                field.scale(-1.0)
            if group.get("weight_decay"):
                field.add(point.widened(), group["weight_decay"])
    return zip(params, fields, strict=True)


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
    points = [(full_tensor(param.detach()), full_tensor(field)) for param, field in pairs]

    def move(t: float) -> float:
        return norm(z - apply_prox(prox, (z - t * field).to(z.dtype), t) for z, field in points)

    # A short step is lost in z's rounding, which would pass for convergence. The move divided by t
    # never grows with t, so a longer step gives a bound from below, which is exact inside a set.
    residual = length = move(step)
    size, speed = (norm(point[side] for point in points) for side in (0, 1))
    rounding = size * max((torch.finfo(z.dtype).eps for z, _ in points), default=0.0)
    # A user's prox need not be convex, and a coupled one loses its accuracy far from z.
    reach = math.inf if coupled_dims(prox) == () else size / 10
    for factor in _LONGER_STEPS:
        if not (length < _VISIBLE * rounding and 0 < factor * step * speed < reach):
            break
        if math.isfinite(length := move(factor * step)):
            residual = max(residual, length / factor)
    return residual


def residual_of_hook(optimizer: Optimizer, step: float) -> float:
    """Return how far the user's `coupling_prox` or `resolvent` would move the parameters."""
    ours = method_of(optimizer)
    assert ours is not None
    before = {param: wide_copy(param) for param in parameters_of(ours)}
    after = dict(before)
    with sandbox([], []), Neutral():
        ours._constrain(after, step)
    return norm(after[param] - point for param, point in before.items())
