"""A diagonal preconditioner, which gives each coordinate a step size of its own."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._tensors import vector_norm
from .problem import Point, Problem

# A cosine between Δz and ΔF below this is taken to show that F is not monotone.
NON_MONOTONE_COSINE = -0.05


@dataclass
class DiagonalPreconditioner:
    """Coordinate i has the step size step·scale[i]².

    This is a diagonal metric, and variables of this type are called `metric`. In preconditioned
    coordinates a point is z/scale, and the field is F·scale.
    """

    scale: Tensor
    step: float

    def steps(self) -> Tensor:
        return self.scale.square().mul_(self.step)

    def moved(self, problem: Problem, z: Tensor, field: Tensor) -> Tensor:
        """Return the forward-backward step prox(z − steps·field)."""
        steps = self.steps()
        return problem.prox(torch.addcmul(z, steps, field, value=-1), steps)

    def residual(self, problem: Problem, z: Tensor, field: Tensor) -> Tensor:
        """Return the natural residual (z − prox(z − steps·F)) / steps, in scaled coordinates."""
        steps = self.steps()
        target = torch.addcmul(z, steps, field, value=-1)
        result = problem.prox(target.clone(), steps)
        # Where the prox does nothing, z − result would lose a small move in a large z.
        return torch.where(result == target, field, (z - result).div_(steps)).mul_(self.scale)

    def residual_norm(self, problem: Problem, z: Tensor, field: Tensor) -> float:
        return vector_norm(self.residual(problem, z, field))

    def violates_monotonicity(self, one: Point, other: Point) -> bool:
        """Return True if ⟨F(a) − F(b), a − b⟩ is clearly negative for these two points."""
        move, change = (one.z - other.z) / self.scale, (one.field - other.field) * self.scale
        return float(move @ change) < NON_MONOTONE_COSINE * vector_norm(move) * vector_norm(change)
