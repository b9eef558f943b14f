"""Stall detection: finds out why a solve makes no progress, and names a reason only on evidence."""

from typing import Literal

from ..._tensors import vector_norm
from .._model.metric import DiagonalPreconditioner
from .._model.problem import Point, Problem, default_tol
from .._result import Reason
from .kkt_error import estimated_scales

# A reason to stop, or "restart" if the method has gone astray and nothing shows a fault of the
# problem. The method then starts anew from the best point.
Diagnosis = Reason | Literal["restart"]

# The residual must fall to this share to count as progress.
STALL_RATIO = 0.98
# The calls without progress before the first diagnosis. The wait doubles after each one.
STALL_CALLS = 60
# A field that is not monotone ends the run only after this many calls without progress, which
# must also be this share of all calls, since a game can still settle after a detour.
LONG_CIRCLING = 3000
MOST_OF_THE_RUN = 0.9
# A coordinate that moves by fewer than this many eps of itself has not moved.
FROZEN_EPS = 30
# `diverged` excludes a solution within this many times the start's size and its first step. Ten
# times as far out, rounding error is a thousandth of the residual in float64.
EXCLUDED = 1e11


class StallDetector:
    """Examines each long stretch without progress. Games have harmless stretches too."""

    def __init__(self, problem: Problem, start: Point) -> None:
        self._problem = problem
        self._start = self._before = start  # `_before` is the point of the last diagnosis.
        # The residual ratio at the last progress, and the count of calls then and since.
        self._mark, self._marked_at, self._idle = 1.0, 0, 0
        self._wait = STALL_CALLS

    def has_run_away(self, point: Point) -> bool:
        """Return True if the point is so far out that rounding has lost all trace of the start."""
        return vector_norm(point.z) * self._problem.eps**2 > 1 + vector_norm(self._start.z)

    def record_and_test(self, residual_ratio: float) -> bool:
        """Record the best residual over the first one, and return True if a diagnosis is due."""
        calls = self._problem.evaluations
        if residual_ratio < STALL_RATIO * self._mark:
            self._mark, self._marked_at, self._wait = residual_ratio, calls, STALL_CALLS
        self._idle = calls - self._marked_at
        if self._idle < self._wait:
            return False
        self._wait = 2 * self._idle
        return True

    def diagnose(self, point: Point, metric: DiagonalPreconditioner, error: float) -> Reason | None:
        """Return the cause of a stall, if it has one. `error` is the best point's KKT error."""
        problem, eps = self._problem, self._problem.eps
        before, self._before = self._before, point
        cause, size = self.probe_ahead(point, metric), point.z.abs() + eps * self._start.z.abs()
        frozen = ((point.z - before.z).abs() <= FROZEN_EPS * eps * size).all()
        if error <= (default_tol(eps) if frozen else FROZEN_EPS * eps):
            return "precision"
        if cause and (frozen or cause != "precision"):
            return cause
        circles = self._idle >= max(LONG_CIRCLING, MOST_OF_THE_RUN * problem.evaluations)
        return "stalled" if circles and metric.violates_monotonicity(point, before) else None

    def probe_ahead(self, point: Point, metric: DiagonalPreconditioner) -> Reason | None:
        """Probe just ahead of a point for the domain's edge, a discontinuity, or rounding error.

        At a discontinuity F changes by its own size and by far more than rounding would, yet by no
        more over a much longer move.
        """
        problem = self._problem
        usual = point.z.abs().maximum(self._start.z.abs())
        ahead = -metric.residual(problem, *point).sign() * usual
        moves = FROZEN_EPS * problem.eps * ahead, problem.eps**0.5 * ahead
        near, far = (problem.evaluate(problem.feasible(point.z + move)) for move in moves)
        if near is None or far is None:
            return "non_finite"
        jump = (near - point.field).abs()
        blocked = (jump > point.field.abs() / 2) & (FROZEN_EPS * jump > (far - point.field).abs())
        if blocked.any():
            terms = estimated_scales(problem, *point, calls=2).terms.maximum(
                self._start.field.abs()
            )
            if (blocked & (jump > problem.eps**0.5 * terms)).any():
                return "stalled"
        return "precision" if ((jump >= point.field.abs()) | (ahead == 0)).all() else None

    def find_infeasibility_certificate(self, point: Point, metric: DiagonalPreconditioner) -> bool:
        """Return True if Farkas's lemma excludes a solution near the start. This may cost a call.

        For a monotone F and any r in F(w) + ∂g(w), every solution z* has ⟨r, z* − w⟩ ≤ 0.
        """
        problem, scale, start = self._problem, metric.scale, self._start
        radius = EXCLUDED * (
            vector_norm(start.z / scale) + metric.step * metric.residual_norm(problem, *start)
        )
        if not vector_norm((point.z - start.z) / scale) > radius > 0:
            return False
        if (w := problem.point_at(metric.moved(problem, *point))) is None:
            return False
        r = metric.residual(problem, *point) + (w.field - point.field) * scale
        return bool(r.any()) and float(r / vector_norm(r) @ ((start.z - w.z) / scale)) > radius
