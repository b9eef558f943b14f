"""When `solve` stops, and why."""

import math

import torch
from torch import Tensor

from .._engine.closure_field import FlatProblem
from ._search import Search
from ._secants import length

REASONS = {
    "converged": "the residual is at most tol",
    "max_evaluations": "max_evaluations ran out; raise it or tol, or go on from result.x and .y",
    "diverged": (
        "the iterates run away while the residual stays; there may be no saddle point, so check "
        "the signs, and that the constraints can be met"
    ),
    "stalled": "the residual is stuck; check that the objective is smooth and convex-concave",
    "non_finite": "the objective or its gradient is not finite; keep the players in its domain",
    "noisy": (
        "the gradient differs between calls at one point; switch off dropout and sampling, or use "
        "ExtraGradient or OptimisticAdam"
    ),
    "precision": "the residual is down to rounding error; raise tol, or use float64",
}
PROGRESS = 0.98  # the best residual must fall to this share to count as progress
FIRST_INQUIRY = 60  # evaluations without progress; the wait doubles after each inquiry


class Stop(Exception):
    def __init__(self, reason: str) -> None:
        self.reason = reason


class Judge:
    """Keeps the best point, and raises `Stop` once there is a reason to."""

    def __init__(self, problem: FlatProblem, tol: float) -> None:
        self._problem, self._tol = problem, tol
        self._eps = max(torch.finfo(param.dtype).eps for param in problem.params)
        self._start = self.best = problem.read()
        self.residual = math.inf
        self._mark, self._marked_at, self._wait = 1.0, 0, FIRST_INQUIRY
        self._reach = 0.0

    def begin(self, field: Tensor) -> None:
        self._step = 1 / (length(field) or 1.0)
        self._unit = self._measure(self._start, field)
        self._best_field, self.residual = field, 1.0 if self._unit else 0.0
        if self.residual <= self._tol:
            raise Stop("converged")

    def observe(self, search: Search) -> None:
        (z, field), evaluations = search.point(), self._problem.evaluations
        if z is not self.best:
            residual = self._measure(z, field) / self._unit
            if residual < self.residual:
                self.best, self._best_field, self.residual = z, field, residual
        if self.residual <= self._tol:
            self.check_noise()
            raise Stop("converged")
        if self.residual < self._eps**2:
            raise Stop("precision")
        if length(z) * self._eps**2 > 1 + length(self._start):
            raise Stop("diverged")
        if self.residual < PROGRESS * self._mark:
            self._mark, self._marked_at, self._wait = self.residual, evaluations, FIRST_INQUIRY
            self._problem.failures = 0
        elif evaluations - self._marked_at >= self._wait:
            self._wait *= 2
            self._inquire(search, evaluations)

    def _measure(self, z: Tensor, field: Tensor) -> float:
        move = self._step * field
        target = z - move
        result = self._problem.prox(target.clone(), [self._step] * len(self._problem.sizes))
        # Where the prox does nothing, z − result would lose a small move in a large z.
        return length(torch.where(result == target, move, z - result))

    def _inquire(self, search: Search, evaluations: int) -> None:
        """Look for the cause of a stretch without progress. Games have harmless ones too."""
        idle = evaluations - self._marked_at
        self.check_noise()
        if self._problem.failures > idle / 10:
            raise Stop("non_finite")
        if self._is_rounding_error(search) and idle >= evaluations / 5:
            raise Stop("precision")
        reach, self._reach = self._reach, length(search.z - self._start)
        if idle >= max(900, evaluations / 2) and self._reach > 1.5 * reach:
            raise Stop("diverged")
        if idle >= max(3000, 0.9 * evaluations):
            raise Stop("stalled")

    def _is_rounding_error(self, search: Search) -> bool:
        """Rounding z by one part in eps changes F by about that much over the step size."""
        parts = zip(self.best.split(self._problem.sizes), search.log_weights, strict=True)
        size = math.hypot(*(length(part) * math.exp(-weight / 2) for part, weight in parts))
        stiffness = math.exp(-min(search.log_weights) / 2) / search.step
        floor = 1 + length(self.best) + self._step * stiffness * size
        return self.residual * self._unit <= 30 * self._eps * floor and self.residual < 0.1

    def check_noise(self) -> None:
        """Evaluate the best point again. A difference that matters at this residual is noise."""
        field = self._problem.evaluate(self.best)
        if field is None:
            raise Stop("non_finite")
        difference = self._step * length(field - self._best_field)
        if difference > max(100 * self._eps, 0.1 * self._unit * max(self.residual, self._tol)):
            self.residual = max(self.residual, self._measure(self.best, field) / self._unit)
            raise Stop("noisy")
