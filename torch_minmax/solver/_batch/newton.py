"""A proximal Newton method with a batch dimension throughout.

Each round solves the linearised problem F + (J + μ)·u + n = 0 for a move u, where n is a
subgradient of the constraints. It then tries z + u, and lowers μ after a success and raises it
after a failure (Solodov and Svaiter 1999). Every problem has its own scales, μ and verdict.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...prox._base import VANISHING_STEP
from .checks import refuse_coupled_objective
from .kkt_error import kkt_error
from .linearisation import Linearisation
from .problem import BatchProblem, times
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
# The scales are fitted to the iterate after this many rounds, and whenever they have doubled.
FIRST_RESCALING = 16


class Solutions(NamedTuple):
    """What the iteration ends with. The long steps are in the model's scaled coordinates."""

    z: Tensor
    errors: Tensor
    converged: Tensor
    model: Linearisation
    long_steps: Tensor
    # The last result of the proxes, which z is rounded from, and their subgradient there.
    unrounded: Tensor
    normal: Tensor

    def prox_arguments(self) -> tuple[Tensor, Tensor]:
        """Return a point and steps at which the prox gives back the solution.

        The subgradient stands in for −F, whose small error a long step would magnify.
        """
        steps = self.long_steps * self.model.steps
        return self.unrounded + steps * self.normal, steps


def solve_all(problem: BatchProblem, tol: float, max_iterations: int) -> Solutions:
    problem.replace_clamps_by_boxes()
    solutions = _iterate(problem, tol, max_iterations)
    if problem.drop_wrong_boxes(solutions.unrounded, solutions.normal, solutions.model.steps):
        return _iterate(problem, tol, max_iterations)
    return solutions


def _iterate(problem: BatchProblem, tol: float, max_iterations: int) -> Solutions:
    z = problem.start.nan_to_num(0.0, 0.0, 0.0)
    z = problem.rounded(problem.prox(z, torch.full_like(z, VANISHING_STEP)))
    refuse_coupled_objective(problem, z)
    field, peak = problem.field(z), z.abs()
    is_open = (field.isfinite() & problem.start.isfinite()).all(1, keepdim=True)
    model = Linearisation(problem, problem.jacobian(z), z, field, peak)
    first_terms = field.abs() + times(model.couplings, z.abs() / model.scale) / model.scale
    unrounded, normal = z, -field
    weight, next_rescaling = torch.ones_like(z[:, :1]), FIRST_RESCALING
    errors, converged = torch.full_like(z[:, 0], torch.inf), torch.zeros_like(is_open[:, 0])
    # Where the solution is not unique, the rounding error of F moves z by that error over μ.
    usual_least_weight = min(problem.eps**0.5, DRIFT_EPS * problem.eps / min(tol, 1e-8) ** 0.5)
    long_steps, least_weight = torch.ones_like(z), usual_least_weight * weight
    for iteration in range(1, max_iterations + 1):
        scale = model.scale
        scaled = (field * scale).nan_to_num(0.0, 0.0, 0.0)
        guess = (normal * scale).nan_to_num(0.0, 0.0, 0.0)
        exact, new_normal, solved = solve_subproblems(model, z, scaled, guess, weight, is_open)
        point = problem.rounded(torch.where(is_open & exact.isfinite().all(1, True), exact, z))
        move, new_field = (point - z) / scale, problem.field(point)
        miss = (new_field - field) * scale - times(model.matrix, move)
        miss = norm(
            (miss.abs() - model.rounding(point, scaled) - model.rounding(z, scaled)).clamp_min(0)
        )
        is_predicted = solved & (miss <= MODEL_ERROR * weight * norm(move))
        old, new = norm(model.residual(z, scaled)), norm(model.residual(point, new_field * scale))
        accepted = is_open & new.isfinite() & (is_predicted | (new < ACCEPTED_RATIO * old))
        z, field = torch.where(accepted, point, z), torch.where(accepted, new_field, field)
        unrounded = torch.where(accepted, exact, unrounded)
        normal, peak = torch.where(accepted, new_normal / scale, normal), peak.maximum(z.abs())
        lower = (weight / WEIGHT_DECREASE).maximum(least_weight.minimum(weight))
        weight = torch.where(accepted, torch.where(solved, lower, weight), weight * WEIGHT_INCREASE)

        # Iterates that run away have a small relative residual too, but their moves stay long.
        least_size = problem.eps * (peak / scale).amax(1, keepdim=True)
        longest = min(tol**0.5, 0.1 / iteration) * (norm(z / scale) + least_size)
        is_still = is_open & solved & (norm(move) <= longest)
        flags = [is_open.any(), is_still.any(), (accepted & (miss > 0)).any()]
        any_open, any_still, is_nonlinear = torch.stack(flags).tolist()
        if not any_open:
            break
        if is_nonlinear:
            model = Linearisation(problem, problem.jacobian(z), z, field, peak)
        elif iteration >= next_rescaling:
            model, next_rescaling = model.rescaled(z, field, peak), 2 * iteration
        if any_still or iteration in (max_iterations, next_rescaling // 2):
            scaled = (field * model.scale).nan_to_num(0.0, 0.0, 0.0)
            found, long_steps = kkt_error(model, z, scaled, peak, first_terms * model.scale, tol)
            errors = torch.where(is_open[:, 0], found, errors)
            converged = converged | (is_still[:, 0] & (found <= tol))
            is_open = is_open & ~converged[:, None]
            if not is_open.any():
                break
            # The weight must fall below the curvature of the weakest variable that is free.
            least_weight = usual_least_weight / long_steps.amax(1, keepdim=True)
    refuse_coupled_objective(problem, z)
    unrounded, normal = (each.nan_to_num(0.0, 0.0, 0.0) for each in (unrounded, normal))
    return Solutions(z, errors, converged, model, long_steps, unrounded, normal)
