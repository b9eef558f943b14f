"""The loop of a solve."""

from typing import NoReturn

from . import _newton
from ._evidence import LOST, Inquiry
from ._judge import Judge
from ._metric import Metric
from ._problem import Problem
from ._result import Stop
from ._search import advance
from ._state import Search
from ._steps import NoStepFound

SHORT, LOOK_EVERY = 16, 8  # a look costs a prox, so a long epoch is not judged at each step
RESTART = 0.5  # after Newton steps that cut the residual to this share, the search begins anew


def run(problem: Problem, judge: Judge, history: int, budget: int) -> NoReturn:
    """Ends by `Stop`, which the judge raises at a solution and a call at a limit."""
    s, inquiry = Search.begin(judge.best, history), Inquiry(problem, judge)
    schedule = _newton.Schedule(len(s.point.z), budget)
    judge.begin()
    while True:
        try:
            advance(s, problem)
            if s.epoch.length >= SHORT and s.epoch.length % LOOK_EVERY:
                continue
            judge.observe(s.shown(), s.metric)
            trouble = inquiry.trouble(s.shown(), s.metric)
        except NoStepFound:
            trouble = inquiry.obstacle(s.point, s.metric) or LOST
        if schedule.is_due(problem.evaluations, fall := judge.fall, stuck=bool(trouble)):
            _newton_phase(problem, judge, inquiry, s.metric)
            schedule.ended(problem.evaluations)
            trouble = LOST if judge.fall < RESTART * fall else trouble
        if trouble == LOST:
            s = Search.begin(judge.best, history)
        elif trouble:
            raise Stop(trouble)


def _newton_phase(problem: Problem, judge: Judge, inquiry: Inquiry, first: Metric) -> None:
    for point, metric, scales in _newton.steps(problem, judge.best, first):
        judge.observe(point, metric, scales)
        if inquiry.runs_away(point, metric):
            raise Stop("diverged")
    judge.measure(near=True)
