"""The loop of a solve."""

from typing import NoReturn

from .._tensors import length
from . import _newton
from ._evidence import Inquiry, runs_away
from ._judge import Judge
from ._metric import Metric, Point
from ._problem import Problem
from ._result import Stop
from ._search import advance
from ._state import SearchState
from ._steps import NoStepFound


def search(problem: Problem, judge: Judge, tol: float, history: int, budget: int) -> NoReturn:
    """Raises `Stop` with the reason."""
    start, inquiry = judge.best, Inquiry(problem, judge, tol)
    s, schedule = SearchState.begin(*start, history), _newton.Schedule(len(start.z), budget)
    judge.begin()
    while True:
        try:
            advance(s, problem)
        except NoStepFound:
            judge.certify()
            reason = inquiry.obstacle(Point(*s.point()), Metric(s.root, s.step)) or "lost"
        else:
            if not (s.bursting or s.epoch_length < 16 or s.epoch_length % 8 == 0):
                continue
            point, metric = Point(*s.point()), Metric(s.root, s.step)
            judge.observe(point, metric)
            reason = inquiry.suspicion(point, metric)
            if length(s.z) * problem.eps**2 > 1 + length(start.z):
                reason = "diverged" if runs_away(problem, start, point, metric) else "lost"
        if schedule.is_due(problem.evaluations, judge.fall, bool(reason)):
            fall = judge.fall
            _newton_phase(problem, judge, start, Metric(s.root, s.step))
            schedule.ended(problem.evaluations)
            if judge.fall < fall / 2 and reason:
                reason = "lost"
        if reason == "lost":
            s = SearchState.begin(*judge.best, history)
        elif reason:
            raise Stop(reason)


def _newton_phase(problem: Problem, judge: Judge, start: Point, metric: Metric) -> None:
    point = None
    for point, metric, scales in _newton.steps(problem, judge.best, metric):
        judge.observe(point, metric, scales)
        if problem.eps < 1e-15 and runs_away(problem, start, point, metric):
            raise Stop("diverged")
    if point is not None:
        judge.measure(metric.root, 0, point)
