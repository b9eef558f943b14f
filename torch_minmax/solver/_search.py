"""The search behind `solve` and `AutoExtraGradient`, on one flat vector.

It alternates two phases. An *epoch* takes steps until a restart is due. A *burst* then follows a
secant model for as long as that pays, and its best point replaces the iterate only if it is much
better. Between epochs the metric is corrected.

Convergence on monotone, Lipschitz problems rests on the epochs. In one metric, jumps and changes of
the players' weights have a finite allowance: either jumps go on and the residual tends to zero, or
the method ends as its plain step, which converges.
"""

import math

from . import _acceleration, _drift, _restarts, _scaling, _steps
from ._problem import Problem
from ._state import SearchState

FIRST_REVIEW, REVIEW_GROWTH = 100, 2.0  # in calls; a problem that is solved sooner needs none
FAST = 1e-3  # nor does one whose residual has fallen to this share since the last
WASTE_LIMIT = 0.2  # failed bursts may cost this share of the calls


def advance(s: SearchState, problem: Problem, keep_metric: bool = False) -> None:
    """Take one step of an epoch, or one probe of a burst."""
    before = problem.evaluations
    if s.bursting:
        _acceleration.probe(s, problem)
        if not s.bursting:
            _between_epochs(s, problem)
    elif (_primal_dual if s.bilinear else _extra_gradient)(s, problem):
        drifts = s.epoch_length >= _drift.SHORTEST_EPOCH and not keep_metric
        skipped = drifts and _drift.skip(s, problem)
        s.epochs, s.epoch_length, s.mass = s.epochs + 1, 0, 0.0
        if not (skipped or keep_metric) and _burst_may_pay(s, problem):
            _acceleration.begin(s, problem)
        elif not keep_metric:
            _between_epochs(s, problem)
    s.calls += problem.evaluations - before


def _burst_may_pay(s: SearchState, problem: Problem) -> bool:
    """A burst is slow in a badly weighted metric, and delays the next correction."""
    balanced = max(map(abs, _scaling.weight_errors(s, problem))) <= _scaling.MAX_WEIGHT_CHANGE
    return bool(len(s.moves)) and balanced and s.wasted <= WASTE_LIMIT * s.calls


def _extra_gradient(s: SearchState, problem: Problem) -> bool:
    """Returns whether that ended the epoch."""
    if s.epoch_length == 0:
        s.start_residual, s.last_residual = s.size(problem, s.z, s.z_field), math.inf
        s.first_residual = s.first_residual or s.start_residual
    _steps.extra_gradient(s, problem)
    return _restarts.end_at_the_better_point(s, problem)


def _primal_dual(s: SearchState, problem: Problem) -> bool:
    residual = _steps.primal_dual(s, problem)
    if residual is None:
        return True
    if s.epoch_length == 1:
        s.start_residual, s.last_residual = residual, math.inf
        s.first_residual = s.first_residual or residual
    return _restarts.is_due(s, residual)


def _between_epochs(s: SearchState, problem: Problem) -> None:
    if s.calls >= max(FIRST_REVIEW, REVIEW_GROWTH * s.reviewed_at):
        root, size = s.root, s.size(problem, s.z, s.z_field)
        if not size <= FAST * (s.reviewed_size or s.first_residual):
            _scaling.review(s, problem)
        s.reviewed_at, s.reviewed_size = s.calls, s.size(problem, s.z, s.z_field)
        if s.root is not root:
            s.start, s.start_field = s.z, s.z_field
            return
    _scaling.reweigh(s, problem)
