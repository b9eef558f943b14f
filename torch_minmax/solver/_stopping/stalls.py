"""Stall detection: finds out why a solve makes no progress, and names a reason only on evidence."""

from ..._tensors import vector_norm
from .._model.metric import DiagonalPreconditioner
from .._model.problem import Point, Problem
from .kkt_error import default_tol, estimated_scales
from .termination import Termination

# The diagnosis when the method has gone astray, and nothing shows a fault of the problem.
RESTART_FROM_BEST = "restart"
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

    def __init__(self, problem: Problem, termination: Termination) -> None:
        self._problem, self._termination = problem, termination
        self._start = self._before = termination.best
        self._mark, self._marked_at, self._wait = 1.0, 0, STALL_CALLS

    def diagnose(self, point: Point, metric: DiagonalPreconditioner) -> str | None:
        """Return a reason to stop, RESTART_FROM_BEST, or None if the run should go on."""
        problem, termination = self._problem, self._termination
        if vector_norm(point.z) * problem.eps**2 > 1 + vector_norm(self._start.z):
            return (
                "diverged"
                if self.find_infeasibility_certificate(point, metric)
                else RESTART_FROM_BEST
            )
        idle = problem.evaluations - self._marked_at
        if termination.residual_ratio < STALL_RATIO * self._mark:
            self._mark, self._marked_at, self._wait = (
                termination.residual_ratio,
                problem.evaluations,
                STALL_CALLS,
            )
        elif idle >= self._wait:
            before, self._before, self._wait = self._before, point, 2 * idle
            return self._diagnose_stall(point, before, metric, idle)
        return None

    def _diagnose_stall(
        self, point: Point, before: Point, metric: DiagonalPreconditioner, idle: int
    ) -> str | None:
        problem, termination, eps = self._problem, self._termination, self._problem.eps
        termination.measure(near=True)
        cause, size = self.classify_stall(point, metric), point.z.abs() + eps * self._start.z.abs()
        frozen = ((point.z - before.z).abs() <= FROZEN_EPS * eps * size).all()
        if termination.residual <= (default_tol(eps) if frozen else FROZEN_EPS * eps):
            return "precision"
        if cause and (frozen or cause != "precision"):
            return cause
        circles = idle >= max(LONG_CIRCLING, MOST_OF_THE_RUN * problem.evaluations)
        return "stalled" if circles and metric.violates_monotonicity(point, before) else None

    def classify_stall(self, point: Point, metric: DiagonalPreconditioner) -> str | None:
        """Probe just ahead of a point for the domain's edge, a discontinuity, or rounding error.

        At a discontinuity F changes by its own size and by far more than rounding would, yet by no
        more over a much longer move.
        """
        problem = self._problem
        self._termination.check_optimality()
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
