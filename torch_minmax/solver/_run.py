"""The loop of a solve: the search, the judge, the budget and the reports."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NoReturn

import torch

from .. import _checks as checks
from .._types import Group
from . import _accuracy
from ._problem import Problem, check_player
from ._search import advance
from ._state import SearchState
from ._steps import NoStepFound
from ._stopping import REASONS, Judge, Stop


class Run:
    """Leaves the best point in the groups' tensors. `closure` fills their `.grad`."""

    def __init__(
        self, groups: list[Group], closure: Callable[[], Any], tol: float | None, budget: int
    ) -> None:
        for group in groups:
            check_player(group, "the solver")
        self._closure, self._problem = closure, Problem(groups, self._call)
        wanted = _accuracy.default_tol(self._problem.eps) if tol is None else tol
        self._tol = checks.number("tol", wanted, at_least=0)
        self._budget = checks.integer("max_evaluations", budget, at_least=1)
        # The last calls are kept for measuring the result.
        self._limit = self._budget - _accuracy.CALLS * (self._budget > 2 * _accuracy.CALLS)

    def _call(self) -> Any:
        if self._problem.evaluations >= self._limit:
            raise Stop("max_evaluations")
        return self._closure()

    @torch.no_grad()
    def outcome(
        self, history: int, progress: bool, writer: Any
    ) -> tuple[float, int, bool, str, str]:
        history, problem = checks.integer("history", history, at_least=0), self._problem
        checks.writer(writer)
        bar = (
            checks.extra("tqdm", "logging", "progress=True").tqdm(unit="call") if progress else None
        )

        def report(residual: float) -> None:
            if writer is not None:
                writer.add_scalar("solve/residual", residual, problem.evaluations)
            if bar is not None:
                bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
                bar.update(problem.evaluations - bar.n)

        with nullcontext() if bar is None else bar:
            start, residual, reason = problem.read(), float("inf"), "non_finite"
            z = problem.feasible(start) if start.isfinite().all() else start
            if (field := problem.evaluate(z)) is not None:
                judge = Judge(problem, self._tol, z, field)
                try:
                    self._search(SearchState.begin(z, field, history), judge, report)
                except Stop as stop:
                    reason = stop.reason
                self._limit = self._budget
                residual, z = judge.final_residual(), judge.best
            report(residual)
        problem.write(z)
        for param in problem.params:
            param.grad = None
        reason = "converged" if residual <= self._tol else reason
        return residual, problem.evaluations, reason == "converged", reason, REASONS[reason]

    def _search(self, s: SearchState, judge: Judge, report: Callable[[float], None]) -> NoReturn:
        problem, due = self._problem, 0.0
        judge.begin()
        report(judge.residual)
        judge.check_start()
        while True:
            try:
                advance(s, problem)
            except NoStepFound:
                failures = problem.failures
                judge.certify()
                raise Stop("non_finite" if failures else "stalled") from None
            if s.bursting or s.epoch_length < 16 or s.epoch_length % 8 == 0:
                judge.observe(s)
            if problem.evaluations >= due:
                report(judge.residual)
                due = min(1.02 * problem.evaluations, problem.evaluations + 100)
