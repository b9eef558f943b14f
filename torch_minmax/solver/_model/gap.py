"""The gap function max ⟨F(z), z − z′⟩ over feasible z′, for sets that give it in closed form."""

from typing import Any

import torch
from torch import Tensor

from ..._tensors import in_double_on_cpu, unflatten
from ...prox import Box, BoxHyperplane, L1Ball, L2Ball, NonNegative, Simplex, SpectralBall
from ...prox._base import safe_norm
from .problem import Point, Problem


def gap_at(problem: Problem, point: Point) -> float | None:
    """Return the gap, or None unless every player's set is bounded and one of ours."""
    zs, fields = (unflatten(in_double_on_cpu(vector), problem.params) for vector in point)
    total = 0.0
    for (group, _), z, field in zip(problem.owners, zs, fields, strict=True):
        gap = _gap(group["prox"], z, field) if z.numel() else z.sum()
        if gap is None:
            return None
        total += float(gap)
    return max(total, 0.0)


def _gap(prox: Any, z: Tensor, field: Tensor) -> Tensor | None:
    kind = type(prox)
    if kind is Simplex:  # Subtracting the least entry first keeps a common offset out of the sum.
        return (z * (field - field.amin(prox.dim, keepdim=True))).sum()
    if kind in (Box, NonNegative, BoxHyperplane):
        low, high = prox._low.spread(z), prox._high.spread(z)
        if not (high - low).isfinite().all():
            return None
        if kind is BoxHyperplane:
            normal = prox._normal.spread(z)
            z, field, low, high, normal = map(prox._rows, (z, field, low, high, normal))
            field = field - normal * _knapsack_multiplier(field, low, high, normal, prox.offset)
        return (field * (z - torch.where(field > 0, low, high))).sum()
    if kind is L1Ball:
        dual_norms = field.abs().max() if prox.dim is None else field.abs().amax(prox.dim)
    elif kind is L2Ball:
        dual_norms = safe_norm(field, prox.dim)
    elif kind is SpectralBall:
        dual_norms = torch.linalg.svdvals(field.reshape(len(z) if z.dim() else 1, -1))
    else:
        return None
    gap: Tensor = (z * field).sum() + prox.radius * dual_norms.sum()
    return gap


def _knapsack_multiplier(
    costs: Tensor, low: Tensor, high: Tensor, normal: Tensor, offset: float
) -> Tensor:
    """Return, for each row, the equation's multiplier in the continuous knapsack problem."""
    ratios, order = torch.where(normal == 0, 0.0, costs / normal).sort()
    least = (normal * low).minimum(normal * high).sum(1, keepdim=True)
    levels = least + (normal.abs() * (high - low)).gather(1, order).cumsum(1)
    return ratios.gather(1, (levels < offset).sum(1, keepdim=True).clamp_max(costs.shape[1] - 1))
