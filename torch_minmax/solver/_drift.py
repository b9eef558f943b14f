"""Skips a stretch on which the iterates move at a constant speed, as a linear program's do."""

from torch import Tensor

from .._tensors import length
from ._problem import Problem
from ._restarts import jump
from ._state import SearchState

SHORTEST_EPOCH = 8
ALIKE = 0.2  # residuals within this share of each other are taken for one
GROWTH, MOST_TRIALS, BISECTIONS = 4.0, 16, 3


def skip(s: SearchState, problem: Problem) -> bool:
    """If the epoch's residual never changed, go on along its path to just before it does."""
    here = s.residual(problem, s.z, s.z_field)
    size = length(here)
    if not length(here - s.residual(problem, s.start, s.start_field)) < ALIKE * size:
        return False

    def at(distance: float) -> tuple[Tensor, Tensor, float] | None:
        z = problem.feasible(s.start.lerp(s.z, 1 + distance), s.steps())
        if (field := problem.evaluate(z)) is None:
            return None
        there = s.residual(problem, z, field)
        return (z, field, length(there)) if length(there - here) < ALIKE * size else None

    reached, low, high = None, 0.0, 1.0
    for _ in range(MOST_TRIALS):
        if (point := at(high)) is None:
            break
        reached, low, high = point, high, GROWTH * high
    else:
        return False  # it may never end, and far out the rest would be lost in rounding
    if reached is None:
        return False
    for _ in range(BISECTIONS + int(low).bit_length() // 2):
        if (point := at(middle := (low + high) / 2)) is None:
            high = middle
        else:
            reached, low = point, middle
    jump(s, *reached)
    return True
