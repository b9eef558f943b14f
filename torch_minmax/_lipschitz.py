"""Power iteration on differences of the gradient, for `stepsizes.estimate_lipschitz`."""

import math

import torch
from torch import Tensor

from ._closure_field import ClosureField
from ._tensors import vector_norm

# The radius of the differences is fitted before these iterations. The second fit is along a
# direction that has turned towards the steepest one, where the field bends soonest.
FITTED_AT = (0, 3)
# A fit changes the radius by this factor at a time, and at most this many times each way.
RADIUS_FACTOR = 8.0
MOST_CHANGES = 12
# The field counts as linear if two neighbouring radii give slopes that differ by this share.
AGREEMENT = 0.02


def power_iteration(problem: ClosureField, z: Tensor, iterations: int) -> float:
    """Return the largest slope of the field that is found around z. This moves the parameters."""
    differences = _Differences(problem, z)
    random = torch.Generator().manual_seed(0)
    direction = torch.randn(len(z), generator=random, dtype=torch.float32, device="cpu").to(z)
    radius, estimate = problem.eps ** (1 / 3) * max(vector_norm(z), 1.0), 0.0
    for iteration in range(iterations):
        if iteration in FITTED_AT:
            radius, direction = differences.at_fitted_radius(direction, radius)
            estimate = 0.0  # The earlier slopes were taken at a radius that fits less well.
        else:
            direction = differences.slope(direction, radius)
        if not vector_norm(direction):
            break
        estimate = max(estimate, vector_norm(direction))
    return estimate


class _Differences:
    def __init__(self, problem: ClosureField, z: Tensor) -> None:
        self._problem, self._z = problem, z
        self._field = self._evaluate(z)

    def _evaluate(self, z: Tensor) -> Tensor:
        if (field := self._problem.evaluate(z)) is None:
            raise FloatingPointError("the closure is not finite near params; move them inside")
        return field

    def slope(self, direction: Tensor, radius: float) -> Tensor:
        """Return (F(z + v) − F(z)) / ‖v‖, for a move v that is rounded as the parameters are."""
        change = self._evaluate(self._z + direction / vector_norm(direction) * radius) - self._field
        length = vector_norm(self._problem.read() - self._z)
        return change / length if length else torch.zeros_like(change)

    def at_fitted_radius(self, direction: Tensor, radius: float) -> tuple[float, Tensor]:
        """Return a radius at which a difference shows the field's derivative, and the slope there.

        Over too long a move the field bends, as when a sigmoid saturates. Over too short a move
        its change is lost in rounding error. Between the two, the slope is the same at each radius.
        """
        slope = self.slope(direction, radius)
        least_change = self._problem.eps ** (1 / 2) * vector_norm(self._field)
        for _ in range(MOST_CHANGES):
            if vector_norm(slope) * radius >= least_change:
                break
            try:
                slope = self.slope(direction, radius * RADIUS_FACTOR)
            except FloatingPointError:  # The longer move leaves the objective's domain.
                break
            radius *= RADIUS_FACTOR

        best, least_difference = (radius, slope), math.inf
        for _ in range(MOST_CHANGES):
            shorter = self.slope(direction, radius / RADIUS_FACTOR)
            if not vector_norm(shorter):  # The move or its effect has been rounded away.
                break
            difference = vector_norm(shorter - slope) / max(map(vector_norm, (slope, shorter)))
            if difference < least_difference:
                best, least_difference = (radius, slope), difference
            if difference <= AGREEMENT:
                break
            radius, slope = radius / RADIUS_FACTOR, shorter
        return best
