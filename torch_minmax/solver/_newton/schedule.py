"""The rule for when the Newton phase is worth its cost."""

from .._model.problem import Problem
from .dense import DenseJacobian
from .jacobian import Cost, Jacobian
from .tall import TallJacobian

KINDS: tuple[type[Jacobian], ...] = (DenseJacobian, TallJacobian)
# The steps of a phase take about this many calls.
STEPS = 30
# The algebra of a phase may cost this many times the budget of calls.
MOST_ALGEBRA = 3
# If the first-order method cuts its residual to this share for that cost, it needs no help.
FAST_RATIO = 1e-2


class Schedule:
    """Decides when to start the phase, and with which kind of Jacobian.

    It uses no clock, so that a solve is reproducible.
    """

    def __init__(self, problem: Problem, budget: int) -> None:
        costs = {kind: cost for kind in KINDS if (cost := kind.cost(problem))}
        # A phase is left out if its algebra alone would take much longer than the whole budget.
        affordable = [item for item in costs.items() if item[1].algebra <= MOST_ALGEBRA * budget]
        self.kinds: list[tuple[type[Jacobian], Cost]] = sorted(affordable, key=lambda k: sum(k[1]))
        self._budget, self._ratio, self._is_large = budget, 1.0, problem.is_large
        self._plan()

    def _plan(self) -> None:
        """Set the times for the cheapest kind that is left."""
        calls, algebra = self.kinds[0][1] if self.kinds else (self._budget, 0.0)
        self._latest = self._budget - calls - STEPS
        self._cost = max(min(calls + STEPS + algebra, self._latest / 4), STEPS)
        self._due, self._tried = self._cost, False
        # A small problem gets a second stretch, in which Anderson's method often finishes it.
        self._earliest = self._cost if self._is_large else 2 * self._cost

    def calls_to_finish(self) -> int:
        """Return about how many calls a solve takes that waits twice, and then needs one phase."""
        return round(3 * self._cost)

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
        """Record a phase that did not solve the problem. The next kind, if any, gets its turn."""
        if len(self.kinds) > 1:
            self.drop_kind()
        else:
            self._tried, self._earliest = True, 2 * calls

    def drop_kind(self) -> None:
        del self.kinds[0]
        self._plan()
