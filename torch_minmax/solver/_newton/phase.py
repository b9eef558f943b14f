"""The Newton phase: a proximal Newton method.

Each step is an inexact proximal point step on the linearised field (Solodov and Svaiter 1999), with
a weight μ that adapts as in the Levenberg-Marquardt method.
"""

import math
from collections.abc import Iterator

from ..._tensors import vector_norm
from .._model.metric import DiagonalPreconditioner
from .._model.problem import Point, Problem
from .._stopping.kkt_error import ErrorScales
from .jacobian import Jacobian, Trial
from .linear_model import LinearModel

# The proximal weight μ starts at 1, the size of the equilibrated Jacobian. It is divided by the
# first factor after a success, and multiplied by the second after a failure.
WEIGHT_DECREASE = 5.0
WEIGHT_INCREASE = 4.0
LEAST_WEIGHT = 1e-14
# A step is accepted if it cuts the residual to this share,
ACCEPTED_RATIO = 0.9
# or if correcting it for the model's error would change it by less than this share.
ACCEPTED_CORRECTION = 0.5
# The phase ends after this many steps without such a cut. Fewer are allowed if the steps leave
# the domain, or if the residual is down to rounding error.
MOST_IDLE_STEPS = 60
MOST_STEPS_OUTSIDE = 15
MOST_STEPS_IN_NOISE = 8
# Before the Jacobian is rebuilt, this share of its cost must have been spent on steps.
REBUILD_SHARE = 1 / 4


def steps(
    problem: Problem, at: Point, metric: DiagonalPreconditioner, kind: type[Jacobian], calls: int
) -> Iterator[tuple[Point, DiagonalPreconditioner, ErrorScales]]:
    """Take Newton steps until they stop making progress, and yield each accepted point.

    `calls` is the cost of building a Jacobian of this kind.
    """
    # `idle` is the share of the allowed steps without progress that has been used.
    weight, idle, model = 1.0, 0.0, None
    while idle < 1:
        if model is None:
            model, normal = LinearModel(problem, kind(problem, at, metric)), None
            metric = model.metric
            least, rebuild_at = metric.residual_norm(problem, *at), math.inf
        noise = model.noise(at.z)
        idle += 1 / (MOST_IDLE_STEPS if least > noise else MOST_STEPS_IN_NOISE)
        trial, solved = model.jacobian.solve(at, weight, normal)
        promising = solved or trial.size + weight * vector_norm(trial.move) < least / 2
        new = problem.point_at(trial.z.to(at.z)) if promising else None
        if promising and new is None:  # Often only the boundary lies outside the domain.
            new = problem.point_at(at.z.lerp(trial.z.to(at.z), 0.5))
            idle += 1 / MOST_STEPS_OUTSIDE
        size = math.inf if new is None else metric.residual_norm(problem, *new)
        if new is None or (size > noise and metric.violates_monotonicity(new, at)):
            weight *= WEIGHT_INCREASE
        elif size < ACCEPTED_RATIO * least or _is_predicted(model, at, new, trial, weight):
            if size < ACCEPTED_RATIO * least:
                least, idle = size, 0.0
            at, normal = new, trial.v - trial.move
            weight = max(weight / WEIGHT_DECREASE, LEAST_WEIGHT) if solved else weight
            rebuild_at = min(rebuild_at, problem.evaluations + REBUILD_SHARE * calls)
            yield at, metric, model.scales(at)
        elif problem.evaluations >= rebuild_at:
            model = None
        else:
            weight *= WEIGHT_INCREASE


def _is_predicted(model: LinearModel, at: Point, new: Point, trial: Trial, weight: float) -> bool:
    """Return True if the linear model predicted the field at `new` well enough.

    An error in a stiff direction is harmless, so the error is judged by the correction of the step
    that it causes (Deuflhard's natural monotonicity test). That correction is at most the error
    over μ, which often saves solving for it.
    """
    seen, allowed = (
        new.field - model.change(new.z - at.z),
        ACCEPTED_CORRECTION * vector_norm(trial.move),
    )
    if vector_norm((seen - at.field) * model.metric.scale) <= weight * allowed + model.noise(new.z):
        return True
    corrected, solved = model.jacobian.solve(Point(at.z, seen), weight, trial.v)
    return solved and vector_norm(corrected.move - trial.move) <= allowed
