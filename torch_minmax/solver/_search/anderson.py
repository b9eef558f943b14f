"""Runs of safeguarded Anderson acceleration, which are tried between two epochs.

Anderson's method (Anderson 1965; Walker and Ni 2011) fits a linear model of the residual to secant
pairs. Its points never replace the iterate unless they are much better, so that the convergence of
extra-gradient is kept.
"""

from ..._kernels.secants import Secants
from ..._tensors import vector_norm
from .._model.problem import Problem
from .restarts import restart_to
from .state import AndersonState, SolverState

# The best point of a run replaces the iterate only if it cuts the residual to this share.
REQUIRED_DECREASE = 0.2
# A step counts as progress if it cuts the residual to this share of that at the last progress.
PROGRESS_RATIO = 0.95
# A run ends after this many steps without progress, plus this share of its length.
IDLE_STEPS = 8
IDLE_SHARE = 0.2
# The length of a step, in extra-gradient steps. With short ones, rounding errors accumulate.
STEP_LENGTH = 5.0
# On a linear problem no step raises the residual by more, so the secant pairs are out of date.
MODEL_ERROR = 1.5 * STEP_LENGTH
# Work is counted in passes over a vector of all variables. A step makes this many for each secant
# pair. A plain step makes this many for each call, with a cheap objective's own, and its overhead
# in Python takes as long as a pass over this many entries.
PASSES_PER_PAIR = 11
PASSES_PER_CALL = 40
OVERHEAD_ENTRIES = 4e5


def begin(state: SolverState, problem: Problem) -> None:
    """Start a run at the current iterate, with no secant pairs."""
    residual, old = state.metric.residual(problem, *state.point), state.anderson
    state.anderson = AndersonState(
        state.point, state.point.z / state.metric.scale, residual, old.moves, old.changes
    )
    state.anderson.active = True
    state.anderson.best_residual = state.anderson.milestone = state.epoch.first_residual = (
        vector_norm(residual)
    )


def step(state: SolverState, problem: Problem) -> None:
    """Evaluate the point that the model suggests and add its secant pair. End a run that stalls."""
    anderson, metric = state.anderson, state.metric
    secants = Secants(anderson.moves, anderson.changes, anderson.pairs)
    base, direction = secants.minimise(anderson.probe, anderson.residual)
    predicted = vector_norm(direction)
    if anderson.length % 2:  # Alternate the direction, for the reason given in `Secants.direction`.
        direction = secants.newest() * predicted
    z = base.sub_(direction, alpha=STEP_LENGTH * metric.step).mul_(metric.scale)
    point = problem.point_at(problem.feasible(z, metric.steps())) if z.isfinite().all() else None
    anderson.length, anderson.idle = anderson.length + 1, anderson.idle + 1
    if point is None:
        _end(state, problem)
        return

    scaled, residual = point.z / metric.scale, metric.residual(problem, *point)
    size, change = vector_norm(residual), residual - anderson.residual
    # The model seeks any zero of F, so a point that shows F not to be monotone is passed over.
    if size < anderson.best_residual and not metric.violates_monotonicity(point, state.point):
        anderson.best, anderson.best_residual = point, size
        if size < PROGRESS_RATIO * anderson.milestone:
            anderson.milestone, anderson.idle = size, 0
    if size > MODEL_ERROR * predicted:
        secants.count = 0
    secants.add(scaled - anderson.probe, change)
    anderson.probe, anderson.residual, anderson.pairs = scaled, residual, secants.count
    if not change.any() or anderson.idle > IDLE_STEPS + IDLE_SHARE * anderson.length:
        _end(state, problem)


def _end(state: SolverState, problem: Problem) -> None:
    """End the run, and restart from its best point if that is good enough."""
    state.anderson.active = False
    if state.anderson.best_residual < REQUIRED_DECREASE * state.epoch.first_residual:
        restart_to(state, state.anderson.best, state.anderson.best_residual)
    else:
        state.counters.wasted += round(state.anderson.length * _cost_of_a_step(state, problem))


def _cost_of_a_step(state: SolverState, problem: Problem) -> float:
    """Return the work of an Anderson step, in calls of a plain step."""
    if not problem.is_large:
        return 1.0
    pairs = min(len(state.anderson.moves), state.anderson.length)
    return 1 + PASSES_PER_PAIR * pairs / (PASSES_PER_CALL + OVERHEAD_ENTRIES / len(state.point.z))
