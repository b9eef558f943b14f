"""How right a point is: the largest relative error among its optimality conditions.

Condition i is Fᵢ(z) + gᵢ = 0, for a subgradient g of the constraints and penalties. It is measured
against the terms that make it up, Jᵢⱼzⱼ over j, whose size shows in how Fᵢ changes when every
coordinate changes by a small share of itself. So neither units nor the start have a say.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import length
from ._problem import Probes, Problem

CALLS = 8  # that `certified` needs
SHARE = 2.0**-10  # of a probe, unless the dtype needs more
# In eps: a move that only stirs up rounding error; a constant term that is more than that error;
# and a difference between two calls that is.
STIR, CONSTANT, NOISE = 8, 100, 1e3


def default_tol(eps: float) -> float:
    """1e-8 in float64, 1e-5 in float32, and in narrower types as far above their eps."""
    return 1e-8 if eps < 1e-15 else float(f"{eps**0.72:.0e}")


@dataclass
class Scales:
    """What each condition is measured against, near one point."""

    terms: Tensor
    floor: Tensor | float = 0.0  # for a condition whose terms all vanish
    noisy: bool = False

    def error(self, problem: Problem, z: Tensor, field: Tensor) -> float:
        finfo, size = torch.finfo(z.dtype), z.abs()
        scale = torch.maximum(self.terms + self.floor, field.abs())
        # The step over which a block's terms would move it by its own size.
        pooled_size = problem.pooled(size)
        weights = torch.where(pooled_size > 0, size / pooled_size, 1.0)
        shared = problem.pooled(weights * scale)
        steps = (problem.pooled(weights * size) / shared).nan_to_num_(0.0, 0.0)
        steps = torch.where(steps > 0, steps, finfo.tiny**0.25 / shared).clamp_(
            finfo.tiny, finfo.max**0.5
        )
        target = torch.addcmul(z, steps, field, value=-1)
        result = problem.prox(target.clone(), steps)
        held, move = result != target, (z - result).abs_()
        errors = torch.where(held, move / steps / scale.maximum(shared), field.abs() / scale)
        # A small coordinate of a large block must also be in place on its own scale.
        shift = (move - STIR * problem.eps * pooled_size).clamp_min_(0) / size
        own = torch.minimum(field.abs() / scale, default_tol(problem.eps) ** 0.5 * shift)
        errors = errors.nan_to_num_(0.0).maximum(
            torch.where(held & (size > 0), own.nan_to_num_(0.0), 0.0)
        )
        return min(float(errors.max()), 1.0) if len(errors) else 0.0


class _Differences:
    def __init__(self, problem: Problem, z: Tensor, field: Tensor) -> None:
        self._problem, self._z, self._field, self._probes = problem, z, field, Probes(z)

    def along(self, move: Tensor) -> Tensor | None:
        """The change of F, for as much of the move as the constraints allow."""
        reach = move.abs()
        allowed = (self._problem.feasible(self._z + move) - self._z).clamp_(-reach, reach)
        field = self._problem.evaluate(self._z + allowed)
        return None if field is None else field - self._field

    def largest(self, share: float, count: int) -> Tensor:
        result = torch.zeros_like(self._z)
        for _ in range(count):
            change = self.along(self._z * self._probes.draw() * share)
            result = result if change is None else result.maximum(change.abs_())
        return result


def _share(problem: Problem) -> float:
    return max(SHARE, STIR * problem.eps)


def estimated(problem: Problem, z: Tensor, field: Tensor, calls: int) -> Scales:
    """A cheap guide to when `certified` is worth its calls."""
    return Scales(_Differences(problem, z, field).largest(_share(problem), calls) / _share(problem))


def certified(problem: Problem, z: Tensor, field: Tensor, floor: Tensor | float) -> Scales:
    differences, eps, tol = _Differences(problem, z, field), problem.eps, default_tol(problem.eps)
    terms = differences.largest(_share(problem), 4) / _share(problem)
    rounding = differences.largest(STIR * eps, 2)
    # Large terms that cancel must not hide the constant one, as at an infeasible point far out.
    if (change := differences.along(z / -4)) is not None:
        constant = (field + 4 * change).abs_()
        terms = torch.where(
            constant > CONSTANT * eps * terms, terms.minimum(constant / tol**0.5), terms
        )
    again = problem.evaluate(z)
    noise = float("inf") if again is None else length(again - field)
    if noise > NOISE * eps * max(length(terms), length(field)):
        return Scales(torch.zeros_like(z), noisy=True)
    return Scales(terms + rounding * (2 / tol), floor)
