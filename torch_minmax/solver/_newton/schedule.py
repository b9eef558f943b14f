"""The rule for when the Newton phase is worth its cost."""

# The most variables. A Jacobian then has 72 MB, and a factorisation takes about a second.
LARGEST = 3000
# The phase's cost, in calls, is one for each variable, about this many for its steps,
STEPS = 30
# and this times the cube of the variables for dense algebra.
ALGEBRA = 1.5e-6
# That algebra may cost this many times the budget of calls.
MOST_ALGEBRA = 3
# If the first-order method cuts its residual to this share for that cost, it needs no help.
FAST_RATIO = 1e-2


class Schedule:
    """Decides when to start the phase. It uses no clock, so that a solve is reproducible."""

    def __init__(self, size: int, budget: int) -> None:
        # The phase is left out if its algebra alone would take much longer than the whole budget.
        affordable = size <= LARGEST and ALGEBRA * size**3 <= MOST_ALGEBRA * budget
        self._latest = budget - size - STEPS if affordable else -1
        self._cost = max(min(size + STEPS + ALGEBRA * size**3, self._latest / 4), STEPS)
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
