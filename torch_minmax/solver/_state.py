"""All that the search remembers, and the metric in which it works."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import length
from ._problem import Problem


@dataclass
class SearchState:
    """Tensors and numbers only, so that it can be saved. F(name) is in name_field."""

    z: Tensor
    z_field: Tensor
    # The epoch's second sequence: the average of its midpoints, or its Halpern iterate. The field
    # is the same mixture of fields, which is exact if F is affine.
    average: Tensor
    average_field: Tensor
    start: Tensor  # of the epoch
    start_field: Tensor
    best: Tensor  # of the burst
    best_field: Tensor
    probe: Tensor  # the burst's latest point, and its residual
    probe_residual: Tensor
    moves: Tensor
    changes: Tensor
    root: Tensor  # coordinate i steps by step·root[i]²
    step: float
    first_residual: float = 0.0
    start_residual: float = 0.0
    last_residual: float = math.inf
    best_residual: float = 0.0
    milestone: float = 0.0  # the residual at which the burst last made real progress
    mass: float = 0.0
    iterations: int = 0
    epochs: int = 0
    epoch_length: int = 0
    jumps: int = 0
    bursting: bool = False
    burst_length: int = 0
    burst_idle: int = 0
    secant_count: int = 0
    wasted: int = 0
    calls: int = 0
    reviewed_at: int = 0  # the calls at the last look at the problem's scales and structure
    reviewed_size: float = 0.0
    bilinear: bool = False

    @classmethod
    def begin(cls, z: Tensor, field: Tensor, history: int) -> "SearchState":
        step = 0.1 * max(length(z), 1.0) / (length(field) or 1.0)
        step = min(step, torch.finfo(z.dtype).max ** 0.5)
        moves, changes = z.new_zeros(history, len(z)), z.new_zeros(history, len(z))
        pairs = [tensor.clone() for tensor in (z, field) * 5]
        return cls(*pairs, moves, changes, torch.ones_like(z), step)  # type: ignore[call-arg, arg-type]

    def point(self) -> tuple[Tensor, Tensor]:
        """The point to show the user, and its field."""
        return (self.best, self.best_field) if self.bursting else (self.z, self.z_field)

    # In the metric's own coordinates a point is z / root, and the field is F·root.

    def steps(self) -> Tensor:
        return self.root.square().mul_(self.step)

    def moved(self, problem: Problem, z: Tensor, field: Tensor) -> Tensor:
        steps = self.steps()
        return problem.prox(torch.addcmul(z, steps, field, value=-1), steps)

    def residual(self, problem: Problem, z: Tensor, field: Tensor) -> Tensor:
        """(z − prox(z − step·F)) / step, in those coordinates."""
        steps = self.steps()
        target = torch.addcmul(z, steps, field, value=-1)
        result = problem.prox(target.clone(), steps)
        # Where the prox does nothing, z − result would lose a small move in a large z.
        return torch.where(result == target, field, (z - result).div_(steps)).mul_(self.root)

    def size(self, problem: Problem, z: Tensor, field: Tensor) -> float:
        return length(self.residual(problem, z, field))
