"""Solves the field's linear model with a proximal term, by semismooth Newton. It makes no calls.

In the metric's units the move u must satisfy F + (J + μ)·u + n = 0, where n is a subgradient of the
constraints and penalties. The prox splits any v into such a pair u + n (Robinson's normal map).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import length
from ._accuracy import Scales
from ._metric import Metric
from ._problem import Point, Problem

ITERATIONS = 15  # beyond these a larger μ is the cheaper way on
ERROR_SHARE = 0.3  # of the proximal force μ·‖u‖ (Solodov and Svaiter 1999)
# A trial need only beat the worst of the last few, which lets it cross several kinks at once.
MEMORY, SHORTENING, SHORTENINGS = 5, 0.4, 12
ROUNDING = 10  # an error of this many eps of the terms is none
# A condition whose terms are all below VANISHED times the largest is measured against FLOOR times
# that. Only here are the units even enough for it. The largest term counts only up to its row's
# constant, which no runaway can inflate.
VANISHED, FLOOR = 1e-13, 1e-5


class Trial(NamedTuple):
    v: Tensor
    z: Tensor
    move: Tensor
    error: Tensor
    size: float


class Model:
    def __init__(self, problem: Problem, jacobian: Tensor, metric: Metric) -> None:
        self._problem, self.metric, self._root = problem, metric, metric.root.to(jacobian)
        self._matrix = (jacobian * self._root * self._root[:, None]).contiguous()
        self._sizes, self._steps = self._matrix.abs(), self._root.square()

    def change(self, move: Tensor) -> Tensor:
        """Of the field."""
        return (self._matrix @ (move / self._root) / self._root).to(move)

    def noise(self, z: Tensor) -> float:
        """The field's rounding error, in the metric's units."""
        return ROUNDING * self._problem.eps * length(self._sizes @ (z / self._root).abs())

    def scales(self, at: Point) -> Scales:
        z, field = at.z / self._root, at.field * self._root
        terms, constant = self._sizes @ z.abs(), (field - self._matrix @ z).abs_()
        largest = terms.minimum(constant).max()
        floor = FLOOR * largest * (terms + constant <= VANISHED * largest)
        return Scales((terms / self._root).to(at.z), (floor / self._root).to(at.z))

    def solve(self, at: Point, weight: float, guess: Tensor | None) -> tuple[Trial, bool]:
        """The best trial for μ = `weight`, from a `guess` of v, and whether it is a solution."""
        origin, field = at.z.to(self._root), at.field * self._root
        exact = ROUNDING * torch.finfo(field.dtype).eps * length(origin / self._root)

        def trial(v: Tensor) -> Trial:
            target = torch.addcmul(origin, self._root, v)
            z = self._problem.prox(target.clone(), self._steps)
            move = torch.where(z == target, v, (z - origin) / self._root)
            error = torch.addmv(field + (v - move) + weight * move, self._matrix, move)
            return Trial(v, z, move, error, length(error))

        trials = [trial(-field if guess is None else guess)]
        for _ in range(ITERATIONS):
            self._problem.heed()
            now, allowed = trials[-1], max(each.size for each in trials[-MEMORY:])
            direction = self._direction(origin.addcmul(self._root, now.v), now.error, weight)
            if not direction.isfinite().all():
                break
            for count in range(SHORTENINGS):
                if (new := trial(now.v.sub(direction, alpha=SHORTENING**count))).size < allowed:
                    break
            if new.size <= max(ERROR_SHARE * weight * length(new.move), exact):
                return new, True
            trials.append(new)
        return min(trials, key=lambda each: each.size), False

    def _direction(self, target: Tensor, error: Tensor, weight: float) -> Tensor:
        """Solves ((J + μ)·S + I − S)·d = error for the prox's slope S, apart from its zeros."""
        slope = self._problem.slope(target, self._steps)
        separable = slope.dim() == 1
        free = (slope if separable else slope.diagonal()).nonzero()[:, 0]
        system = self._matrix[free[:, None], free]
        if separable:
            slope = slope[free]
            system.mul_(slope).diagonal().add_(1 - slope + weight * slope)
        else:
            slope = slope[free[:, None], free]
            rest = torch.eye(len(free), dtype=slope.dtype, device=slope.device) - slope
            system = torch.addmm(rest.add_(slope, alpha=weight), system, slope)
        part: Tensor = torch.linalg.solve_ex(system, error[free])[0]
        move = torch.zeros_like(error).index_copy_(
            0, free, slope * part if separable else slope @ part
        )
        return torch.addmv(error, self._matrix, move, alpha=-1).index_copy_(0, free, part)
