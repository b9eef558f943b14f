"""Why a solve makes no progress. Every reason but a limit needs evidence."""

from .._tensors import length
from ._accuracy import default_tol, estimated
from ._judge import Judge
from ._metric import Metric
from ._problem import Point, Problem

LOST = "lost"  # the search has gone astray, and nothing blames the problem
PROGRESS = 0.98  # the search's residual must fall to this share to count as progress
FIRST_INQUIRY = 60  # calls without progress; the wait doubles after each inquiry
# The calls, and the share of all, that a field may repel: a game can still settle after a detour.
LONG_CIRCLING, MOST_OF_THE_RUN = 3000, 0.9
ULPS = 30  # a move of this many eps of a coordinate is none
# `diverged` excludes a solution within this many times the start's size and its first step. Ten
# times as far out, rounding error is a thousandth of the residual in float64.
EXCLUDED = 1e11


class Inquiry:
    """Looks into each stretch without progress. Games have harmless ones too."""

    def __init__(self, problem: Problem, judge: Judge) -> None:
        self._problem, self._judge = problem, judge
        self._start = self._before = judge.best
        self._mark, self._marked_at, self._wait = 1.0, 0, FIRST_INQUIRY

    def trouble(self, point: Point, metric: Metric) -> str | None:
        """A reason to stop, LOST, or None."""
        problem, judge = self._problem, self._judge
        if length(point.z) * problem.eps**2 > 1 + length(self._start.z):
            return "diverged" if self.runs_away(point, metric) else LOST
        idle = problem.evaluations - self._marked_at
        if judge.fall < PROGRESS * self._mark:
            self._mark, self._marked_at, self._wait = judge.fall, problem.evaluations, FIRST_INQUIRY
        elif idle >= self._wait:
            before, self._before, self._wait = self._before, point, 2 * idle
            return self._inquire(point, before, metric, idle)
        return None

    def _inquire(self, point: Point, before: Point, metric: Metric, idle: int) -> str | None:
        problem, judge, eps = self._problem, self._judge, self._problem.eps
        judge.measure(near=True)
        obstacle, size = self.obstacle(point, metric), point.z.abs() + eps * self._start.z.abs()
        frozen = ((point.z - before.z).abs() <= ULPS * eps * size).all()
        if judge.residual <= (default_tol(eps) if frozen else ULPS * eps):
            return "precision"
        if obstacle and (frozen or obstacle != "precision"):
            return obstacle
        circles = idle >= max(LONG_CIRCLING, MOST_OF_THE_RUN * problem.evaluations)
        return "stalled" if circles and metric.repels(point, before) else None

    def obstacle(self, point: Point, metric: Metric) -> str | None:
        """What lies just ahead of a point: a wall, a jump, or rounding error.

        Over a jump the field changes by its own size, by far more than rounding would, and by no
        more over a far longer move.
        """
        problem = self._problem
        self._judge.certify()
        usual = point.z.abs().maximum(self._start.z.abs())
        ahead = -metric.residual(problem, *point).sign() * usual
        moves = ULPS * problem.eps * ahead, problem.eps**0.5 * ahead
        near, far = (problem.evaluate(problem.feasible(point.z + move)) for move in moves)
        if near is None or far is None:
            return "non_finite"
        jump = (near - point.field).abs()
        blocked = (jump > point.field.abs() / 2) & (ULPS * jump > (far - point.field).abs())
        if blocked.any():
            terms = estimated(problem, *point, calls=2).terms.maximum(self._start.field.abs())
            if (blocked & (jump > problem.eps**0.5 * terms)).any():
                return "stalled"
        return "precision" if ((jump >= point.field.abs()) | (ahead == 0)).all() else None

    def runs_away(self, point: Point, metric: Metric) -> bool:
        """Farkas's certificate: if r is in F(w) + ∂g(w), each solution z* has ⟨r, z* − w⟩ ≤ 0."""
        problem, root, start = self._problem, metric.root, self._start
        radius = EXCLUDED * (length(start.z / root) + metric.step * metric.size(problem, *start))
        if not length((point.z - start.z) / root) > radius > 0:
            return False
        if (w := problem.point_at(metric.moved(problem, *point))) is None:
            return False
        r = metric.residual(problem, *point) + (w.field - point.field) * root
        return bool(r.any()) and float(r / length(r) @ ((start.z - w.z) / root)) > radius
