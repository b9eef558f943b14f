"""The first-order search behind `solve` and `AutoExtraGradient`, on one flat vector.

It alternates two phases. An *epoch* takes steps until a restart is due. A *burst* then follows a
secant model for as long as that pays, and its best point replaces the iterate only if it is much
better. Between epochs the metric is corrected.

Convergence on monotone, Lipschitz problems rests on the epochs. In one metric, jumps and changes of
the players' weights have a finite allowance: either jumps go on and the residual tends to zero, or
the method ends as its plain step, which converges.
"""

from . import _acceleration, _restarts, _scaling, _steps
from ._problem import Problem
from ._state import Search

# A review costs about 100 calls. One is due after as many, and again whenever they have doubled.
FIRST_REVIEW = 100
WASTE_LIMIT = 0.2  # failed bursts may cost this share of the calls


def advance(s: Search, problem: Problem) -> None:
    """Take one step of an epoch, or one probe of a burst."""
    before, tally = problem.evaluations, s.tally
    if s.burst.active:
        _acceleration.probe(s, problem)
        if not s.burst.active:
            _between_epochs(s, problem)
    elif (_primal_dual if s.bilinear else _extra_gradient)(s, problem):
        tally.epochs, s.epoch.length, s.epoch.mass = tally.epochs + 1, 0, 0.0
        # A burst is slow while the players' weights are far off, and delays their correction.
        affordable = len(s.burst.moves) and tally.wasted <= WASTE_LIMIT * tally.calls
        if affordable and _scaling.is_balanced(s, problem):
            _acceleration.begin(s, problem)
        else:
            _between_epochs(s, problem)
    tally.calls += problem.evaluations - before


def _extra_gradient(s: Search, problem: Problem) -> bool:
    """Returns whether that ended the epoch."""
    if s.epoch.length == 0:
        _restarts.begin(s, s.metric.size(problem, *s.point))
    _steps.extra_gradient(s, problem)
    return _restarts.end_at_the_better_point(s, problem)


def _primal_dual(s: Search, problem: Problem) -> bool:
    size = _steps.primal_dual(s, problem)
    if size is not None and s.epoch.length == 1:
        _restarts.begin(s, size)
    return size is None or _restarts.is_due(s, size)


def _between_epochs(s: Search, problem: Problem) -> None:
    root, tally = s.metric.root, s.tally
    if tally.calls >= max(FIRST_REVIEW, 2 * tally.reviewed_at):
        _scaling.review(s, problem)
        tally.reviewed_at = tally.calls
    if s.metric.root is root:
        _scaling.reweigh(s, problem)
    s.epoch.start = s.point
