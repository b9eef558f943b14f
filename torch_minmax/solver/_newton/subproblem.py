"""Solves a proximal point subproblem for the linearised field, without calling the objective.

In preconditioned coordinates, the move u must satisfy F + (J + μ)·u + n = 0, where n is a
subgradient of the constraints and penalties. The prox splits any v into such a pair u + n, so this
is an equation in v alone (Robinson's normal map). It is solved by semismooth Newton.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._tensors import vector_norm
from .._model.problem import Point, Problem
from .._stopping.kkt_error import ErrorScales
from .jacobian import QUADRATIC_COST, Jacobian

# The most Newton iterations for one subproblem. Beyond them, raising μ is cheaper.
ITERATIONS = 15
# A subproblem is solved once its error is this share of μ·‖u‖ (Solodov and Svaiter 1999).
ERROR_SHARE = 0.3
# The line search is nonmonotone (Grippo, Lampariello and Lucidi 1986): a trial need only beat the
# worst of this many earlier ones, which lets it cross several kinks at once.
MEMORY = 5
BACKTRACKING_FACTOR = 0.4
BACKTRACKING_STEPS = 12
# The cost of one iteration beside its products and its factorisation, in calls.
ITERATION_COST = 2
# An error of fewer than this many eps of the terms is rounding error.
ROUNDING_EPS = 10
# An optimality condition whose terms are all below this share of the largest term has vanished,
VANISHED = 1e-13
# and is measured against this share of the largest term. That needs an equilibrated Jacobian.
FLOOR = 1e-5


class Trial(NamedTuple):
    """A candidate v, with its point z, its move u, and the equation's error with its norm."""

    v: Tensor
    z: Tensor
    move: Tensor
    error: Tensor
    size: float


class LinearModel:
    """The field's linearisation by a Jacobian."""

    def __init__(self, problem: Problem, jacobian: Jacobian) -> None:
        self._problem, self._jacobian, self.metric = problem, jacobian, jacobian.metric
        self._scale = self.metric.scale.to(problem.wide)
        self._steps = self._scale.square()

    def change(self, move: Tensor) -> Tensor:
        """Return the change of F that the model predicts for a move."""
        return (self._jacobian.times(move / self._scale) / self._scale).to(move)

    def noise(self, z: Tensor) -> float:
        """Return the size of the rounding error of F, in preconditioned coordinates."""
        terms = self._jacobian.sizes_times((z / self._scale).abs())
        return ROUNDING_EPS * self._problem.eps * vector_norm(terms)

    def scales(self, at: Point) -> ErrorScales:
        """Return the scales of the KKT error at a point, which the Jacobian gives without any call.

        A term counts as the largest only up to its row's constant, which diverging iterates cannot
        inflate.
        """
        z, field = at.z / self._scale, at.field * self._scale
        terms = self._jacobian.sizes_times(z.abs())
        constant = (field - self._jacobian.times(z)).abs_()
        largest = terms.minimum(constant).max()
        floor = FLOOR * largest * (terms + constant <= VANISHED * largest)
        return ErrorScales((terms / self._scale).to(at.z), (floor / self._scale).to(at.z))

    def solve(self, at: Point, weight: float, guess: Tensor | None) -> tuple[Trial, bool]:
        """Return the best trial for μ = `weight`, and whether it solves the subproblem."""
        origin, field = at.z.to(self._scale), at.field * self._scale
        exact = ROUNDING_EPS * torch.finfo(field.dtype).eps * vector_norm(origin / self._scale)

        def trial(v: Tensor) -> Trial:
            self._problem.work += 1 + QUADRATIC_COST * len(v) ** 2
            target = torch.addcmul(origin, self._scale, v)
            z = self._problem.prox(target.clone(), self._steps)
            move = torch.where(z == target, v, (z - origin) / self._scale)
            error = self._jacobian.times(move, plus=field + (v - move) + weight * move)
            return Trial(v, z, move, error, vector_norm(error))

        trials = [trial(-field if guess is None else guess)]
        for _ in range(ITERATIONS):
            self._problem.check_deadline()
            now, allowed = trials[-1], max(each.size for each in trials[-MEMORY:])
            target = origin.addcmul(self._scale, now.v)
            prox_jacobian = self._problem.prox_jacobian(target, now.z, self._steps)
            direction = self._jacobian.solve(prox_jacobian, weight, now.error)
            self._problem.work += ITERATION_COST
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
