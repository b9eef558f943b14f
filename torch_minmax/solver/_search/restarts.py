"""Adaptive restarts: when an epoch ends, and where the next one begins (Applegate et al. 2021)."""

import math

from .._model.problem import Point, Problem
from .state import SolverState

# PDLP's criteria: restart once the residual has fallen to this share of the epoch's first one,
SUFFICIENT_DECAY = 0.2
# or to this share if it has begun to rise again,
NECESSARY_DECAY = 0.8
# or once the epoch has this share of all iterations. The second share applies after the first
# update of the preconditioner.
LONGEST_EPOCH = 0.36
LONGEST_LATER_EPOCH = 0.2
# The n-th restart at another point needs a residual under this over n, times the first residual.
SAFEGUARD = 1e3
# The test costs a prox, so after this many steps of an epoch it is made only at intervals.
ALWAYS_TESTED_STEPS = 8
TEST_INTERVAL = 4


def begin(state: SolverState, residual: float) -> None:
    """Record the norm of the residual at the start of an epoch."""
    state.epoch.first_residual, state.epoch.last_residual = residual, math.inf
    state.counters.first_residual = state.counters.first_residual or residual


def record_and_test(state: SolverState, residual: float) -> bool:
    """Record the norm of the latest residual, and return True if a restart is due."""
    epoch = state.epoch
    previous, epoch.last_residual = epoch.last_residual, residual
    longest = LONGEST_LATER_EPOCH if state.counters.scaled_at else LONGEST_EPOCH
    return (
        residual < SUFFICIENT_DECAY * epoch.first_residual
        or previous < residual < NECESSARY_DECAY * epoch.first_residual
        or epoch.length >= longest * state.counters.iterations
    )


def end_at_the_better_point(state: SolverState, problem: Problem) -> bool:
    """Restart if that is due, at the epoch's average or at its last point. Return True if so."""
    if state.epoch.length > ALWAYS_TESTED_STEPS and state.epoch.length % TEST_INTERVAL:
        return False
    of_average, of_last = (
        state.metric.residual_norm(problem, *point) for point in (state.epoch.average, state.point)
    )
    if not record_and_test(state, min(of_average, of_last)):
        return False
    if of_average < of_last:
        average = problem.point_at(problem.feasible(state.epoch.average.z, state.metric.steps()))
        if average is not None:
            restart_to(state, average, state.metric.residual_norm(problem, *average))
    return True


def restart_to(state: SolverState, point: Point, residual: float) -> None:
    """Move the iterate to `point`, unless its residual fails the safeguard."""
    if residual * (state.counters.restarts + 1) <= SAFEGUARD * state.counters.first_residual:
        state.point = point
        state.counters.restarts += 1
