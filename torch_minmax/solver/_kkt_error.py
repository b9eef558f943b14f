"""The relative KKT error, by which `solve` decides that a point is a solution.

Optimality condition i is Fᵢ(z) + gᵢ = 0, for a subgradient g of the constraints and penalties. Its
error is divided by the size of the terms Jᵢⱼzⱼ that make it up, which makes it a componentwise
backward error (Oettli and Prager 1964). Those terms are estimated from how Fᵢ changes when every
coordinate changes by a small share of itself, so neither the units nor the start affect the error.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import vector_norm
from ._problem import Probes, Problem

# The calls that `measured_scales` needs.
CALLS = 8
# A probe changes each coordinate by this share of itself, unless the dtype needs more.
PROBE_SIZE = 2.0**-10
# A move of this many eps changes only the rounding error of F.
ROUNDING_PROBE_EPS = 8
# A constant term of fewer than this many eps of the other terms is rounding error.
CONSTANT_EPS = 100
# Two calls at one point that differ by more than this many eps show that F is random.
NOISE_EPS = 1e3


def default_tol(eps: float) -> float:
    """Return 1e-8 for float64, 1e-5 for float32, and for narrower types the same power of eps."""
    return 1e-8 if eps < 1e-15 else float(f"{eps**0.72:.0e}")


@dataclass
class ErrorScales:
    """The number that each condition's error is divided by, near one point."""

    terms: Tensor
    floor: Tensor | float = 0.0  # for a condition whose terms all vanish
    noisy: bool = False

    def kkt_error(self, problem: Problem, z: Tensor, field: Tensor) -> float:
        """Return the largest relative error among the optimality conditions at z, at most 1."""
        finfo, size = torch.finfo(z.dtype), z.abs()
        scale = torch.maximum(self.terms + self.floor, field.abs())
        # The step over which a block's terms would move it by its own size.
        block_size = problem.block_mean(size)
        weights = torch.where(block_size > 0, size / block_size, 1.0)
        shared = problem.block_mean(weights * scale)
        steps = (problem.block_mean(weights * size) / shared).nan_to_num_(0.0, 0.0)
        steps = torch.where(steps > 0, steps, finfo.tiny**0.25 / shared).clamp_(
            finfo.tiny, finfo.max**0.5
        )
        target = torch.addcmul(z, steps, field, value=-1)
        result = problem.prox(target.clone(), steps)
        held, move = result != target, (z - result).abs_()
        errors = torch.where(held, move / steps / scale.maximum(shared), field.abs() / scale)
        # A small coordinate of a large block must also be in place on its own scale.
        shift = (move - ROUNDING_PROBE_EPS * problem.eps * block_size).clamp_min_(0) / size
        own = torch.minimum(field.abs() / scale, default_tol(problem.eps) ** 0.5 * shift)
        errors = errors.nan_to_num_(0.0).maximum(
            torch.where(held & (size > 0), own.nan_to_num_(0.0), 0.0)
        )
        return min(float(errors.max()), 1.0) if len(errors) else 0.0


class _Differences:
    def __init__(self, problem: Problem, z: Tensor, field: Tensor) -> None:
        self._problem, self._z, self._field, self._probes = problem, z, field, Probes(z)

    def along(self, move: Tensor) -> Tensor | None:
        """Return the change of F over as much of the move as the constraints allow."""
        bound = move.abs()
        allowed = (self._problem.feasible(self._z + move) - self._z).clamp_(-bound, bound)
        field = self._problem.evaluate(self._z + allowed)
        return None if field is None else field - self._field

    def largest(self, share: float, count: int) -> Tensor:
        """Return the largest change of each entry of F over `count` random relative moves."""
        result = torch.zeros_like(self._z)
        for _ in range(count):
            change = self.along(self._z * self._probes.draw() * share)
            result = result if change is None else result.maximum(change.abs_())
        return result


def _share(problem: Problem) -> float:
    return max(PROBE_SIZE, ROUNDING_PROBE_EPS * problem.eps)


def estimated_scales(problem: Problem, z: Tensor, field: Tensor, calls: int) -> ErrorScales:
    """Estimate the scales with a few calls, to tell whether `measured_scales` is worth its cost."""
    return ErrorScales(
        _Differences(problem, z, field).largest(_share(problem), calls) / _share(problem)
    )


def measured_scales(
    problem: Problem, z: Tensor, field: Tensor, floor: Tensor | float
) -> ErrorScales:
    """Measure the scales with all safeguards, and test whether F is random."""
    differences, eps, tol = _Differences(problem, z, field), problem.eps, default_tol(problem.eps)
    terms = differences.largest(_share(problem), 4) / _share(problem)
    rounding = differences.largest(ROUNDING_PROBE_EPS * eps, 2)
    # Large terms that cancel must not hide the constant one, as at an infeasible point far out.
    if (change := differences.along(z / -4)) is not None:
        constant = (field + 4 * change).abs_()
        terms = torch.where(
            constant > CONSTANT_EPS * eps * terms, terms.minimum(constant / tol**0.5), terms
        )
    again = problem.evaluate(z)
    noise = float("inf") if again is None else vector_norm(again - field)
    if noise > NOISE_EPS * eps * max(vector_norm(terms), vector_norm(field)):
        return ErrorScales(torch.zeros_like(z), noisy=True)
    return ErrorScales(terms + rounding * (2 / tol), floor)
