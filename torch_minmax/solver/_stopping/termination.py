"""The termination test: keeps the best point, and decides when to measure its KKT error."""

import math

import torch

from .._model.metric import DiagonalPreconditioner
from .._model.problem import Point, Problem
from .._result import Reason
from . import kkt_error
from .kkt_error import ErrorScales

# The error is first estimated when the residual has fallen to this share of the start's,
FIRST_CHECK_RATIO = 1e-5
# and again whenever it has fallen by this factor,
CHECK_RATIO = 1e-2
# or else after this many further calls, plus this share of all calls so far.
CHECK_CALLS = 120
CHECK_SHARE = 0.25
# A large problem must show its progress early, and each of its estimates takes more calls.
LARGE_CHECK_CALLS = 20
LARGE_CHECK_SHARE = 1.0
# While its error is below this, the scales change little, and the calls may grow by this share.
SETTLED_ERROR = 0.1
SETTLED_CHECK_SHARE = 4.0
# There, even computing the error from known scales costs as much as several calls. It is done
# whenever the residual has fallen to this share.
LARGE_TEST_RATIO = 0.4
# Where large terms cancel, a poor point can be within a rough tol. So until `Termination.patience`
# calls are made, only an error below this ends the run.
TIGHT_TOL = 1e-5
# An estimate within this factor of tol is worth a full measurement.
NEAR = 10.0
# If the residual has fallen to the first share while the KKT error is above the second, small
# coordinates are tried at exactly zero.
SMALL_RATIO = 1e-4
LARGE_ERROR = 1e-3
# Those below each of these shares of their player's largest coordinate are tried in turn.
VANISHING = (1e-13, 1e-10, 1e-7, 1e-4)


class Termination:
    """Keeps the best point, and is the only place that declares a point to be a solution.

    Points are ranked by the norm of their preconditioned residual, which costs no call but has no
    absolute meaning. `residual_ratio` is that norm at the best point over the one at the start, and
    `residual` is the best point's relative KKT error.

    That error is *estimated* with a few calls, and *measured* with more and with all safeguards.
    The `verdict` methods may call the objective. Each returns "converged" once a measured error is
    within tol, "noisy" once a measurement has found F to be random, and otherwise None.
    """

    def __init__(self, problem: Problem, tol: float, start: Point) -> None:
        self._problem, self._tol = problem, tol
        # The error of a small problem is first estimated after these calls anyway.
        self.patience = CHECK_CALLS if problem.is_large else 0
        self.restart(start)

    def restart(self, start: Point) -> None:
        """Forget all points but this one."""
        self.best, self.residual_ratio, self.residual = start, 1.0, 1.0
        self._is_measured = self._is_noisy = False
        # The preconditioner in which the best point was ranked, and its residual's norm there.
        self._scale, self._best_norm = torch.ones_like(start.z), math.inf
        # The latest scales of the KKT error, and each coordinate's largest size at a best point.
        self._scales, self._peak = ErrorScales(torch.zeros_like(start.z)), start.z.abs()
        self._candidate: Point | None = None  # an offered point that `verdict` will test
        # The residual ratio at the last test of a best point, and the number that shows progress.
        self._tested_ratio, self._progress = 1.0, 1.0
        # The next estimate is due below this residual ratio, or after this many calls.
        self._due_ratio = max(FIRST_CHECK_RATIO, self._problem.eps**0.5)
        self._due_calls = self._calls_at_next_estimate(0)

    def offer(
        self, point: Point, metric: DiagonalPreconditioner, scales: ErrorScales | None = None
    ) -> None:
        """Keep the point if it is the best so far. This never calls the objective.

        If the caller has the point's `scales`, estimating its error is free and is always done.
        Those scales, with their `floor`, are in force until the next estimate replaces them.
        """
        problem = self._problem
        if self._scale is not metric.scale:
            self._scale, self._best_norm = metric.scale, metric.residual_norm(problem, *self.best)
        size = math.inf if point is self.best else metric.residual_norm(problem, *point)
        if size < self._best_norm:
            self.residual_ratio *= size / self._best_norm
            self.best, self._best_norm, self._is_measured = point, size, False
            self._peak = self._peak.maximum(point.z.abs())
            if self._is_worth_a_test():
                self._candidate = point
        if scales is not None:
            self._scales, self._candidate = scales, point
            self._due_ratio = CHECK_RATIO * self.residual_ratio

    def verdict(self) -> Reason | None:
        """Make the tests that are due after an `offer`."""
        candidate, self._candidate = self._candidate, None
        if candidate is not None:
            self._test(candidate)
        if reason := self._finding():
            return reason
        if self.residual_ratio < self._due_ratio or self._problem.evaluations > self._due_calls:
            return self.verdict_now(near=self.residual_ratio < SMALL_RATIO)
        return None

    def verdict_on_start(self) -> Reason | None:
        """Test the start, since a warm start may be a solution already."""
        if self._scales.kkt_error(self._problem, *self.best) == 0:
            self.residual, self._is_measured = 0.0, True
        elif self.best.z.any():
            self._estimate(calls=1, vanishing=VANISHING[:-1])
        return self._finding()

    def verdict_now(self, near: bool) -> Reason | None:
        """Estimate the best point's KKT error. With `near`, also try small entries at zero."""
        self._due_ratio = min(self._due_ratio, CHECK_RATIO * self.residual_ratio)
        before, calls = self._problem.evaluations, kkt_error.probe_counts(self._problem).estimate
        self._estimate(calls, vanishing=VANISHING if near else ())
        self._due_calls = self._calls_at_next_estimate(before)
        return self._finding()

    def verdict_in_full(self) -> Reason | None:
        """Measure the best point's KKT error, unless that has been done."""
        self._measure(self.best)
        return self._finding()

    def conclude(self, reason: Reason) -> tuple[float, Reason]:
        """Return a result's residual and reason. A solution is one, whatever ended the run."""
        problem, error = self._problem, self.residual
        is_cut_short = reason in ("stopped", "time_limit") and not self._is_measured
        if problem.is_large and (reason == "running" or is_cut_short):
            return self._progress, reason
        if error <= self._tol and not self._is_measured:
            # An estimate is never reported as being within tol. The error without any terms is an
            # upper bound, and needs no call.
            error = ErrorScales(torch.zeros_like(self.best.z)).kkt_error(problem, *self.best)
        return error, "converged" if error <= self._tol else reason

    def _calls_at_next_estimate(self, calls: int) -> int:
        if self._problem.is_large:
            is_settled = self.residual < SETTLED_ERROR and calls > self.patience
            share = SETTLED_CHECK_SHARE if is_settled else LARGE_CHECK_SHARE
            return int((1 + share) * calls) + LARGE_CHECK_CALLS
        return int((1 + CHECK_SHARE) * calls) + CHECK_CALLS

    def _is_worth_a_test(self) -> bool:
        """Return True if the new best point's error should be found from the latest scales."""
        if self._problem.is_large:
            # The error falls about as the residual does, so it may reach tol sooner than that.
            share = max(LARGE_TEST_RATIO, min(self._goal() / (self.residual or 1.0), 0.8))
            has_fallen = self.residual_ratio < share * self._tested_ratio
            return has_fallen and bool(self._scales.terms.any())
        # Between two estimates the error is expected to fall by about CHECK_RATIO.
        return self.residual * CHECK_RATIO < NEAR * self._tol

    def _goal(self) -> float:
        """Return the error that would end the run now."""
        is_early = self._problem.evaluations < self.patience
        return min(self._tol, TIGHT_TOL) if is_early else self._tol

    def _finding(self) -> Reason | None:
        if self._is_measured and self.residual <= self._goal():
            return "converged"
        return "noisy" if self._is_noisy else None

    def _estimate(self, calls: int, vanishing: tuple[float, ...]) -> None:
        self._scales = kkt_error.estimated_scales(self._problem, *self.best, calls)
        if self._test(self.best, NEAR) > LARGE_ERROR and not self._finding():
            self._try_zeros(vanishing)

    def _try_zeros(self, shares: tuple[float, ...]) -> None:
        """Set small coordinates to zero, and keep the first such point whose error is small.

        A coordinate that tends to zero is never right relative to itself.
        """
        problem, z, scale = self._problem, self.best.z, self._scale
        peaks, tried = (self._peak / scale).split(problem.sizes), z
        largest = torch.cat([part.max().expand_as(part) for part in peaks if len(part)]) * scale
        for share in shares:
            guess = z.masked_fill(z.abs() <= share * largest, 0)
            point = None if torch.equal(guess, tried) else problem.point_at(problem.feasible(guess))
            tried = guess
            if point is None:
                continue
            error = self._test(point, NEAR)
            if self._finding():
                return
            if error <= LARGE_ERROR:
                self.best, self.residual, self._is_measured = point, error, False
                return

    def _test(self, point: Point, margin: float = 1.0) -> float:
        """Return a point's estimated KKT error. Measure it too if that is under margin·tol."""
        error = self._scales.kkt_error(self._problem, *point)
        if point is self.best and not self._is_measured:
            self.residual, self._tested_ratio = error, self.residual_ratio
            if self._problem.is_large:
                self._record_progress(error)
        if error <= margin * self._goal():
            self._measure(point)
        return error

    def _record_progress(self, error: float) -> None:
        """Lower the number that a large problem reports while it runs. It stays above tol.

        One condition among very many can hold the error at its ceiling of 1 for hundreds of calls.
        A mean over all conditions then stands in for it.
        """
        if error == 1:
            error = self._scales.mean_error(self._problem, *self.best)
        self._progress = min(self._progress, max(error, 1.1 * self._tol))

    def _measure(self, point: Point) -> None:
        """Measure a point's KKT error. A point within tol replaces the best one."""
        if point is self.best and self._is_measured:
            return
        scales = kkt_error.measured_scales(self._problem, *point, self._scales.floor, self._tol)
        error = scales.kkt_error(self._problem, *point)
        if point is self.best or error <= self._tol:
            self.best, self.residual = point, error
            self._is_measured, self._scales = True, scales
        self._is_noisy = scales.noisy
