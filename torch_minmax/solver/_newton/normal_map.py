"""Solves a proximal point subproblem for the linearised field, without calling the objective.

In preconditioned coordinates, the move u must satisfy F + (J + μ)·u + n = 0, where n is a
subgradient of the constraints and penalties. The prox splits any v into such a pair u + n, so this
is an equation in v alone (Robinson's normal map). It is solved by semismooth Newton.
"""

from typing import Protocol

import torch
from torch import Tensor

from ..._tensors import vector_norm
from .._model.problem import Point, Problem
from .._model.prox_jacobian import ProxJacobian
from .jacobian import ERROR_SHARE, QUADRATIC_COST, ROUNDING_EPS, Jacobian, Trial

# The most Newton iterations for one subproblem. Beyond them, raising μ is cheaper.
ITERATIONS = 15
# The line search is nonmonotone (Grippo, Lampariello and Lucidi 1986): a trial need only beat the
# worst of this many earlier ones, which lets it cross several kinks at once.
MEMORY = 5
BACKTRACKING_FACTOR = 0.4
BACKTRACKING_STEPS = 12
# The cost of one iteration beside its products and its factorisation, in calls.
ITERATION_COST = 2


class System(Jacobian, Protocol):
    def direction(self, prox_jacobian: ProxJacobian, weight: float, error: Tensor) -> Tensor:
        """Return the d with ((J + μ)·S + I − S)·d = error, for μ = `weight` and the prox's S."""


def solve(
    problem: Problem, jacobian: System, at: Point, weight: float, guess: Tensor | None
) -> tuple[Trial, bool]:
    """Return the best trial for μ = `weight`, and whether it solves the subproblem."""
    scale = jacobian.metric.scale.to(problem.wide)
    steps = scale.square()
    origin, field = at.z.to(scale), at.field * scale
    exact = ROUNDING_EPS * torch.finfo(field.dtype).eps * vector_norm(origin / scale)

    def trial(v: Tensor) -> Trial:
        problem.work += 1 + QUADRATIC_COST * len(v) ** 2
        target = torch.addcmul(origin, scale, v)
        z = problem.prox(target.clone(), steps)
        move = torch.where(z == target, v, (z - origin) / scale)
        error = jacobian.times(move, plus=field + (v - move) + weight * move)
        return Trial(v, z, move, error, vector_norm(error))

    trials = [trial(-field if guess is None else guess)]
    for _ in range(ITERATIONS):
        problem.check_deadline()
        now, allowed = trials[-1], max(each.size for each in trials[-MEMORY:])
        target = origin.addcmul(scale, now.v)
        prox_jacobian = problem.prox_jacobian(target, now.z, steps)
        direction = jacobian.direction(prox_jacobian, weight, now.error)
        problem.work += ITERATION_COST
        if not direction.isfinite().all():
            break
        for count in range(BACKTRACKING_STEPS):
            new = trial(now.v.sub(direction, alpha=BACKTRACKING_FACTOR**count))
            if new.size < allowed:
                break
        if new.size <= max(ERROR_SHARE * weight * vector_norm(new.move), exact):
            return new, True
        trials.append(new)
    return min(trials, key=lambda each: each.size), False
