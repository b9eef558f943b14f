"""A proximal Newton method with a batch dimension throughout.

Each round solves the linearised problem F + (J + μ)·u + n = 0 for a move u, where n is a
subgradient of the constraints. It then tries z + u, and lowers μ after a success and raises it
after a failure (Solodov and Svaiter 1999). Every problem has its own scales, μ and verdict.

In a direction whose curvature is far below μ, both the move and the KKT error are small however far
the solution is. So each solved problem is tested with an exact Newton step, and goes on with a
lower μ if that step is long.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...prox._base import VANISHING_STEP
from .checks import refuse_coupled_objective
from .kkt_error import kkt_error
from .linearisation import ROUNDING_EPS, Linearisation
from .problem import BatchProblem, rows_where, times
from .scaling import natural_scale, remembered_sizes
from .sensitivity import Sensitivity, factorised, scattered
from .subproblem import norm, solve_subproblems

# A move is accepted if the model's error is this share of μ·‖u‖,
MODEL_ERROR = 0.9
# or if the residual falls to this share.
ACCEPTED_RATIO = 0.9
# The factors by which μ falls after a success and rises after a failure.
WEIGHT_DECREASE = 5.0
WEIGHT_INCREASE = 3.0
# The least μ lets an error of this many eps move z by no more than counts as standing still.
DRIFT_EPS = 100.0
# A move of this share of tol counts as none, also if rounding error left its subproblem unsolved.
NO_MOVE = 0.01
# The scales are fitted to the iterate after this many rounds, and whenever they have doubled.
FIRST_RESCALING = 16
# A problem goes on if the exact Newton step would move a player by tol to this power, as a share
# of its size. By default that is 1e-3 in float32, and 2e-5 in float64.
LONG_STEP_POWER = 0.6
# That happens at most this often, with μ at this share of the curvature along the step.
MOST_REFINEMENTS = 3
CURVATURE_SHARE = 0.05
# Rounding error can keep the moves long at such a μ, so after this many rounds they are ignored.
REFINING_ROUNDS = 4


class Solutions(NamedTuple):
    """What the iteration ends with."""

    z: Tensor
    errors: Tensor
    converged: Tensor
    model: Linearisation
    sensitivity: Sensitivity
    # A point and steps at which the prox gives back the solution.
    prox_arguments: tuple[Tensor, Tensor]


def solve_all(problem: BatchProblem, tol: float, max_iterations: int) -> Solutions:
    problem.replace_clamps_by_boxes()
    search = _Search(problem, tol, max_iterations)
    solutions = search.refined_solutions()
    if problem.drop_wrong_boxes(search.unrounded, search.normal, solutions.model.steps):
        solutions = _Search(problem, tol, max_iterations).refined_solutions()
    return solutions


class _Search:
    """The state of the iteration. Each tensor has a row for each problem."""

    def __init__(self, problem: BatchProblem, tol: float, max_iterations: int) -> None:
        self.problem, self.tol, self.max_iterations = problem, tol, max_iterations
        z = problem.start.nan_to_num(0.0, 0.0, 0.0)
        self.z = z = problem.rounded(problem.prox(z, torch.full_like(z, VANISHING_STEP)))
        refuse_coupled_objective(problem, z)
        self.field, self.peak = problem.field(z), z.abs()
        self.is_open = (self.field.isfinite() & problem.start.isfinite()).all(1, keepdim=True)
        self.converged = torch.zeros_like(self.is_open)
        self.errors = torch.full_like(z[:, :1], torch.inf)
        self.model = model = Linearisation(problem, problem.jacobian(z), z, self.field, self.peak)
        terms = times(model.couplings, z.abs() / model.scale) / model.scale
        self.first_terms = self.field.abs() + terms
        self.natural = model.scale.clone()
        # The last result of the proxes, which z is rounded from, and their subgradient there.
        self.unrounded, self.normal = z, -self.field
        self.iteration, self.next_rescaling = 0, FIRST_RESCALING
        self.weight, self.long_steps = torch.ones_like(z[:, :1]), torch.ones_like(z)
        # Where the solution is not unique, the rounding error of F moves z by that error over μ.
        eps = problem.eps
        self.usual_least_weight = min(eps**0.5, DRIFT_EPS * eps / min(tol, 1e-8) ** 0.5)
        self.least_weight = self.usual_least_weight * self.weight

    def refined_solutions(self) -> Solutions:
        self._iterate(patience=self.max_iterations + 1)
        solutions = self._solutions()
        for _ in range(MOST_REFINEMENTS):
            is_far, curvature = self._stopped_short(solutions.sensitivity)
            if not is_far.any():
                break
            self.is_open, self.converged = is_far, self.converged & ~is_far
            self.weight = self.weight.minimum(CURVATURE_SHARE * curvature.where(is_far, 1.0))
            self._iterate(patience=REFINING_ROUNDS)
            solutions = self._solutions()
        refuse_coupled_objective(self.problem, self.z)
        return solutions

    def _iterate(self, patience: int) -> None:
        """Go on until all are solved. From round `patience` on, a long move does not count."""
        problem, tol = self.problem, self.tol
        for count in range(1, self.max_iterations + 1):
            self.iteration += 1
            length, solved, is_curved = self._try_move()
            z, field, peak, scale = self.z, self.field, self.peak, self.model.scale
            # Iterates that run away have a small relative residual too, but their moves stay long.
            least_size = problem.eps * (peak / scale).amax(1, keepdim=True)
            size = norm(z / scale) + least_size
            is_short = (length <= min(tol**0.5, 0.1 / self.iteration) * size) | (count >= patience)
            is_still = self.is_open & ((solved & is_short) | (length <= NO_MOVE * tol * size))
            counts = [self.is_open.sum(), is_still.sum(), is_curved.sum()]
            open_count, any_still, any_curved = torch.stack(counts).tolist()
            if not open_count:
                return
            if any_curved:
                self.model = Linearisation(problem, problem.jacobian(z), z, field, peak)
            elif self.iteration >= self.next_rescaling:
                self.model = self.model.rescaled(z, field, peak)
                self.next_rescaling = 2 * self.iteration
            if (
                any_still
                or count == self.max_iterations
                or 2 * self.iteration == self.next_rescaling
            ):
                self._judge(rows_where(self.is_open[:, 0], open_count), is_still)
                if not self.is_open.any():
                    return

    def _try_move(self) -> tuple[Tensor, Tensor, Tensor]:
        """Make one round, and return three things of each problem.

        They are the move's length, whether its subproblem was solved, and whether J has changed.
        """
        problem, model, z, field = self.problem, self.model, self.z, self.field
        scale, weight, is_open = model.scale, self.weight, self.is_open
        scaled, guess = self._scaled(field), self._scaled(self.normal)
        exact, normal, solved = solve_subproblems(model, z, scaled, guess, weight, is_open)
        point = problem.rounded(torch.where(is_open & exact.isfinite().all(1, True), exact, z))
        move, new_field = (point - z) / scale, problem.field(point)
        miss = (new_field - field) * scale - times(model.matrix, move)
        rounding = model.rounding(point.abs() + z.abs(), 2 * scaled)
        miss, length = norm((miss.abs_() - rounding).clamp_min_(0)), norm(move)
        is_predicted = solved & (miss <= MODEL_ERROR * weight * length)
        old, new = norm(model.residual(z, scaled)), norm(model.residual(point, new_field * scale))
        accepted = is_open & new.isfinite() & (is_predicted | (new < ACCEPTED_RATIO * old))
        self.z, self.field = point.where(accepted, z), new_field.where(accepted, field)
        self.unrounded = exact.where(accepted, self.unrounded)
        self.normal = (normal / scale).where(accepted, self.normal)
        self.peak = self.peak.maximum(self.z.abs())
        lower = (weight / WEIGHT_DECREASE).maximum(self.least_weight.minimum(weight))
        changed = torch.where(accepted, lower.where(solved, weight), weight * WEIGHT_INCREASE)
        self.weight = changed.where(is_open, weight)
        return length, solved, accepted & (miss > 0)

    def _judge(self, open_rows: Tensor, is_still: Tensor) -> None:
        """Measure the KKT errors, and close the problems that are solved and stand still."""
        model, scale, field = self.model, self.model.scale, self._scaled(self.field)
        # The natural scales are costly, and those of the other problems have not changed.
        parts = model.couplings, self.z.abs() / scale, self.peak / scale, field
        couplings, size, peak, force = (each.index_select(0, open_rows) for each in parts)
        natural = natural_scale(couplings, remembered_sizes(couplings, size, peak, force), force)
        self.natural[open_rows] = natural * scale[open_rows]
        found, self.long_steps = kkt_error(
            model, self.z, field, self.natural / scale, self.first_terms * scale, self.tol
        )
        self.errors = found[:, None].where(self.is_open, self.errors)
        self.converged = self.converged | (is_still & (self.errors <= self.tol))
        self.is_open = self.is_open & ~self.converged
        # The weight must fall below the curvature of the weakest variable that is free.
        self.least_weight = self.usual_least_weight / self.long_steps.amax(1, keepdim=True)

    def _scaled(self, force: Tensor) -> Tensor:
        return (force * self.model.scale).nan_to_num(0.0, 0.0, 0.0)

    def _solutions(self) -> Solutions:
        problem, model, converged = self.problem, self.model, self.converged[:, 0]
        self.unrounded = self.unrounded.nan_to_num(0.0, 0.0, 0.0)
        self.normal = self.normal.nan_to_num(0.0, 0.0, 0.0)
        # The subgradient stands in for −F, whose small error a long step would magnify.
        steps = self.long_steps * model.steps
        target = self.unrounded + steps * self.normal
        tangent = problem.prox_jacobian(target, problem.prox(target, steps), steps).dense()
        sensitivity = factorised(
            model.matrix, tangent, self.long_steps, converged, problem.eps, problem.prox_eps()
        )
        return Solutions(self.z, self.errors[:, 0], converged, model, sensitivity, (target, steps))

    def _stopped_short(self, sensitivity: Sensitivity) -> tuple[Tensor, Tensor]:
        """Return which solved problems have a long Newton step left, and the curvature along it.

        A step does not count if the rounding error of F alone could have caused it.
        """
        problem, scale = self.problem, self.model.scale
        force = self._scaled(self.field + self.normal)
        rounding = self.model.rounding(self.z, self._scaled(self.field)) / ROUNDING_EPS
        forces = torch.cat([force[:, :, None], rounding[:, :, None] * scattered(force, 3)], 2)
        moves = sensitivity.moves(forces).abs()
        step, noise = moves[:, :, 0], problem.largest_of_player(moves[:, :, 1:].amax(2))
        allowed = self.tol**LONG_STEP_POWER * problem.largest_of_player(self.z.abs() / scale)
        least_size = problem.eps * (self.peak / scale).amax(1, keepdim=True)
        is_long = (step > allowed + noise + least_size).any(1, keepdim=True)
        return self.converged & is_long, norm(times(sensitivity.tangent, force)) / norm(step)
