"""Solves a proximal point subproblem whose Jacobian is tall, in the small player's move alone.

With the blocks of `tall.py`, the moves p of the small player and q of the large one must satisfy

    F₁ + (A + μ)·p − Bᵀ·q + n₁ = 0,        F₂ + B·p + (D + μ)·q + n₂ = 0,

for subgradients n of the constraints and penalties. Since D is diagonal, one prox solves the second
equation for q. The first is then the gradient of a strongly convex function of p, which semismooth
Newton with a line search minimises from any start (Li, Sun and Toh 2018). The small player's own
constraints enter that function through an augmented Lagrangian.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._tensors import vector_norm
from .._model.metric import DiagonalPreconditioner
from .._model.problem import Point, Probes, Problem
from .._model.prox_jacobian import ProxJacobian
from .._stopping.error_terms import along_face
from .differences import PIECE
from .jacobian import CUBIC_COST, ERROR_SHARE, QUADRATIC_COST, ROUNDING_EPS, Trial

# The most Newton iterations for one subproblem. Beyond them, raising μ is cheaper.
ITERATIONS = 60
# The line search ends once the slope is between these shares of the first one, which is negative.
SLOPE_RANGE = (-0.01, 0.2)
LINE_SEARCH_STEPS = 30
# The augmented Lagrangian's penalty starts at this over μ, and grows by the second factor at each
# update of its multiplier.
PENALTY = 10.0
PENALTY_GROWTH = 3.0
# The cost of one prox and its arithmetic, in calls for each entry.
PROX_COST = 1e-4


class Blocks(NamedTuple):
    """The places of the two players in the flat vector, and A, Bᵀ and the diagonal of D."""

    small: slice
    large: slice
    own: Tensor
    coupling: Tensor
    diagonal: Tensor


class _Player:
    """One player's prox, as a map of moves in preconditioned coordinates."""

    def __init__(self, problem: Problem, place: slice, z: Tensor, scale: Tensor) -> None:
        self._problem, self._start = problem, place.start
        self.origin, self.scale = z[place], scale[place]
        self.has_closed_form = problem.has_closed_form_jacobian(self.origin, place.start)

    def set_step(self, step: Tensor | float) -> None:
        self._steps = self.scale.square() * step

    def respond(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return the point prox(origin + v), and the move to it."""
        self._problem.work += PROX_COST * len(v)
        target = torch.addcmul(self.origin, self.scale, v)
        z = self._problem.prox(target.clone(), self._steps, self._start)
        # Where the prox does nothing, z − origin would lose a small move in a large point.
        return z, torch.where(z == target, v, (z - self.origin).div_(self.scale))

    def jacobian(self, v: Tensor, z: Tensor) -> ProxJacobian:
        target = torch.addcmul(self.origin, self.scale, v)
        return self._problem.prox_jacobian(target, z, self._steps, self._start)

    def difference(self, v: Tensor, move: Tensor, direction: Tensor) -> Tensor:
        """Return the prox's Jacobian at v times a direction, by a finite difference."""
        self._problem.check_deadline()
        size = float((self.origin / self.scale + move).abs().max()) or 1.0
        length = self._problem.eps**0.5 * size / (float(direction.abs().max()) or 1.0)
        return self.respond(v.add(direction, alpha=length))[1].sub_(move).div_(length)


class _Iterate(NamedTuple):
    """A move p, and all that follows from it."""

    move: Tensor
    force: Tensor  # F₂ + B·p
    large_point: Tensor
    large_move: Tensor
    small_point: Tensor  # the feasible point that stands for p, and the move to it
    small_move: Tensor
    subgradient: Tensor  # n₁


class ReducedProblem:
    def __init__(
        self,
        problem: Problem,
        blocks: Blocks,
        metric: DiagonalPreconditioner,
        at: Point,
        small_weight: float,
        weight: float,
    ) -> None:
        """`weight` is the large player's μ, and `small_weight` the small one's."""
        self._problem, self._blocks, self._weight = problem, blocks, weight
        z, scale = at.z.to(problem.wide), metric.scale.to(problem.wide)
        self._field = _without_offsets(problem, z, at.field.to(z)) * scale
        self._exact = ROUNDING_EPS * torch.finfo(z.dtype).eps * vector_norm(z / scale)
        self._small = _Player(problem, blocks.small, z, scale)
        self._large = _Player(problem, blocks.large, z, scale)
        self._large_step = 1 / (blocks.diagonal + weight)
        self._large.set_step(self._large_step)
        self._own = blocks.own.clone()
        self._own.diagonal().add_(small_weight)
        self._balance = (small_weight / weight) ** 0.5

    def solve(self, guess: Tensor | None) -> tuple[Trial, bool]:
        """Return the last trial, and whether it solves the subproblem."""
        small, large, _, coupling, _ = self._blocks
        v = -self._field[small] if guess is None else guess[small]
        self._small.set_step(1.0)
        move = self._small.respond(v)[1]
        self._set_multiplier(v - move, PENALTY / self._weight)
        move = torch.zeros_like(v) if guess is None else move
        now = self._iterate_at(move, self._field[large] + move @ coupling)
        for _ in range(ITERATIONS):
            self._problem.check_deadline()
            self._problem.work += 2 * QUADRATIC_COST * coupling.numel()
            gradient = self._own_gradient(now) - coupling @ now.large_move
            length = math.hypot(
                self._balance * vector_norm(now.small_move), vector_norm(now.large_move)
            )
            allowed = max(ERROR_SHARE * self._weight * length, self._exact)
            if vector_norm(gradient) <= allowed / 2:
                if (trial := self._trial(now, gradient)).size <= allowed:
                    return trial, True
                self._set_multiplier(now.subgradient, PENALTY_GROWTH * self._penalty)
                now = self._iterate_at(now.move, now.force)
                continue
            direction = -torch.linalg.solve_ex(self._hessian(now), gradient)[0]
            if (new := self._line_search(now, direction, float(gradient @ direction))) is None:
                break
            now = new
        return self._trial(now, self._own_gradient(now) - coupling @ now.large_move), False

    def _set_multiplier(self, multiplier: Tensor, penalty: float) -> None:
        self._shift, self._penalty = multiplier / penalty, penalty
        self._small.set_step(1 / penalty)

    def _iterate_at(self, move: Tensor, force: Tensor) -> _Iterate:
        large = self._large.respond(-force * self._large_step)
        small = self._small.respond(move + self._shift)
        return _Iterate(
            move, force, *large, *small, self._penalty * (move + self._shift - small[1])
        )

    def _own_gradient(self, now: _Iterate) -> Tensor:
        """Return the left side of the first equation, without its term −Bᵀ·q."""
        return self._field[self._blocks.small] + self._own @ now.move + now.subgradient

    def _trial(self, now: _Iterate, gradient: Tensor) -> Trial:
        """Return the feasible point of an iterate, with the errors of both equations there."""
        small, large, _, coupling, _ = self._blocks
        v, z, move, error = (torch.empty_like(self._field) for _ in range(4))
        z[small], z[large] = now.small_point, now.large_point
        move[small], move[large] = now.small_move, now.large_move
        v[small] = now.small_move + now.subgradient
        v[large] = now.large_move - now.force - now.large_move / self._large_step
        infeasibility = now.small_move - now.move
        error[small], error[large] = gradient + self._own @ infeasibility, infeasibility @ coupling
        return Trial(v, z, move, error, vector_norm(error))

    def _line_search(self, now: _Iterate, direction: Tensor, first_slope: float) -> _Iterate | None:
        """Return the iterate near the minimum along a direction, or None if rounding hides that.

        The slope rises with the length, so its root is bracketed. A trial costs only the proxes.
        """
        if not first_slope < 0:
            return None
        change = direction @ self._blocks.coupling
        length = 1.0
        short, short_slope, long, long_slope = 0.0, first_slope, 1.0, 0.0
        for count in range(LINE_SEARCH_STEPS):
            # Updating the force, and not recomputing it, keeps its small entries accurate.
            new = self._iterate_at(
                now.move.add(direction, alpha=length), now.force.add(change, alpha=length)
            )
            slope = float(self._own_gradient(new) @ direction - new.large_move @ change)
            if SLOPE_RANGE[0] <= slope / first_slope <= SLOPE_RANGE[1] or (slope < 0 and not count):
                return new
            if slope < 0:
                short, short_slope = length, slope
            else:
                long, long_slope = length, slope
            # A secant step suits a smooth slope, and bisection of the logarithm one that jumps.
            if count % 2 == 0:
                length = short + (long - short) * short_slope / (short_slope - long_slope)
            else:
                length = (short * long) ** 0.5 if short else long / 30
        return None

    def _hessian(self, now: _Iterate) -> Tensor:
        """Return A + μ + Bᵀ·S₂·(D + μ)⁻¹·B + penalty·(I − S₁), for the proxes' Jacobians S."""
        fixed = -self._small.jacobian(now.move + self._shift, now.small_point).dense()
        fixed.diagonal().add_(1)
        result = self._own + self._curvature(now) + self._penalty * fixed
        # Rounding must not make the matrix indefinite where it is nearly singular.
        result.diagonal().mul_(1 + ROUNDING_EPS * torch.finfo(result.dtype).eps)
        self._problem.work += CUBIC_COST * len(result) ** 3
        return result

    def _curvature(self, now: _Iterate) -> Tensor:
        """Return Bᵀ·S₂·(D + μ)⁻¹·B."""
        problem, player, coupling = self._problem, self._large, self._blocks.coupling
        v, steps = -now.force * self._large_step, self._large_step
        if player.has_closed_form:
            return _sandwich(problem, coupling, player.jacobian(v, now.large_point), steps)
        # A user's prox most often treats each entry alone, and two differences then give S₂.
        probes, jacobian = Probes(v), ProxJacobian(v, problem.eps)
        first, second = (
            player.difference(v, now.large_move, seed) / seed
            for seed in (probes.draw(), probes.draw())
        )
        jacobian.diagonal = first.clamp(0, 1)
        if _mostly_agree(first, second):
            return _sandwich(problem, coupling, jacobian, steps)
        rows = [coupling @ player.difference(v, now.large_move, row * steps) for row in coupling]
        return torch.stack(rows)


def _mostly_agree(first: Tensor, second: Tensor) -> bool:
    """Return True if two estimates of a diagonal agree, but for a few entries that lie at kinks."""
    return bool(((first - second).abs() > 1e-3).sum() <= 0.1 * (first.abs() > 1e-3).sum())


def _sandwich(problem: Problem, rows: Tensor, jacobian: ProxJacobian, steps: Tensor) -> Tensor:
    """Return rows·S·diag(steps)·rowsᵀ, from the columns at which S is not zero, piece by piece."""
    free, result = jacobian.free, rows.new_zeros(len(rows), len(rows))
    problem.work += CUBIC_COST * len(free) * len(rows) ** 2
    for columns in free.split(PIECE):
        problem.check_deadline()
        piece = rows[:, columns].mul_((jacobian.diagonal[columns] * steps[columns]).sqrt_())
        result.addmm_(piece, piece.T)
    if jacobian.is_diagonal:
        return result
    # Each block subtracts a matrix of rank one. The blocks are taken a piece at a time too.
    coupled = free[jacobian.left[free] != 0]
    labels, blocks = jacobian.blocks[coupled].unique(return_inverse=True)
    for first in range(0, len(labels), PIECE):
        chosen = (blocks >= first) & (blocks < first + PIECE)
        left, right = rows.new_zeros(2, len(rows), min(PIECE, len(labels) - first))
        members = coupled[chosen].split(PIECE), (blocks[chosen] - first).split(PIECE)
        for columns, own in zip(*members, strict=True):
            piece = rows[:, columns]
            left.index_add_(1, own, piece * (jacobian.left[columns] * steps[columns]))
            right.index_add_(1, own, piece.mul_(jacobian.right[columns]))
        result.addmm_(left, right.T, alpha=-1)
    return result


def _without_offsets(problem: Problem, z: Tensor, field: Tensor) -> Tensor:
    """Remove from F a multiple of each equation's normal, which changes no solution.

    A long step would turn the rounding error of such an offset into a move.
    """
    field = field.clone()
    for place, equality in problem.equalities:
        field[place] = along_face(equality, z[place], field[place])[1]
    return field
