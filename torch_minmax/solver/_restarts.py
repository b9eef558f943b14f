"""When an epoch ends, and where the next begins. The rule is PDLP's (Applegate et al. 2021)."""

import math

from ._problem import Point, Problem
from ._state import Search

# The decay that is enough, and the one that is enough once the residual rises.
SUFFICIENT, NECESSARY = 0.2, 0.8
# As a share of all iterations, before and after the first review of the problem's scales.
LONGEST_EPOCH, LONGEST_LATER_EPOCH = 0.36, 0.2
JUMP_ALLOWANCE = 1e3  # the n-th jump needs a residual under this over n, times the first one
SHORT, LOOK_EVERY = 8, 4  # a residual costs a prox, so a long epoch is not judged at each step


def begin(s: Search, size: float) -> None:
    s.epoch.first_size, s.epoch.last_size = size, math.inf
    s.tally.first_size = s.tally.first_size or size


def is_due(s: Search, size: float) -> bool:
    epoch = s.epoch
    previous, epoch.last_size = epoch.last_size, size
    longest = LONGEST_LATER_EPOCH if s.tally.reviewed_at else LONGEST_EPOCH
    return (
        size < SUFFICIENT * epoch.first_size
        or previous < size < NECESSARY * epoch.first_size
        or epoch.length >= longest * s.tally.iterations
    )


def end_at_the_better_point(s: Search, problem: Problem) -> bool:
    """End an epoch of extra-gradient if that is due, at its average or at its last point."""
    if s.epoch.length > SHORT and s.epoch.length % LOOK_EVERY:
        return False
    of_average, of_last = (s.metric.size(problem, *point) for point in (s.epoch.average, s.point))
    if not is_due(s, min(of_average, of_last)):
        return False
    if of_average < of_last:
        average = problem.point_at(problem.feasible(s.epoch.average.z, s.metric.steps()))
        if average is not None:
            jump(s, average, s.metric.size(problem, *average))
    return True


def jump(s: Search, point: Point, size: float) -> None:
    if size * (s.tally.jumps + 1) <= JUMP_ALLOWANCE * s.tally.first_size:
        s.point = point
        s.tally.jumps += 1
