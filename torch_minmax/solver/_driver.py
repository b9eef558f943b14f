"""Runs the solver's loop: enforces the limits, calls the callback, and builds the result."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, Generic, NoReturn, TypeVar

import torch
from torch import Tensor

from .. import _checks as checks
from .._ambient import Neutral
from .._types import Group
from ._masking import mask_costly_moves
from ._model.metric import DiagonalPreconditioner
from ._model.problem import Problem, check_player
from ._newton import phase
from ._newton.schedule import Schedule
from ._result import REASONS, Outcome, Stop
from ._search.advance import advance
from ._search.state import SolverState
from ._search.steps import NoStepFound
from ._stopping import kkt_error
from ._stopping.stalls import RESTART_FROM_BEST, StallDetector
from ._stopping.termination import Termination

_Result = TypeVar("_Result")
# A report copies the players. The next is due after this share of the calls, within these bounds.
REPORT_SHARE = 0.02
REPORT_CALLS = (20, 100)
# A report is also due after dense algebra that costs as much as this many calls.
REPORT_WORK = 2000
# Masked moves are looked for after this many calls, and again whenever the calls have doubled.
FIRST_MASKING = 10
# Ranking a point costs a prox, so after this many steps of an epoch it is done only at intervals.
ALWAYS_RANKED_STEPS = 16
RANKING_INTERVAL = 8
# A point of the Newton phase is ignored if the first-order method finds it this many times worse.
MOST_SETBACK = 30.0
# If the Newton phase cuts the residual to this share, the first-order method restarts from there.
RESTART_RATIO = 0.5


@dataclass
class Options:
    tol: float | None
    max_evaluations: int
    history: int
    progress: bool
    writer: Any
    time_limit: float | None
    callback: Callable[[Any], Any] | None

    def __post_init__(self) -> None:
        if self.tol is not None:
            self.tol = checks.number("tol", self.tol, at_least=0)
        if self.time_limit not in (None, math.inf):
            self.time_limit = checks.number("time_limit", self.time_limit, at_least=0)
        self.max_evaluations = checks.integer("max_evaluations", self.max_evaluations, at_least=1)
        self.history = checks.integer("history", self.history, at_least=0)
        checks.writer(self.writer)
        if self.callback is not None:
            checks.function("callback", self.callback)


class Driver(Generic[_Result]):
    """Runs one solve.

    `closure` fills the `.grad` of the groups' tensors, and `result_of` copies those tensors into a
    result.
    """

    def __init__(
        self,
        groups: list[Group],
        closure: Callable[[], Any],
        result_of: Callable[[Outcome], _Result],
        options: Options,
    ) -> None:
        for group in groups:
            check_player(group, "the solver")
        self._closure, self._result_of, self._options = closure, result_of, options
        self._problem = problem = Problem(groups, self._call, self._while_working)
        self._tol = kkt_error.default_tol(problem.eps) if options.tol is None else options.tol
        # The last calls are kept for measuring the result.
        budget = options.max_evaluations
        self._limit = budget - kkt_error.CALLS * (budget > 2 * kkt_error.CALLS)
        limit = math.inf if options.time_limit is None else options.time_limit
        self._deadline, self._due, self._neutral = time.monotonic() + limit, 1.0, Neutral()
        self._start = problem.read().detach()
        self._termination: Termination | None = None
        self._bar: Any = None
        self._work_reported = 0.0

    def result(self) -> _Result:
        if self._options.progress:
            self._bar = checks.extra("tqdm", "logging", "progress=True").tqdm(unit="call")
        with self._neutral, nullcontext() if self._bar is None else self._bar:
            try:
                reason = self._solve()
            except KeyboardInterrupt as interrupt:
                interrupt.result = self._so_far("stopped")  # type: ignore[attr-defined]
                raise
            self._log()
            return self._so_far(reason)

    def _solve(self) -> str:
        problem, options = self._problem, self._options
        if self._start.isfinite().all():
            self._start = problem.feasible(self._start, keep_zeros=False)
        if (start := problem.point_at(self._start)) is None:
            return "non_finite"
        self._termination = Termination(problem, self._tol, start)
        try:
            run(problem, self._termination, options.history, self._limit)
        except Stop as stop:
            if stop.reason not in ("time_limit", "stopped"):
                self._limit, self._due = options.max_evaluations, math.inf
                with suppress(Stop):
                    self._termination.check_optimality()
            return stop.reason

    def _call(self) -> Any:
        problem = self._problem
        if self._termination is not None:
            if problem.evaluations >= self._due:
                self._report()
            if problem.evaluations >= self._limit:
                raise Stop("max_evaluations")
            self._check_deadline()
        with self._neutral.paused(), torch.inference_mode(False), torch.enable_grad():
            return self._closure()

    def _while_working(self) -> None:
        """Keep the time limit and the reports going during work that makes no call."""
        if self._problem.work >= self._work_reported + REPORT_WORK:
            self._report()
        self._check_deadline()

    def _check_deadline(self) -> None:
        if time.monotonic() >= self._deadline:
            raise Stop("time_limit")

    def _report(self) -> None:
        problem, callback = self._problem, self._options.callback
        (fewest, most), self._work_reported = REPORT_CALLS, problem.work
        self._due = problem.evaluations + min(max(REPORT_SHARE * problem.evaluations, fewest), most)
        self._log()
        if callback is not None:
            trial = problem.read()
            result = self._so_far("running")
            problem.write(trial)
            with self._neutral.paused():
                if callback(result):
                    raise Stop("stopped")

    def _log(self) -> None:
        writer, calls = self._options.writer, self._problem.evaluations
        if writer is not None:
            writer.add_scalar("solve/residual", self._best()[1], calls)
        if self._bar is not None:
            self._bar.set_postfix_str(f"residual {self._best()[1]:.1e}", refresh=False)
            self._bar.update(calls - self._bar.n)

    def _best(self) -> tuple[Tensor, float]:
        termination = self._termination
        return (
            (self._start, math.inf)
            if termination is None
            else (termination.best.z, termination.so_far())
        )

    def _so_far(self, reason: str) -> _Result:
        problem, (z, residual) = self._problem, self._best()
        problem.write(z)
        for param in problem.params:
            param.grad = None
        gap = None if self._termination is None else problem.gap(self._termination.best)
        reason = "converged" if residual <= self._tol else reason
        return self._result_of(
            (residual, problem.evaluations, reason == "converged", reason, REASONS[reason], gap)
        )


def run(problem: Problem, termination: Termination, history: int, budget: int) -> NoReturn:
    """Alternate first-order steps and Newton phases, until something raises `Stop`.

    The termination test raises it at a solution, and a call of the objective at a limit.
    """
    state, stalls = (
        SolverState.begin(termination.best, history),
        StallDetector(problem, termination),
    )
    schedule = Schedule(len(state.point.z), budget)
    termination.begin()
    next_masking = FIRST_MASKING
    while True:
        if problem.evaluations >= next_masking:
            next_masking, point = 2 * problem.evaluations, state.reported_point()
            if mask_costly_moves(problem, point) and (capped := problem.point_at(point.z)):
                termination.restart(capped)
                state = SolverState.begin(capped, history)
                stalls = StallDetector(problem, termination)
        try:
            advance(state, problem)
            if state.epoch.length >= ALWAYS_RANKED_STEPS and state.epoch.length % RANKING_INTERVAL:
                continue
            termination.update_best(state.reported_point(), state.metric)
            diagnosis = stalls.diagnose(state.reported_point(), state.metric)
        except NoStepFound:
            diagnosis = stalls.classify_stall(state.point, state.metric) or RESTART_FROM_BEST
        if schedule.record_and_test(
            problem.evaluations, ratio := termination.residual_ratio, stuck=bool(diagnosis)
        ):
            _newton_phase(problem, termination, stalls, state.metric)
            schedule.ended(problem.evaluations)
            diagnosis = (
                RESTART_FROM_BEST
                if termination.residual_ratio < RESTART_RATIO * ratio
                else diagnosis
            )
        if diagnosis == RESTART_FROM_BEST:
            state = SolverState.begin(termination.best, history)
        elif diagnosis:
            raise Stop(diagnosis)


def _newton_phase(
    problem: Problem, termination: Termination, stalls: StallDetector, first: DiagonalPreconditioner
) -> None:
    # A Jacobian from noisy differences gives a preconditioner that can rank any point first.
    limit = MOST_SETBACK * first.residual_norm(problem, *termination.best)
    for point, metric, scales in phase.steps(problem, termination.best, first):
        if first.residual_norm(problem, *point) <= limit:
            termination.update_best(point, metric, scales)
        if stalls.find_infeasibility_certificate(point, metric):
            raise Stop("diverged")
    termination.measure(near=True)
