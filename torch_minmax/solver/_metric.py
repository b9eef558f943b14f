"""A step for each coordinate, and the residual that it gives."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import length
from ._problem import Point, Problem

# The cosine between a move and the field's change below which the field counts as repelling.
REPELLING = -0.05


@dataclass
class Metric:
    """Coordinate i steps by step·root[i]². In its units a point is z/root, and a field F·root."""

    root: Tensor
    step: float

    def steps(self) -> Tensor:
        return self.root.square().mul_(self.step)

    def moved(self, problem: Problem, z: Tensor, field: Tensor) -> Tensor:
        steps = self.steps()
        return problem.prox(torch.addcmul(z, steps, field, value=-1), steps)

    def residual(self, problem: Problem, z: Tensor, field: Tensor) -> Tensor:
        """(z − prox(z − step·F)) / step, in those units."""
        steps = self.steps()
        target = torch.addcmul(z, steps, field, value=-1)
        result = problem.prox(target.clone(), steps)
        # Where the prox does nothing, z − result would lose a small move in a large z.
        return torch.where(result == target, field, (z - result).div_(steps)).mul_(self.root)

    def size(self, problem: Problem, z: Tensor, field: Tensor) -> float:
        return length(self.residual(problem, z, field))

    def repels(self, one: Point, other: Point) -> bool:
        """Whether these two points show that the field is not monotone."""
        move, change = (one.z - other.z) / self.root, (one.field - other.field) * self.root
        return float(move @ change) < REPELLING * length(move) * length(change)
