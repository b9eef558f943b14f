"""The solver's loop: first-order steps, Newton phases, and the tests that end it."""

from ._masking import mask_costly_moves
from ._model.problem import Problem
from ._newton import phase
from ._newton.jacobian import Unsuitable
from ._newton.schedule import Schedule
from ._result import Reason
from ._search.advance import advance
from ._search.state import Acceleration, SolverState
from ._search.steps import NoStepFound
from ._stopping.stalls import Diagnosis, StallDetector
from ._stopping.termination import Termination

# Masked moves are looked for after this many calls, and again whenever the calls have doubled.
FIRST_MASKING = 10
# Ranking a point costs a prox, so after this many steps of an epoch it is done only at intervals.
ALWAYS_RANKED_STEPS = 16
ALWAYS_RANKED_IF_LARGE = 2
RANKING_INTERVAL = 8
# A point of the Newton phase is ignored if the first-order method finds it this many times worse.
MOST_SETBACK = 30.0
# If the Newton phase cuts the residual to this share, the first-order method restarts from there.
RESTART_RATIO = 0.5
# In a large problem, a rough tol waits up to this many more calls for the Newton phase.
MOST_PATIENCE = 400


class Driver:
    """Owns the loop. Each method that returns a reason returns None if the run should go on."""

    def __init__(
        self, problem: Problem, termination: Termination, history: int, budget: int
    ) -> None:
        self._problem, self._termination, self._history = problem, termination, history
        self._state = SolverState.begin(termination.best, self._history)
        self._stalls = StallDetector(problem, termination.best)
        self._schedule = Schedule(problem, budget)
        self._next_masking = FIRST_MASKING
        if problem.is_large and self._schedule.kinds:
            termination.patience += min(self._schedule.calls_to_finish(), MOST_PATIENCE)

    def run(self) -> Reason:
        """Iterate until there is a reason to stop. A limit interrupts this with an exception."""
        reason = self._termination.verdict_on_start()
        while reason is None:
            if self._problem.evaluations >= self._next_masking:
                self._look_for_masked_moves()
            reason = self._iterate()
        return reason

    def _look_for_masked_moves(self) -> None:
        """Cap the costs of moves that are ruled out. That changes F, so everything starts anew."""
        problem, point = self._problem, self._state.reported_point()
        self._next_masking = 2 * problem.evaluations
        if mask_costly_moves(problem, point) and (capped := problem.point_at(point.z)):
            self._termination.restart(capped)
            self._state = SolverState.begin(capped, self._history)
            self._stalls = StallDetector(problem, capped)

    def _iterate(self) -> Reason | None:
        """Take one first-order step, and test the point that it gives."""
        state, termination, stalls = self._state, self._termination, self._stalls
        # Where a Newton phase applies, it is the better remedy for slow progress.
        if state.acceleration is None and self._problem.is_large and not self._schedule.kinds:
            state.acceleration = Acceleration()
        try:
            advance(state, self._problem)
        except NoStepFound:
            return termination.verdict_in_full() or self._choose_next(
                stalls.probe_ahead(state.point, state.metric) or "restart"
            )
        always = ALWAYS_RANKED_IF_LARGE if self._problem.is_large else ALWAYS_RANKED_STEPS
        if state.epoch.length >= always and state.epoch.length % RANKING_INTERVAL:
            return None

        point, metric = state.reported_point(), state.metric
        termination.offer(point, metric)
        if reason := termination.verdict():
            return reason
        diagnosis: Diagnosis | None = None
        if stalls.has_run_away(point):
            is_proven = stalls.find_infeasibility_certificate(point, metric)
            diagnosis = "diverged" if is_proven else "restart"
        elif stalls.record_and_test(termination.residual_ratio):
            # A solution makes no progress either, so that is ruled out first.
            if reason := termination.verdict_now(near=True) or termination.verdict_in_full():
                return reason
            diagnosis = stalls.diagnose(point, metric, termination.residual)
        return self._choose_next(diagnosis)

    def _choose_next(self, diagnosis: Diagnosis | None) -> Reason | None:
        """Run a Newton phase if one is due. Then act on the diagnosis, unless that helped."""
        problem, termination = self._problem, self._termination
        ratio = termination.residual_ratio
        if self._schedule.record_and_test(problem.evaluations, ratio, stuck=diagnosis is not None):
            try:
                if reason := self._newton_phase():
                    return reason
                self._schedule.ended(problem.evaluations)
            except Unsuitable:
                self._schedule.drop_kind()
            if termination.residual_ratio < RESTART_RATIO * ratio:
                diagnosis = "restart"
        if diagnosis == "restart":
            self._state = SolverState.begin(termination.best, self._history)
            return None
        return diagnosis

    def _newton_phase(self) -> Reason | None:
        problem, termination, first = self._problem, self._termination, self._state.metric
        kind, cost = self._schedule.kinds[0]
        # A Jacobian from noisy differences gives a preconditioner that can rank any point first.
        limit = MOST_SETBACK * first.residual_norm(problem, *termination.best)
        for point, metric, scales in phase.steps(
            problem, termination.best, first, kind, cost.calls
        ):
            if first.residual_norm(problem, *point) <= limit:
                termination.offer(point, metric, scales)
                if reason := termination.verdict():
                    return reason
            if self._stalls.find_infeasibility_certificate(point, metric):
                return "diverged"
        return termination.verdict_now(near=True)
