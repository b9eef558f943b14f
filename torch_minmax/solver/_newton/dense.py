"""The dense Jacobian of F: its equilibration and its linear systems."""

import torch
from torch import Tensor

from .._model.metric import DiagonalPreconditioner
from .._model.problem import Point, Problem
from .._model.prox_jacobian import ProxJacobian
from . import differences, normal_map
from .jacobian import CUBIC_COST, Cost, Trial

# The most variables. A Jacobian then has 72 MB, and a factorisation takes about a second.
LARGEST = 3000
# The algebra of a phase costs this times the cube of the variables, in calls.
ALGEBRA = 1.5e-6
GEOMETRIC_ROUNDS = 30
# An undamped round of geometric scaling would oscillate between the players.
DAMPING = 0.6
RUIZ_ROUNDS = 5


class DenseJacobian:
    """A `Jacobian` that is stored as a matrix."""

    @staticmethod
    def cost(problem: Problem) -> Cost | None:
        size = sum(problem.sizes)
        return Cost(size, ALGEBRA * size**3) if size <= LARGEST else None

    def __init__(self, problem: Problem, at: Point, metric: DiagonalPreconditioner) -> None:
        self._problem, size = problem, len(at.z)
        lengths, _ = differences.probe_lengths(problem, at, metric)
        matrix = at.z.new_zeros(size, size, dtype=problem.wide).T
        differences.columns(problem, at, lengths, metric.steps(), slice(0, size), matrix.T)
        self.metric = equilibrate(problem, matrix, at, metric.scale)
        scale = self.metric.scale.to(matrix)
        self._matrix = (matrix * scale * scale[:, None]).contiguous()
        del matrix
        self._sizes = self._matrix.abs()

    def times(self, v: Tensor, plus: Tensor | None = None) -> Tensor:
        return self._matrix @ v if plus is None else torch.addmv(plus, self._matrix, v)

    def sizes_times(self, v: Tensor) -> Tensor:
        return self._sizes @ v

    def solve(self, at: Point, weight: float, guess: Tensor | None) -> tuple[Trial, bool]:
        return normal_map.solve(self._problem, self, at, weight, guess)

    def direction(self, prox_jacobian: ProxJacobian, weight: float, error: Tensor) -> Tensor:
        """Coordinates at which S is zero are left out of the linear system."""
        free = prox_jacobian.free
        self._problem.work += CUBIC_COST * len(free) ** 3
        system = self._matrix.index_select(0, free).index_select(1, free)
        if prox_jacobian.is_diagonal:
            slopes = prox_jacobian.diagonal[free]
            system.mul_(slopes).diagonal().add_(1 - slopes + weight * slopes)
        else:
            slopes = prox_jacobian.dense(free)
            rest = torch.eye(len(free), dtype=slopes.dtype, device=slopes.device) - slopes
            system = torch.addmm(rest.add_(slopes, alpha=weight), system, slopes)
        part: Tensor = torch.linalg.solve_ex(system, error[free])[0]
        moved = slopes * part if prox_jacobian.is_diagonal else slopes @ part
        move = torch.zeros_like(error).index_copy_(0, free, moved)
        return torch.addmv(error, self._matrix, move, alpha=-1).index_copy_(0, free, part)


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
