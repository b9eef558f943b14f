"""Why a solve makes no progress. Every reason but the budget needs evidence."""

import torch
from torch import Tensor

from .._tensors import length
from ._accuracy import default_tol
from ._judge import Judge
from ._metric import Metric, Point
from ._problem import Problem

PROGRESS = 0.98  # the search's residual must fall to this share to count as progress
FIRST_INQUIRY = 60  # calls without progress; the wait doubles after each inquiry
LONG_CIRCLING = 3000  # calls; a game that is not monotone may still settle sooner
ULPS = 30  # a move of this many eps of a coordinate is none
# `diverged` excludes a solution within this many times the start's size and its first step. Ten
# times as far out, rounding error is a thousandth of the residual in float64.
EXCLUDED = 1e11


def runs_away(problem: Problem, start: Point, point: Point, metric: Metric) -> bool:
    """Farkas's certificate: if r is in F(w) + ∂g(w), each solution z* has ⟨r, z* − w⟩ ≤ 0."""
    root = metric.root
    radius = EXCLUDED * (length(start.z / root) + metric.step * metric.size(problem, *start))
    if not length((point.z - start.z) / root) > radius > 0:
        return False
    w = metric.moved(problem, *point)
    if (field := problem.evaluate(w)) is None:
        return False
    r = metric.residual(problem, *point) + (field - point.field) * root
    return bool(r.any()) and float(r / length(r) @ ((start.z - w) / root)) > radius


class Inquiry:
    """Looks into each stretch without progress. Games have harmless ones too."""

    def __init__(self, problem: Problem, judge: Judge, tol: float) -> None:
        self._problem, self._judge, self._tol = problem, judge, tol
        self._start = self._before = judge.best
        self._mark, self._marked_at, self._wait = 1.0, 0, FIRST_INQUIRY

    def suspicion(self, point: Point, metric: Metric) -> str | None:
        problem, judge = self._problem, self._judge
        idle = problem.evaluations - self._marked_at
        if judge.fall < PROGRESS * self._mark:
            self._mark, self._marked_at, self._wait = judge.fall, problem.evaluations, FIRST_INQUIRY
            problem.failures = 0
        elif idle >= self._wait:
            before, self._before, self._wait = self._before, point, 2 * idle
            judge.certify()
            if judge.residual <= default_tol(problem.eps) and idle >= problem.evaluations / 5:
                return "precision"
            if ((point.z - before.z).abs() <= self._rounding(point.z)).all():
                return self.obstacle(point, metric)
            if idle >= max(LONG_CIRCLING, 0.9 * problem.evaluations) and metric.repels(
                point, before
            ):
                return "stalled"
        return None

    def obstacle(self, point: Point, metric: Metric) -> str | None:
        """What lies just ahead of a point that cannot move: a wall, a jump, or nothing."""
        problem = self._problem
        ahead = -metric.residual(problem, *point).sign() * self._rounding(point.z)
        near, far = (
            problem.evaluate(problem.feasible(point.z + k * ahead)) for k in (ULPS, ULPS**3)
        )
        if near is None or far is None:
            return "non_finite"
        jump = (near - point.field).abs()
        blocked = (jump > point.field.abs() / 2) & (ULPS * jump > (far - point.field).abs())
        if (blocked & (jump > problem.eps**0.5 * self._start.field.abs())).any():
            return "stalled"
        return (
            "precision" if self._judge.fall < ULPS * problem.eps and problem.eps < 1e-15 else None
        )

    def _rounding(self, z: Tensor) -> Tensor:
        return ULPS * self._problem.eps * torch.maximum(z.abs(), self._start.z.abs())
