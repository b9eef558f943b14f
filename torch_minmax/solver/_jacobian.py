"""The field's dense Jacobian from differences, and the units that even it out."""

import torch
from torch import Tensor

from .._tensors import length
from ._metric import Metric
from ._problem import Point, Probes, Problem

ROUNDING = 64  # differences within this many eps of what they came from are taken for none
LAST_DIGITS = 4  # a change of so many eps of an entry of the field is rounding error
# An undamped round would swing between the players.
GEOMETRIC_ROUNDS, DAMPING, PEAK_ROUNDS = 30, 0.6, 5
# A curved field is probed as if each coordinate had at least this share of the usual size.
SMALL = 1e-2


def jacobian(problem: Problem, at: Point, metric: Metric) -> Tensor:
    """It takes a call for each variable, and two to see whether the field is affine."""
    z, root = at.z, metric.root
    typical = max(length(z / root), metric.step * metric.size(problem, *at)) / len(z) ** 0.5
    reach = z.abs().maximum(root * typical)
    if not _is_affine(problem, at, reach, metric):
        reach = z.abs().maximum(SMALL * reach) * problem.eps**0.5
    up, down = (problem.feasible(z + move, metric.steps()) - z for move in (reach, -reach))
    # A coupled constraint may allow neither, and is then left by a little.
    moves = torch.where(up >= -down, up, down).clamp_(-reach, reach)
    moves = torch.where(problem.separable() & (moves != 0), moves, reach.copysign(up + down))
    result = z.new_zeros(len(z), len(z), dtype=problem.wide)
    for column, move in enumerate(moves):
        for sign in 1, -1:
            w = z.clone()
            w[column] += sign * move
            if (field := problem.evaluate(w)) is not None:
                change = field - at.field
                change.masked_fill_(change.abs() <= LAST_DIGITS * problem.eps * at.field.abs(), 0)
                result[column] = change / (w[column] - z[column])
                break
    return result.nan_to_num_(0.0, 0.0, 0.0).T


def _is_affine(problem: Problem, at: Point, reach: Tensor, metric: Metric) -> bool:
    far = problem.feasible(at.z + reach * Probes(reach).draw(), metric.steps())
    ends = problem.evaluate(far), problem.evaluate(at.z.lerp(far, 0.5))
    if ends[0] is None or ends[1] is None:
        return False
    bend, change = ends[0] + at.field - 2 * ends[1], ends[0].abs() + at.field.abs()
    return length(bend * metric.root) <= ROUNDING * problem.eps * length(change * metric.root)


def even_metric(problem: Problem, matrix: Tensor, at: Point, root: Tensor) -> Metric:
    """Geometric scaling, which no choice of units sways, then Ruiz's for the largest entries.

    The field's constant term is a further row and column, which sets the balance between players.
    """
    z, field = at.z.to(matrix), at.field.to(matrix)
    sizes = matrix.abs().maximum(matrix.abs().T)
    constant = (field - matrix @ z).abs_()
    constant *= constant > problem.eps**0.5 * (sizes @ z.abs())
    known, logs = (sizes > 0).to(sizes), sizes.log().nan_to_num_(0.0, 0.0, 0.0).sum(1)
    given, own = (constant > 0).to(sizes), constant.log().nan_to_num_(0.0, 0.0, 0.0)
    entries = known.sum(1) + given
    counts, scales = problem.pooled(entries), root.to(matrix).log()
    for _ in range(GEOMETRIC_ROUNDS):
        border = -(given @ (own + scales)) / given.sum().clamp_min(1)
        means = logs + known @ scales + given * (own + border) + entries * scales
        scales -= (problem.pooled(means) / counts).nan_to_num_(0.0) * DAMPING
    root = scales.exp_()
    for _ in range(PEAK_ROUNDS):
        peaks = problem.pooled((sizes * root).amax(1) * root)
        root = torch.where(peaks > 0, root / peaks.sqrt(), root)
    return Metric(root.to(at.z), 1.0)
