"""When a solve stops, and why. Every reason but the budget needs evidence."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from .._tensors import length
from . import _accuracy
from ._evidence import VanishingCoordinates, runs_away
from ._problem import Problem
from ._state import SearchState

REASONS = {
    "converged": "the residual is at most tol",
    "max_evaluations": "max_evaluations ran out; raise it or tol, or go on from the result",
    "diverged": (
        "the iterates run away; there may be no solution, so check the signs, and that the "
        "constraints can be met"
    ),
    "stalled": (
        "the iterates have stopped short, or circle; check that the objective is smooth and "
        "convex-concave"
    ),
    "non_finite": "the objective or its gradient is not finite; keep the players in its domain",
    "noisy": (
        "the gradient differs between calls at one point; switch off dropout and sampling, or use "
        "ExtraGradient or OptimisticAdam"
    ),
    "precision": "the residual is down to rounding error; raise tol, or use float64",
}
PROGRESS = 0.98  # the search's residual must fall to this share to count as progress
FIRST_INQUIRY = 60  # evaluations without progress; the wait doubles after each inquiry


class Stop(Exception):
    def __init__(self, reason: str) -> None:
        self.reason = reason


class Judge:
    """Keeps the best point, and raises `Stop` once there is a reason to.

    Points are ranked by the search's own residual, which is smooth but has no meaning by itself.
    As that falls, the best point's true residual is measured.
    """

    def __init__(self, problem: Problem, tol: float, z: Tensor, field: Tensor) -> None:
        self._problem, self._tol, self._start = problem, tol, z
        self.best, self._field, self.residual = z, field, 1.0
        self._certified: Tensor | None = None
        self._scales = _accuracy.Scales(torch.zeros_like(z))
        self._size, self._root, self._fall = math.inf, z, 1.0
        self._measured_fall, self._measured_at, self._threshold = 1.0, 0, 10 * tol
        self._zeros = VanishingCoordinates(z)
        self._mark, self._marked_at, self._wait = 1.0, 0, FIRST_INQUIRY
        self._inquired, self._frozen = (z, field), False

    def begin(self) -> None:
        if self._scales.error(self._problem, self.best, self._field) == 0:
            self.residual, self._certified = 0.0, self.best
            raise Stop("converged")

    def observe(self, s: SearchState) -> None:
        problem, (z, field) = self._problem, s.point()
        if self._root is not s.root:
            self._root, self._size = s.root, s.size(problem, self.best, self._field)
        if z is not self.best and (size := s.size(problem, z, field)) < self._size:
            self._fall *= size / self._size
            self.best, self._field, self._size = z, field, size
            self._zeros.see(z)
            if self._fall * self.residual < 1e3 * self._threshold * self._measured_fall:
                self._certify_if_close(z, field)
        evaluations = problem.evaluations
        first = max(self._tol, problem.eps**0.5) ** 0.75
        fallen = self._fall < min(first, 1e-2 * self._measured_fall)
        if fallen or evaluations > 1.25 * self._measured_at + 120:
            self._measure()
        if length(s.z) * problem.eps**2 > 1 + length(self._start):
            raise Stop("diverged")
        if self._fall < PROGRESS * self._mark:
            self._mark, self._marked_at, self._wait = self._fall, evaluations, FIRST_INQUIRY
            problem.failures = 0
        elif evaluations - self._marked_at >= self._wait:
            self._wait = 2 * (evaluations - self._marked_at)
            self._inquire(s, evaluations - self._marked_at)

    def check_start(self) -> None:
        """A warm start may be a solution already."""
        if self.best.any():
            self._scales = _accuracy.estimated(self._problem, self.best, self._field, 1)
            self.residual = self._scales.error(self._problem, self.best, self._field)
            if self.residual <= 1e3 * self._tol:
                self.certify()

    def certify(self, point: tuple[Tensor, Tensor] | None = None) -> None:
        """Measure the best point in full, or another that replaces it if it is a solution."""
        z, field = point or (self.best, self._field)
        if z is self._certified:
            return
        scales = _accuracy.certified(self._problem, z, field)
        residual = scales.error(self._problem, z, field)
        if z is self.best or residual <= self._tol:
            self.best, self._field, self.residual, self._certified = z, field, residual, z
            self._scales = scales
        if scales.noisy or residual <= self._tol:
            raise Stop("converged" if self.residual <= self._tol else "noisy")
        self._threshold = self._tol

    def final_residual(self) -> float:
        """Of the best point. Without the calls to measure it, only an exact zero counts."""
        with suppress(Stop):
            self.certify()
        if self.best is self._certified:
            return self.residual
        return _accuracy.Scales(torch.zeros_like(self.best)).error(
            self._problem, self.best, self._field
        )

    def _certify_if_close(self, z: Tensor, field: Tensor) -> float:
        error = self._scales.error(self._problem, z, field)
        if error <= self._threshold:
            self.certify((z, field))
        return error

    def _measure(self) -> None:
        problem = self._problem
        self._measured_fall, self._measured_at = self._fall, problem.evaluations
        self._scales = _accuracy.estimated(problem, self.best, self._field, 2)
        self.residual, self._certified = self._scales.error(problem, self.best, self._field), None
        if self.residual <= 10 * self._tol:
            self.certify()
        z = self._zeros.guess(self.best, self._fall)
        if z is not None and self.residual > 1e-3:
            field = problem.evaluate(z := problem.feasible(z))
            if field is not None and (error := self._certify_if_close(z, field)) < 1e-3:
                self.best, self._field, self.residual = z, field, max(error, self._threshold)

    def _inquire(self, s: SearchState, idle: int) -> None:
        """Look for the cause of a stretch without progress. Games have harmless ones too."""
        problem, (before, before_field) = self._problem, self._inquired
        failures, self._inquired = problem.failures, (s.z, s.z_field)
        self._measure()
        self.certify()
        if failures > idle / 10:
            raise Stop("non_finite")
        if idle < problem.evaluations / 5:
            return
        move, change = s.z - before, s.z_field - before_field
        was_frozen = self._frozen
        self._frozen = bool(
            (move.abs() <= 30 * problem.eps * s.z.abs().maximum(self._start.abs())).all()
        )
        if self.residual <= 300 * problem.eps:
            raise Stop("precision")
        if was_frozen and self._frozen:
            near = self.residual < problem.eps ** (1 / 3) or self._fall < 100 * problem.eps
            raise Stop("precision" if near else "stalled")
        grown = length(s.z / s.root) > 1.3 * length(before / s.root)
        if grown and idle >= 400 and runs_away(problem, s, move, idle // 3):
            raise Stop("diverged")
        repelled = float(move @ change) < -0.01 * length(move / s.root) * length(change * s.root)
        if repelled and idle >= max(3000, 0.9 * problem.evaluations):
            raise Stop("stalled")
