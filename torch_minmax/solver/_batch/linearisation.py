"""The linear model of each problem at a point, in scaled coordinates."""

import torch
from torch import Tensor

from .problem import BatchProblem, times
from .scaling import equilibrated_scale, natural_scale, remembered_sizes

# An error of this many eps of the terms of F is rounding error.
ROUNDING_EPS = 8.0


class Linearisation:
    """The equilibrated Jacobians at a point.

    In scaled coordinates a move is u/scale and the field is F·scale. Moves, fields and residuals
    below are in those coordinates, and points are not.
    """

    def __init__(
        self, problem: BatchProblem, jacobian: Tensor, z: Tensor, field: Tensor, peak: Tensor
    ) -> None:
        """`field` is not scaled yet, and `peak` is the largest |z| so far. It reuses `jacobian`."""
        self.problem, couplings = problem, jacobian.nan_to_num_(0.0, 0.0, 0.0).abs()
        field = field.nan_to_num(0.0, 0.0, 0.0)
        sizes = remembered_sizes(couplings, z.abs(), peak, field)
        natural = natural_scale(couplings, sizes, field)
        self.scale = scale = equilibrated_scale(problem, couplings, sizes, field, natural)
        self.steps = scale.square()
        self.matrix = jacobian.mul_(scale[:, :, None]).mul_(scale[:, None])
        self.couplings = torch.abs(self.matrix, out=couplings)

    def rescaled(self, z: Tensor, field: Tensor, peak: Tensor) -> "Linearisation":
        """Return the same Jacobians, with scales that suit another point."""
        jacobian = self.matrix / self.scale[:, :, None] / self.scale[:, None]
        return Linearisation(self.problem, jacobian, z, field, peak)

    def residual(self, z: Tensor, field: Tensor, step: Tensor | float = 1.0) -> Tensor:
        target = z - step * self.scale * field
        return (z - self.problem.prox(target, step * self.steps)) / self.scale

    def rounding(self, z: Tensor, field: Tensor) -> Tensor:
        terms = times(self.couplings, (z / self.scale).abs()) + field.abs()
        return ROUNDING_EPS * self.problem.eps * terms
