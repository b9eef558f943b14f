"""Keeps the best point of a solve, and decides when to spend calls on measuring it."""

import math

import torch

from . import _accuracy
from ._accuracy import Scales
from ._metric import Metric
from ._problem import Point, Problem
from ._result import Stop

# The best point is measured when the search's residual has fallen to FIRST_FALL, and then by FALL;
# or else after so many further calls, and this share of all so far.
FIRST_FALL, FALL, WAIT, WAIT_SHARE = 1e-5, 1e-2, 120, 0.25
NEAR = 10.0  # an estimate within this factor of tol is worth a full measurement
# Coordinates are tried at zero once the residual has fallen so far while the error has not.
FALLEN, STILL_WRONG = 1e-4, 1e-3
VANISHING = (1e-13, 1e-10, 1e-7, 1e-4)  # those below each of these shares of a player's largest


class Judge:
    """Raises `Stop` once a point is a solution.

    Points are ranked by their residual in the search's metric, which is smooth but has no meaning
    by itself. `fall` is that of the best one, as a share of the start's.
    """

    def __init__(self, problem: Problem, tol: float, start: Point) -> None:
        self._problem, self._tol = problem, tol
        self.best, self.fall, self.residual, self._certified = start, 1.0, 1.0, False
        self._root, self._size = torch.ones_like(start.z), math.inf  # its size, and in which metric
        self._scales, self._peak = Scales(torch.zeros_like(start.z)), start.z.abs()
        self._due = max(FIRST_FALL, problem.eps**0.5), WAIT

    def begin(self) -> None:
        """A warm start may be a solution already."""
        if self._scales.error(self._problem, *self.best) == 0:
            self.residual, self._certified = 0.0, True
            raise Stop("converged")
        if self.best.z.any():
            self._examine(calls=1, vanishing=VANISHING[:-1])

    def observe(self, point: Point, metric: Metric, scales: Scales | None = None) -> None:
        """A point that comes with its `scales` needs no measuring."""
        problem = self._problem
        if self._root is not metric.root:
            self._root, self._size = metric.root, metric.size(problem, *self.best)
        better = point is not self.best and (size := metric.size(problem, *point)) < self._size
        if better:
            self.fall *= size / self._size
            self.best, self._size, self._certified = point, size, False
            self._peak = self._peak.maximum(point.z.abs())
        if scales:
            self._scales, self._due = scales, (FALL * self.fall, self._due[1])
        # Between two measurements the error is expected to fall by about FALL.
        if scales or (better and self.residual * FALL < NEAR * self._tol):
            self._try(point)
        if self.fall < self._due[0] or problem.evaluations > self._due[1]:
            self.measure(near=self.fall < FALLEN)

    def measure(self, near: bool) -> None:
        calls = self._problem.evaluations
        self._due = min(self._due[0], FALL * self.fall), int((1 + WAIT_SHARE) * calls) + WAIT
        self._examine(calls=2, vanishing=VANISHING * near)

    def certify(self, point: Point | None = None) -> None:
        """Measure the best point in full, or another that replaces it if it is a solution."""
        point = point or self.best
        if point is self.best and self._certified:
            return
        scales = _accuracy.certified(self._problem, *point, self._scales.floor)
        residual = scales.error(self._problem, *point)
        if point is self.best or residual <= self._tol:
            self.best, self.residual, self._certified, self._scales = point, residual, True, scales
        if scales.noisy or residual <= self._tol:
            raise Stop("converged" if self.residual <= self._tol else "noisy")

    def so_far(self) -> float:
        """The best point's residual, or the last estimate of it, which may not pass."""
        if self._certified or self.residual > self._tol:
            return self.residual
        return Scales(torch.zeros_like(self.best.z)).error(self._problem, *self.best)

    def _examine(self, calls: int, vanishing: tuple[float, ...]) -> None:
        problem, z, root = self._problem, self.best.z, self._root
        self._scales = _accuracy.estimated(problem, *self.best, calls)
        if self._try(self.best, NEAR) <= STILL_WRONG:
            return
        # A coordinate that tends to zero is never right relative to itself.
        peaks, tried = (self._peak / root).split(problem.sizes), z
        largest = torch.cat([part.max().expand_as(part) for part in peaks if len(part)]) * root
        for share in vanishing:
            guess = z.masked_fill(z.abs() <= share * largest, 0)
            point = None if torch.equal(guess, tried) else problem.point_at(problem.feasible(guess))
            if point is not None and (error := self._try(point, NEAR)) <= STILL_WRONG:
                self.best, self.residual, self._certified = point, error, False
                return
            tried = guess

    def _try(self, point: Point, margin: float = 1.0) -> float:
        error = self._scales.error(self._problem, *point)
        if point is self.best and not self._certified:
            self.residual = error
        if error <= margin * self._tol:
            self.certify(point)
        return error
