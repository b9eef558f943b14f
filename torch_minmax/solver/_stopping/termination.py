"""The termination test: keeps the best point, and decides when to measure its KKT error."""

import math

import torch

from .._model.metric import DiagonalPreconditioner
from .._model.problem import Point, Problem
from .._result import Stop
from . import kkt_error
from .kkt_error import ErrorScales

# The KKT error is first estimated when the residual has fallen to this share of the start's,
FIRST_CHECK_RATIO = 1e-5
# and again whenever it has fallen by this factor,
CHECK_RATIO = 1e-2
# or else after this many further calls, plus this share of all calls so far.
CHECK_CALLS = 120
CHECK_SHARE = 0.25
# An estimate within this factor of tol is worth a full measurement.
NEAR = 10.0
# If the residual has fallen to the first share while the KKT error is above the second, small
# coordinates are tried at exactly zero.
SMALL_RATIO = 1e-4
LARGE_ERROR = 1e-3
# Those below each of these shares of their player's largest coordinate are tried in turn.
VANISHING = (1e-13, 1e-10, 1e-7, 1e-4)


class Termination:
    """Raises `Stop` as soon as a point is shown to be a solution.

    Points are ranked by the norm of their preconditioned residual, which costs no call but has no
    absolute meaning. `residual_ratio` is that norm at the best point over the one at the start, and
    `residual` is the best point's relative KKT error.
    """

    def __init__(self, problem: Problem, tol: float, start: Point) -> None:
        self._problem, self._tol = problem, tol
        self.restart(start)

    def restart(self, start: Point) -> None:
        """Forget all points but this one."""
        problem = self._problem
        self.best, self.residual_ratio, self.residual, self._is_measured = start, 1.0, 1.0, False
        # The preconditioner in which the best point was ranked, and its residual's norm there.
        self._scale, self._best_norm = torch.ones_like(start.z), math.inf
        self._scales, self._peak = ErrorScales(torch.zeros_like(start.z)), start.z.abs()
        self._due = max(FIRST_CHECK_RATIO, problem.eps**0.5), CHECK_CALLS

    def begin(self) -> None:
        """Test the start, since a warm start may be a solution already."""
        if self._scales.kkt_error(self._problem, *self.best) == 0:
            self.residual, self._is_measured = 0.0, True
            raise Stop("converged")
        if self.best.z.any():
            self._estimate_error(calls=1, vanishing=VANISHING[:-1])

    def update_best(
        self, point: Point, metric: DiagonalPreconditioner, scales: ErrorScales | None = None
    ) -> None:
        """Keep the point if it is the best so far, and test it if that is due.

        If the caller has the point's `scales`, the test costs no call and is always made.
        """
        problem = self._problem
        if self._scale is not metric.scale:
            self._scale, self._best_norm = metric.scale, metric.residual_norm(problem, *self.best)
        better = (
            point is not self.best
            and (size := metric.residual_norm(problem, *point)) < self._best_norm
        )
        if better:
            self.residual_ratio *= size / self._best_norm
            self.best, self._best_norm, self._is_measured = point, size, False
            self._peak = self._peak.maximum(point.z.abs())
        if scales:
            self._scales, self._due = scales, (CHECK_RATIO * self.residual_ratio, self._due[1])
        # Between two measurements the error is expected to fall by about CHECK_RATIO.
        if scales or (better and self.residual * CHECK_RATIO < NEAR * self._tol):
            self._test(point)
        if self.residual_ratio < self._due[0] or problem.evaluations > self._due[1]:
            self.measure(near=self.residual_ratio < SMALL_RATIO)

    def measure(self, near: bool) -> None:
        """Estimate the best point's KKT error. With `near`, also try small entries at zero."""
        calls = self._problem.evaluations
        self._due = (
            min(self._due[0], CHECK_RATIO * self.residual_ratio),
            int((1 + CHECK_SHARE) * calls) + CHECK_CALLS,
        )
        self._estimate_error(calls=2, vanishing=VANISHING * near)

    def check_optimality(self, point: Point | None = None) -> None:
        """Measure the KKT error in full: of the best point, or of one that may replace it."""
        point = point or self.best
        if point is self.best and self._is_measured:
            return
        scales = kkt_error.measured_scales(self._problem, *point, self._scales.floor, self._tol)
        residual = scales.kkt_error(self._problem, *point)
        if point is self.best or residual <= self._tol:
            self.best, self.residual, self._is_measured, self._scales = (
                point,
                residual,
                True,
                scales,
            )
        if scales.noisy or residual <= self._tol:
            raise Stop("converged" if self.residual <= self._tol else "noisy")

    def so_far(self) -> float:
        """Return the best point's KKT error. An estimate is never reported as being within tol."""
        if self._is_measured or self.residual > self._tol:
            return self.residual
        return ErrorScales(torch.zeros_like(self.best.z)).kkt_error(self._problem, *self.best)

    def _estimate_error(self, calls: int, vanishing: tuple[float, ...]) -> None:
        problem, z, scale = self._problem, self.best.z, self._scale
        self._scales = kkt_error.estimated_scales(problem, *self.best, calls)
        if self._test(self.best, NEAR) <= LARGE_ERROR:
            return
        # A coordinate that tends to zero is never right relative to itself.
        peaks, tried = (self._peak / scale).split(problem.sizes), z
        largest = torch.cat([part.max().expand_as(part) for part in peaks if len(part)]) * scale
        for share in vanishing:
            guess = z.masked_fill(z.abs() <= share * largest, 0)
            point = None if torch.equal(guess, tried) else problem.point_at(problem.feasible(guess))
            if point is not None and (error := self._test(point, NEAR)) <= LARGE_ERROR:
                self.best, self.residual, self._is_measured = point, error, False
                return
            tried = guess

    def _test(self, point: Point, margin: float = 1.0) -> float:
        """Estimate a point's KKT error, and measure it if the estimate is under margin·tol."""
        error = self._scales.kkt_error(self._problem, *point)
        if point is self.best and not self._is_measured:
            self.residual = error
        if error <= margin * self._tol:
            self.check_optimality(point)
        return error
