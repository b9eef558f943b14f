"""Builds the dense Jacobian of F by finite differences, and equilibrates it."""

import torch
from torch import Tensor

from .._tensors import vector_norm
from ._preconditioner import DiagonalPreconditioner
from ._problem import Point, Probes, Problem

# F counts as affine if its second difference is within this many eps of its values.
AFFINE_EPS = 64
# A change of fewer than this many eps in an entry of F is rounding error.
LAST_DIGITS = 4
GEOMETRIC_ROUNDS = 30
# An undamped round of geometric scaling would oscillate between the players.
DAMPING = 0.6
RUIZ_ROUNDS = 5
# A nonlinear F is probed as if each coordinate had at least this share of the typical size.
SMALLEST_SHARE = 1e-2


def jacobian(problem: Problem, at: Point, metric: DiagonalPreconditioner) -> Tensor:
    """Return the Jacobian at a point. It costs a call for each variable, and two more."""
    z, scale = at.z, metric.scale
    typical = (
        max(vector_norm(z / scale), metric.step * metric.residual_norm(problem, *at))
        / len(z) ** 0.5
    )
    lengths = z.abs().maximum(scale * typical)
    if not _probe_for_affine(problem, at, lengths, metric):
        lengths = z.abs().maximum(SMALLEST_SHARE * lengths) * problem.eps**0.5
    up, down = (problem.feasible(z + move, metric.steps()) - z for move in (lengths, -lengths))
    # A coupled constraint may allow neither, and is then left by a little.
    moves = torch.where(up >= -down, up, down).clamp_(-lengths, lengths)
    moves = torch.where(problem.separable() & (moves != 0), moves, lengths.copysign(up + down))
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


def _probe_for_affine(
    problem: Problem, at: Point, lengths: Tensor, metric: DiagonalPreconditioner
) -> bool:
    """Evaluate F at two points on a line, and return True if it is affine along that line."""
    far = problem.feasible(at.z + lengths * Probes(lengths).draw(), metric.steps())
    ends = problem.evaluate(far), problem.evaluate(at.z.lerp(far, 0.5))
    if ends[0] is None or ends[1] is None:
        return False
    bend, change = ends[0] + at.field - 2 * ends[1], ends[0].abs() + at.field.abs()
    return vector_norm(bend * metric.scale) <= AFFINE_EPS * problem.eps * vector_norm(
        change * metric.scale
    )


def equilibrate(
    problem: Problem, matrix: Tensor, at: Point, scale: Tensor
) -> DiagonalPreconditioner:
    """Return a preconditioner from geometric-mean scaling, followed by Ruiz's in the max norm.

    Geometric-mean scaling (Curtis and Reid 1972) does not depend on the problem's units. The
    constant term of F counts as one more row and column, which sets the balance between players.
    """
    z, field = at.z.to(matrix), at.field.to(matrix)
    sizes = matrix.abs().maximum(matrix.abs().T)
    constant = (field - matrix @ z).abs_()
    constant *= constant > problem.eps**0.5 * (sizes @ z.abs())
    known, logs = (sizes > 0).to(sizes), sizes.log().nan_to_num_(0.0, 0.0, 0.0).sum(1)
    given, own = (constant > 0).to(sizes), constant.log().nan_to_num_(0.0, 0.0, 0.0)
    entries = known.sum(1) + given
    counts, scales = problem.block_mean(entries), scale.to(matrix).log()
    for _ in range(GEOMETRIC_ROUNDS):
        border = -(given @ (own + scales)) / given.sum().clamp_min(1)
        means = logs + known @ scales + given * (own + border) + entries * scales
        scales -= (problem.block_mean(means) / counts).nan_to_num_(0.0) * DAMPING
    scale = scales.exp_()
    for _ in range(RUIZ_ROUNDS):
        peaks = problem.block_mean((sizes * scale).amax(1) * scale)
        scale = torch.where(peaks > 0, scale / peaks.sqrt(), scale)
    return DiagonalPreconditioner(scale.to(at.z), 1.0)
