"""A proximal Newton method with a batch dimension throughout.

Each round solves the linearised problem F + (J + μ)·u + n = 0 for a move u, where n is a
subgradient of the constraints. It then tries z + u, and lowers μ after a success and raises it
after a failure (Solodov and Svaiter 1999). Every problem has its own scales, μ and verdict.
"""

import torch
from torch import Tensor

from .._model.prox_jacobian import ProxJacobian
from .problem import BatchProblem

RUIZ_ROUNDS = 4
# The most semismooth Newton steps for one linearised problem. Beyond them, raising μ is cheaper.
NEWTON_STEPS = 5
STEP_LENGTHS = (0.3, 1.0)
# The linearised problem is solved once its error is this share of μ·‖u‖,
INNER_ERROR = 0.5
# and the move is accepted if the model's error is this share of μ·‖u‖,
MODEL_ERROR = 0.9
# or if the residual falls to this share.
ACCEPTED_RATIO = 0.9
# The factors by which μ falls after a success and rises after a failure.
WEIGHT_DECREASE = 5.0
WEIGHT_INCREASE = 3.0
# An error of this many eps of the terms of F is rounding error.
ROUNDING_EPS = 8.0


def _norm(rows: Tensor) -> Tensor:
    result: Tensor = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return result


def _times(matrices: Tensor, rows: Tensor) -> Tensor:
    return (rows[:, None] @ matrices.mT)[:, 0]


def _blocks(matrices: Tensor, problems: Tensor, kept: Tensor) -> Tensor:
    """Return the rows and columns `kept` of these problems' matrices."""
    size = matrices.shape[1]
    rows = matrices.flatten(0, 1).index_select(0, (problems[:, None] * size + kept).flatten())
    return rows.view(*kept.shape, size).gather(2, kept[:, None].expand(-1, kept.shape[1], -1))


class Linearisation:
    """The Jacobians at a point, after Ruiz equilibration.

    In scaled coordinates a move is u/scale and the field is F·scale. Moves, fields and residuals
    below are in those coordinates, and points are not.
    """

    def __init__(self, problem: BatchProblem, z: Tensor, field: Tensor) -> None:
        self._problem, jacobian = problem, problem.jacobian(z).nan_to_num_(0.0, 0.0, 0.0)
        sizes, scale = jacobian.abs(), torch.ones_like(z)
        # A variable with no curvature or coupling at all takes its scale from its gradient.
        flat = problem.shared(sizes.amax(2)) == 0
        slopes = problem.shared(field.abs().nan_to_num(0.0, 0.0)) / (1 + problem.shared(z.abs()))
        sizes.diagonal(dim1=1, dim2=2).add_(flat * slopes)
        for _ in range(RUIZ_ROUNDS):
            peaks = problem.shared((sizes * scale[:, None]).amax(2) * scale)
            scale = torch.where(peaks > 0, scale / peaks.sqrt(), scale)
        self.scale, self.steps = scale, scale.square()
        self.matrix = jacobian.mul_(scale[:, :, None]).mul_(scale[:, None])
        self._sizes = self.matrix.abs()

    def residual(self, z: Tensor, field: Tensor, step: Tensor | float = 1.0) -> Tensor:
        target = z - step * self.scale * field
        return (z - self._problem.prox(target, step * self.steps)) / self.scale

    def rounding(self, z: Tensor, field: Tensor) -> Tensor:
        terms = _times(self._sizes, (z / self.scale).abs()) + field.abs()
        return ROUNDING_EPS * self._problem.eps * terms

    def prox_jacobian(self, z: Tensor, field: Tensor) -> ProxJacobian:
        target = z - self.scale * field
        return self._problem.prox_jacobian(
            target, self._problem.prox(target, self.steps), self.steps
        )

    def error(self, z: Tensor, field: Tensor, least_size: Tensor, tol: float) -> Tensor:
        """Return each problem's residual, relative to the terms of F along the active face.

        So neither a move that is not played nor an offset of all payoffs can make it look small.
        """
        prox_jacobian = self.prox_jacobian(z, field)
        diagonal = prox_jacobian.diagonal
        sizes = (z / self.scale).abs()
        sizes = sizes + (ROUNDING_EPS * self._problem.eps / tol) * sizes.amax(1, True) + least_size
        if prox_jacobian.is_diagonal:
            terms = diagonal * _times(self._sizes, diagonal * sizes)
        else:
            tangent = prox_jacobian.dense()
            terms = _times((tangent @ self.matrix @ tangent).abs(), sizes)
        terms = terms + diagonal * (field.abs() + self.rounding(z, field) / tol)
        tiny = torch.finfo(z.dtype).tiny ** 0.25
        for player in self._problem.players:
            for values in terms, sizes:
                if values[:, player.columns].numel():
                    values[:, player.columns] = values[:, player.columns].amax(1, True) + tiny
        # The unit step shows a tiny weight on a costly move, and the long one a small gain.
        noise = self._problem.eps * (z / self.scale).abs()
        short = (self.residual(z, field).abs() - noise) / terms
        long = self.residual(z, field, sizes / terms).abs() / sizes
        return short.maximum(long).amax(1).clamp_max(1)

    def solve(
        self, z: Tensor, field: Tensor, normal: Tensor, weight: Tensor, is_open: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Solve the linearised problems. Return z + u, the subgradient n, and which are solved.

        The prox splits any v into u + step·n, which makes this an equation in v without
        constraints (Robinson's normal map). `normal` is the first guess of n.
        """
        problem, step = self._problem, 1 / weight.maximum(weight.sqrt())
        steps = step * self.steps
        exact = ROUNDING_EPS * torch.finfo(z.dtype).eps * _norm(z / self.scale)

        def trials(*guesses: Tensor) -> tuple[Tensor, ...]:
            """For each guess of v, return v, the point, the move and the equation's error."""
            v = torch.stack(guesses)
            points = torch.stack([problem.prox(z + self.scale * each, steps) for each in v])
            moves = (points - z) / self.scale
            products = (moves.transpose(0, 1) @ self.matrix.mT).transpose(0, 1)
            errors = field + (v - moves) / step + weight * moves + products
            return torch.stack([v, points, moves, errors], 1).unbind()

        (now,) = trials(step * normal)
        for count in range(NEWTON_STEPS + 1):
            v, point, move, error = now
            solved = _norm(error) <= (INNER_ERROR * weight * _norm(move)).maximum(exact)
            if count == NEWTON_STEPS:
                break
            prox_jacobian = problem.prox_jacobian(z + self.scale * v, point, steps)
            diagonal = prox_jacobian.diagonal
            is_unsolved = (is_open & ~solved)[:, 0]
            counts = (diagonal > 0).sum(1) * is_unsolved
            unsolved, most_free = torch.stack([is_unsolved.sum(), counts.max()]).tolist()
            if not unsolved:
                break
            rows = is_unsolved.int().argsort(descending=True)[:unsolved]
            direction, rest = torch.zeros_like(v), prox_jacobian.coupling()
            direction[rows] = self._direction(rows, most_free, diagonal, rest, weight, step, error)
            # Take the longest step that lowers the error, or else the shortest.
            now, *longer = trials(*(v - length * direction for length in STEP_LENGTHS))
            for each in longer:
                now = torch.where(_norm(each[3]) < _norm(error), each, now)
        return point, (v - move) / step, solved

    def _direction(
        self,
        rows: Tensor,
        most_free: int,
        diagonal: Tensor,
        rest: Tensor | None,
        weight: Tensor,
        step: Tensor,
        error: Tensor,
    ) -> Tensor:
        """Solve ((J + μ)·S + (I − S)/step)·d = error for some problems, with S the prox's Jacobian.

        Variables at which S is zero are left out of the system, as far as all problems allow.
        """
        diagonal, weight, step, error = (each[rows] for each in (diagonal, weight, step, error))
        free = (diagonal > 0).int().argsort(dim=1, descending=True, stable=True)[:, :most_free]
        system, slopes = _blocks(self.matrix, rows, free), diagonal.gather(1, free)
        system.diagonal(dim1=1, dim2=2).add_(weight - 1 / step)
        coupling = None if rest is None else _blocks(rest, rows, free)
        system = (
            system.mul_(slopes[:, None])
            if coupling is None
            else system @ (slopes.diag_embed() - coupling)
        )
        system.diagonal(dim1=1, dim2=2).add_(1 / step)
        part = torch.linalg.solve_ex(system, error.gather(1, free))[0].nan_to_num_(0.0, 0.0, 0.0)
        moved = slopes * part if coupling is None else slopes * part - _times(coupling, part)
        move = error.new_zeros(self.scale.shape)
        move[rows[:, None], free] = moved
        direction: Tensor = step * (error - _times(self.matrix, move)[rows])
        return direction.scatter_(1, free, part)


def iterate(
    problem: BatchProblem, tol: float, max_iterations: int
) -> tuple[Tensor, Tensor, Tensor, Linearisation]:
    """Return the points, their errors, which have converged, and the last linearisation."""
    z = problem.start.nan_to_num(0.0, 0.0, 0.0)
    z = problem.rounded(problem.prox(z, torch.full_like(z, 1e-20)))
    problem.refuse_coupled_objective(z)
    field = problem.field(z)
    is_open = (field.isfinite() & problem.start.isfinite()).all(1, keepdim=True)
    model, weight = Linearisation(problem, z, field), torch.ones_like(z[:, :1])
    normal, peak = -field, z.abs()
    errors, converged = torch.full_like(z[:, 0], torch.inf), torch.zeros_like(is_open[:, 0])
    for iteration in range(1, max_iterations + 1):
        scale = model.scale
        scaled = (field * scale).nan_to_num(0.0, 0.0, 0.0)
        guess = (normal * scale).nan_to_num(0.0, 0.0, 0.0)
        point, new_normal, solved = model.solve(z, scaled, guess, weight, is_open)
        point = problem.rounded(torch.where(is_open & point.isfinite().all(1, True), point, z))
        move, new_field = (point - z) / scale, problem.field(point)
        miss = (new_field - field) * scale - _times(model.matrix, move)
        miss = _norm(
            (miss.abs() - model.rounding(point, scaled) - model.rounding(z, scaled)).clamp_min(0)
        )
        is_predicted = solved & (miss <= MODEL_ERROR * weight * _norm(move))
        old, new = _norm(model.residual(z, scaled)), _norm(model.residual(point, new_field * scale))
        accepted = is_open & new.isfinite() & (is_predicted | (new < ACCEPTED_RATIO * old))
        z, field = torch.where(accepted, point, z), torch.where(accepted, new_field, field)
        normal, peak = torch.where(accepted, new_normal / scale, normal), peak.maximum(z.abs())
        lower = (weight / WEIGHT_DECREASE).clamp_min(problem.eps**0.5)
        weight = torch.where(accepted, torch.where(solved, lower, weight), weight * WEIGHT_INCREASE)

        # Iterates that run away have a small relative residual too, but their moves stay long.
        least_size = problem.eps * (peak / scale).amax(1, keepdim=True)
        longest = min(tol**0.5, 0.1 / iteration) * (_norm(z / scale) + least_size)
        is_still = is_open & solved & (_norm(move) <= longest)
        flags = [is_open.any(), is_still.any(), (accepted & (miss > 0)).any()]
        any_open, any_still, is_nonlinear = torch.stack(flags).tolist()
        if not any_open:
            break
        if is_nonlinear:
            model = Linearisation(problem, z, field)
        if any_still or iteration == max_iterations:
            found = model.error(z, field * model.scale, least_size, tol)
            errors = torch.where(is_open[:, 0], found, errors)
            converged = converged | (is_still[:, 0] & (found <= tol))
            is_open = is_open & ~converged[:, None]
    problem.refuse_coupled_objective(z)
    return z, errors, converged, model
