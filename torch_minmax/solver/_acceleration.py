"""Bursts of Anderson acceleration, between the epochs of the search."""

from .._kernels.secants import Secants
from .._tensors import length
from ._problem import Problem
from ._restarts import jump
from ._state import Burst, Search

GAIN = 0.2  # a burst must shrink the residual to this share
# It may go this many probes, and this share of its length, without shrinking it to PROGRESS.
PATIENCE, PATIENCE_GROWTH, PROGRESS = 8, 0.2, 0.95
PROBE_LENGTH = 5.0  # in steps; with short probes rounding error grows from one pair to the next
MODEL_ERROR = 1.5 * PROBE_LENGTH  # no linear residual grows more, so the model is out of date


def begin(s: Search, problem: Problem) -> None:
    residual, old = s.metric.residual(problem, *s.point), s.burst
    s.burst = Burst(s.point, s.point.z / s.metric.root, residual, old.moves, old.changes)
    s.burst.active = True
    s.burst.best_size = s.burst.milestone = s.epoch.first_size = length(residual)


def probe(s: Search, problem: Problem) -> None:
    """Try the point that the model suggests, learn from it, and end a burst that does not pay."""
    burst, metric = s.burst, s.metric
    secants = Secants(burst.moves, burst.changes, burst.pairs)
    base, direction = secants.minimise(burst.probe, burst.residual)
    predicted = length(direction)
    if burst.length % 2:  # see `Secants.direction`
        direction = secants.newest() * predicted
    z = base.sub_(direction, alpha=PROBE_LENGTH * metric.step).mul_(metric.root)
    point = problem.point_at(problem.feasible(z, metric.steps())) if z.isfinite().all() else None
    burst.length, burst.idle = burst.length + 1, burst.idle + 1
    if point is None:
        _end(s)
        return

    scaled, residual = point.z / metric.root, metric.residual(problem, *point)
    size, change = length(residual), residual - burst.residual
    # The model is as content with a point that repels as with a saddle point.
    if size < burst.best_size and not metric.repels(point, s.point):
        burst.best, burst.best_size = point, size
        if size < PROGRESS * burst.milestone:
            burst.milestone, burst.idle = size, 0
    if size > MODEL_ERROR * predicted:
        secants.count = 0
    secants.add(scaled - burst.probe, change)
    burst.probe, burst.residual, burst.pairs = scaled, residual, secants.count
    if not change.any() or burst.idle > PATIENCE + PATIENCE_GROWTH * burst.length:
        _end(s)


def _end(s: Search) -> None:
    s.burst.active = False
    if s.burst.best_size < GAIN * s.epoch.first_size:
        jump(s, s.burst.best, s.burst.best_size)
    else:
        s.tally.wasted += s.burst.length
