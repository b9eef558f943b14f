"""The rule for when the Newton phase is worth its cost."""

from .._model.problem import Problem
from .dense import DenseJacobian
from .jacobian import Jacobian

KINDS: tuple[type[Jacobian], ...] = (DenseJacobian,)
# The steps of a phase take about this many calls.
STEPS = 30
# The algebra of a phase may cost this many times the budget of calls.
MOST_ALGEBRA = 3
# If the first-order method cuts its residual to this share for that cost, it needs no help.
FAST_RATIO = 1e-2


class Schedule:
    """Decides when to start the phase. It uses no clock, so that a solve is reproducible."""

    def __init__(self, problem: Problem, budget: int) -> None:
        costs = {kind: cost for kind in KINDS if (cost := kind.cost(problem))}
        # A phase is left out if its algebra alone would take much longer than the whole budget.
        affordable = [kind for kind in costs if costs[kind].algebra <= MOST_ALGEBRA * budget]
        self.kind = min(affordable, key=lambda kind: sum(costs[kind]), default=None)
        calls, algebra = (budget, 0.0) if self.kind is None else costs[self.kind]
        self._latest = budget - calls - STEPS
        self._cost = max(min(calls + STEPS + algebra, self._latest / 4), STEPS)
        self._due, self._earliest, self._ratio, self._tried = self._cost, 2 * self._cost, 1.0, False

    def record_and_test(self, calls: int, ratio: float, stuck: bool) -> bool:
        """Record the progress of the first-order method, and return True if the phase should start.

        `ratio` is the residual over the first one. A method that is `stuck` gets one early try.
        """
        if calls > self._latest or (calls < self._due and (self._tried or not stuck)):
            return False
        slow = calls >= self._earliest and ratio > FAST_RATIO * self._ratio
        self._due, self._ratio = calls + self._cost, ratio
        return slow or (stuck and not self._tried)

    def ended(self, calls: int) -> None:
        self._tried, self._earliest = True, 2 * calls
