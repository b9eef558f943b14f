"""Surrounds the solver's loop: enforces the limits, calls the callback, and builds the result."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch

from .. import _checks as checks
from .._ambient import Neutral
from .._types import Group
from ._driver import Driver
from ._model.problem import Problem, check_player, default_tol
from ._result import REASONS, Outcome, Reason
from ._stopping import kkt_error
from ._stopping.termination import Termination

_Result = TypeVar("_Result")
# A report copies the players. The next is due after this share of the calls, within these bounds.
REPORT_SHARE = 0.02
REPORT_CALLS = (20, 100)
# A report is also due after dense algebra that costs as much as this many calls.
REPORT_WORK = 2000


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


class Stop(Exception):
    """Interrupts a solve at a call of the objective, or in the middle of long dense algebra.

    Only the budget of calls, the time limit and the callback raise it.
    """

    def __init__(self, reason: Reason) -> None:
        self.reason = reason


class Supervisor(Generic[_Result]):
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
        self._tol = default_tol(problem.eps) if options.tol is None else options.tol
        # The last calls are kept for measuring the result.
        budget, kept = options.max_evaluations, kkt_error.calls_to_measure(problem)
        self._limit = budget - kept * (budget > 2 * kept)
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
            result = self._so_far(reason)
            self._log(reason)
            return result

    def _solve(self) -> Reason:
        problem, options = self._problem, self._options
        if self._start.isfinite().all():
            self._start = problem.feasible(self._start, keep_zeros=False)
        if (start := problem.point_at(self._start)) is None:
            return "non_finite"
        self._termination = Termination(problem, self._tol, start)
        try:
            reason = Driver(problem, self._termination, options.history, self._limit).run()
        except Stop as stop:
            reason = stop.reason
        if reason not in ("time_limit", "stopped"):
            # The calls that were kept back now measure the result, if that has not been done.
            self._limit, self._due = options.max_evaluations, math.inf
            with suppress(Stop):
                self._termination.verdict_in_full()
        return reason

    def _call(self) -> Any:
        problem = self._problem
        if self._termination is not None:
            if problem.evaluations >= self._due:
                self._report()
            if problem.evaluations >= self._limit:
                raise Stop("max_evaluations")
            self._check_deadline()
        with self._neutral.paused():
            if torch.is_grad_enabled() and not torch.is_inference_mode_enabled():
                return self._closure()
            with torch.inference_mode(False), torch.enable_grad():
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
        self._log("running")
        if callback is not None:
            trial = problem.read()
            result = self._so_far("running")
            problem.write(trial)
            with self._neutral.paused():
                if callback(result):
                    raise Stop("stopped")

    def _log(self, reason: Reason) -> None:
        writer, calls = self._options.writer, self._problem.evaluations
        if writer is None and self._bar is None:
            return
        residual = math.inf if self._termination is None else self._termination.conclude(reason)[0]
        if writer is not None:
            writer.add_scalar("solve/residual", residual, calls)
        if self._bar is not None:
            self._bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            self._bar.update(calls - self._bar.n)

    def _so_far(self, reason: Reason) -> _Result:
        """Put the best point into the players, and return the result for it."""
        problem, termination = self._problem, self._termination
        if termination is None:  # The objective has not been finite anywhere yet.
            z, residual, gap = self._start, math.inf, None
        else:
            z, gap = termination.best.z, problem.gap(termination.best)
            residual, reason = termination.conclude(reason)
        problem.write(z)
        for param in problem.params:
            param.grad = None
        return self._result_of(
            (residual, problem.evaluations, reason == "converged", reason, REASONS[reason], gap)
        )
