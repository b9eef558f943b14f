"""What the path of the iterates tells the judge: that there is no solution, or where one may be."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._tensors import length
from ._problem import Problem
from ._search import advance
from ._state import SearchState
from ._steps import NoStepFound

EXCLUDED_STEPS = 1e11  # ten times as far out, rounding error is a thousandth of the residual


def runs_away(problem: Problem, s: SearchState, drift: Tensor, calls: int) -> bool:
    """Farkas's certificate, for any monotone problem. It needs float64.

    If r is in F(w) + ∂g(w), every solution z* has ⟨r, z* − w⟩ ≤ 0. A second search starts far along
    the drift, where it sheds all but the part of the residual that no point can avoid. If that
    still points outward, no solution is within EXCLUDED_STEPS of the present steps.
    """
    radius = EXCLUDED_STEPS * s.step * s.size(problem, s.z, s.z_field)
    if problem.eps > 1e-15 or not drift.any():
        return False
    far = problem.feasible(s.z + drift * (10 * radius / length(drift / s.root)), s.steps())
    failures, end = problem.failures, problem.evaluations + calls
    try:
        if (field := problem.evaluate(far)) is None:
            return False
        scout = replace(SearchState.begin(far, field, 0), root=s.root, step=s.step)
        while (
            problem.evaluations < end and float(((scout.z - s.z) / s.root) @ (drift / s.root)) > 0
        ):
            for _ in range(8):
                advance(scout, problem, keep_metric=True)
            w = scout.moved(problem, scout.z, scout.z_field)
            if (field := problem.evaluate(w)) is None:
                return False
            r = scout.residual(problem, scout.z, scout.z_field) + (field - scout.z_field) * s.root
            if float(r @ ((s.z - w) / s.root)) > radius * length(r) > 0:
                return True
    except NoStepFound:
        pass
    finally:
        problem.failures = failures  # the search itself did not go there
    return False


class VanishingCoordinates:
    """A coordinate that tends to zero is never right relative to itself, so it is tried at zero.

    This only proposes a point, which is then measured like any other.
    """

    def __init__(self, start: Tensor) -> None:
        self._peak, self._milestones, self._guesses = start.abs(), [(1.0, start)], 0

    def see(self, z: Tensor) -> None:
        self._peak = torch.maximum(self._peak, z.abs())

    def guess(self, z: Tensor, fall: float) -> Tensor | None:
        """`z` without the entries that are within its likely error, which is judged in two ways."""
        if fall < self._milestones[-1][0] / 30:
            self._milestones = [self._milestones[-1], (fall, z)]
        self._guesses += 1
        if self._guesses % 3:
            then, earlier = self._milestones[0]
            doubt = (z - earlier).abs_() * min(3, 30 * math.sqrt(fall / (then or 1)))
        else:
            doubt = self._peak * min(1e-3, 30 * fall**0.75)
        vanishing = z.abs() <= doubt
        return z.masked_fill(vanishing, 0) if z[vanishing].any() else None
