"""Keeps the best point of a solve, and decides when to spend calls on measuring it."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from . import _accuracy
from ._accuracy import Scales
from ._metric import Metric, Point
from ._problem import Problem
from ._result import Stop

# The best point is measured each time the search's residual has fallen to this share, and else
# after so many calls, and this share of all so far.
FALL, WAIT, WAIT_SHARE = 1e-2, 120, 0.25
NEAR = 10.0  # an estimate within this factor of tol is worth a full measurement
# Shares of a player's largest coordinate, below which the others are tried at zero.
VANISHING = (1e-13, 1e-10, 1e-7, 1e-4)


class Judge:
    """Raises `Stop` once a point is a solution.

    Points are ranked by their residual in the search's metric, which is smooth but has no meaning
    by itself. `fall` is that of the best one, as a share of the start's.
    """

    def __init__(self, problem: Problem, tol: float, start: Point) -> None:
        self._problem, self._tol = problem, tol
        self.best, self.fall, self.residual = start, 1.0, 1.0
        self._root, self._size = start.z, math.inf  # the best point's size, and in which metric
        self._scales, self._certified = Scales(torch.zeros_like(start.z)), False
        self._due_fall, self._due_calls = max(tol, problem.eps**0.5) ** 0.75, WAIT
        self._peak = start.z.abs()

    def begin(self) -> None:
        """A warm start may be a solution already."""
        if self._scales.error(self._problem, *self.best) == 0:
            self.residual, self._certified = 0.0, True
            raise Stop("converged")
        if self.best.z.any():
            self.measure(torch.ones_like(self.best.z), VANISHING[-1] * 0)

    def observe(self, point: Point, metric: Metric, scales: Scales | None = None) -> None:
        """With its `scales`, a point is tried at once, and needs no measuring."""
        problem = self._problem
        if self._root is not metric.root:
            self._root, self._size = metric.root, metric.size(problem, *self.best)
        if point.z is not self.best.z and (size := metric.size(problem, *point)) < self._size:
            self.fall *= size / self._size
            self.best, self._size, self._certified = point, size, False
            self._peak = self._peak.maximum(point.z.abs())
            if not scales and self.fall * self.residual < 1e3 * self._tol * self._due_fall / FALL:
                self._try(point)
        if scales:
            self._scales, self._due_fall = scales, FALL * self.fall
            self._try(point)
        if self.fall < self._due_fall or problem.evaluations > self._due_calls:
            self.measure(metric.root, self.fall)

    def measure(self, root: Tensor, fall: float, point: Point | None = None) -> None:
        problem, point = self._problem, point or self.best
        self._due_fall = min(self._due_fall, FALL * self.fall)
        self._due_calls = int((1 + WAIT_SHARE) * problem.evaluations) + WAIT
        self._scales = _accuracy.estimated(problem, *point, 2)
        error = self._try(point, NEAR)
        if point is self.best and not self._certified:
            self.residual = error
        if error > 1e-3 and fall < 1e-4:
            self._try_zeros(point.z, root)

    def _try_zeros(self, z: Tensor, root: Tensor) -> None:
        """A coordinate that tends to zero is never right relative to itself."""
        problem, tried = self._problem, z
        peaks = (self._peak / root).split(problem.sizes)
        largest = torch.cat([part.max().expand_as(part) for part in peaks if len(part)]) * root
        for share in VANISHING:
            guess = z.masked_fill(z.abs() <= share * largest, 0)
            if not torch.equal(guess, tried):
                tried, guess = guess, problem.feasible(guess)
                if (field := problem.evaluate(guess)) is not None:
                    self._try(Point(guess, field), NEAR)

    def _try(self, point: Point, margin: float = 1.0) -> float:
        error = self._scales.error(self._problem, *point)
        if error <= margin * self._tol:
            self.certify(point)
        return error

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

    def finish(self) -> None:
        with suppress(Stop):
            self.certify()

    def so_far(self) -> float:
        """The best point's residual, or the last estimate of it, which may not pass."""
        if self._certified or self.residual > self._tol:
            return self.residual
        return Scales(torch.zeros_like(self.best.z)).error(self._problem, *self.best)
