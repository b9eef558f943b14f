"""The relative KKT error, by which `solve` decides that a point is a solution.

Optimality condition i is Fᵢ(z) + gᵢ = 0, for a subgradient g of the constraints and penalties. Its
error is divided by the size of the terms Jᵢⱼzⱼ that make it up, which makes it a componentwise
backward error (Oettli and Prager 1964). Those terms are estimated from how Fᵢ changes when every
coordinate changes by a small share of itself, so neither the units nor the start affect the error.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._tensors import vector_norm
from ...prox._structure import Equality
from .._model.problem import Probes, Problem

# The calls that `measured_scales` needs.
CALLS = 9
# A probe changes each coordinate by this share of itself, unless the dtype needs more.
PROBE_SIZE = 2.0**-10
# The terms count up to this many times what a probe of about the size of tol shows.
STEEPNESS = 4.0
# An entry of a simplex with less than this share of the mean weight is not in the support.
NEGLIGIBLE = 1e-3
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
    least_error: float = 0.0  # Below this, F is too coarsely rounded to show an error.

    def kkt_error(self, problem: Problem, z: Tensor, field: Tensor) -> float:
        """Return the largest relative error among the optimality conditions at z, at most 1."""
        finfo, size = torch.finfo(z.dtype), z.abs()
        block_size = problem.block_mean(size)
        weights = torch.where(block_size > 0, size / block_size, 1.0)
        terms, field, in_equality = self.terms + self.floor, field.clone(), size < 0
        for place, equality in problem.equalities:
            weights[place], field[place] = _reduced(equality, z[place], field[place])
            terms[place], in_equality[place] = self.terms[place], True
        scale = torch.maximum(terms, field.abs())
        shared = problem.block_mean(torch.where(weights > 0, weights * scale, 0.0))
        # This is the step over which a block's terms would move it by its own size.
        typical_size = problem.block_mean(weights * size)
        shared = torch.where(in_equality, shared.maximum(typical_size * finfo.tiny**0.25), shared)
        steps = (typical_size / shared).nan_to_num_(0.0, 0.0)
        steps = torch.where(steps > 0, steps, finfo.tiny**0.25 / shared)
        steps = steps.clamp_(finfo.tiny, finfo.max**0.5)
        force = field.clone()
        for place, equality in problem.equalities:
            if not equality.has_penalty:  # Each entry then counts relative to its own terms.
                force[place] *= (shared / shared.maximum(terms))[place]
        target = torch.addcmul(z, steps, force, value=-1).clamp_(-finfo.max / 4, finfo.max / 4)
        result = problem.prox(target.clone(), steps)
        held, move = (result != target) | in_equality, (z - result).abs_()
        errors = torch.where(held, move / steps / scale.maximum(shared), field.abs() / scale)
        # A small coordinate of a large block must also be in place on its own scale.
        shift = (move - ROUNDING_PROBE_EPS * problem.eps * block_size).clamp_min_(0) / size
        own = torch.minimum(field.abs() / scale, default_tol(problem.eps) ** 0.5 * shift)
        errors = errors.nan_to_num_(0.0).maximum(
            torch.where(held & (size > 0), own.nan_to_num_(0.0), 0.0)
        )
        # A tiny weight on a very costly move is an error too, by what it adds to the duality gap.
        is_costly = in_equality & (field.abs() > terms * default_tol(problem.eps) ** 0.5)
        cost = (move.minimum(size) * field.abs() / (typical_size * shared)).nan_to_num_(0.0)
        errors = errors.maximum(torch.where(is_costly & (weights == 0), cost, 0.0))
        return min(max(float(errors.max()), self.least_error), 1.0) if len(errors) else 0.0


def _reduced(equality: Equality, z: Tensor, field: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weight of each entry in its block, and F without its part along the normal.

    Both come from the entries that are clearly away from their bounds. So neither a move that is
    not played nor a constant that is added to all payoffs has any effect.
    """
    dims, normal, low, high, _ = equality
    z, field = z.view(normal.shape), field.view(normal.shape)
    room = z.abs().minimum((z - low).abs()).minimum((high - z).abs())
    room = room * (room >= NEGLIGIBLE * z.abs().mean(dims, True))
    # At a vertex of a capped simplex, the entry that is nearest to leaving its bound stands in.
    margin = torch.where(z >= high, field / normal.abs(), -torch.inf)
    room = torch.where(room.sum(dims, True) > 0, room, margin == margin.amax(dims, True))
    weights = room / room.mean(dims, True)
    for _ in range(2):  # The second pass removes the rounding error of a large offset.
        along = torch.where(weights > 0, weights * normal * field, 0.0).sum(dims, True)
        field = field - normal * (along / (weights * normal.square()).sum(dims, True)).nan_to_num(
            0.0, 0.0, 0.0
        )
    return weights.flatten(), field.flatten()


class _Differences:
    def __init__(self, problem: Problem, z: Tensor, field: Tensor) -> None:
        self._problem, self._z, self._field, self._probes = problem, z, field, Probes(z)

    def along(self, shares: Tensor) -> Tensor | None:
        """Return the change of F when each coordinate moves by its share, as far as it may."""
        problem, z = self._problem, self._z
        moved = problem.feasible(z + problem.along_equalities(z, shares))
        field = problem.evaluate(moved)
        return None if field is None else field - self._field

    def largest(self, size: float, count: int) -> Tensor:
        """Return the largest change of each entry of F over `count` random relative moves."""
        result = torch.zeros_like(self._z)
        for _ in range(count):
            change = self.along(self._probes.draw() * size)
            result = result if change is None else result.maximum(change.abs_())
        return result


def _probe_size(problem: Problem) -> float:
    return max(PROBE_SIZE, ROUNDING_PROBE_EPS * problem.eps)


def estimated_scales(problem: Problem, z: Tensor, field: Tensor, calls: int) -> ErrorScales:
    """Estimate the scales with a few calls, to tell whether `measured_scales` is worth its cost."""
    size = _probe_size(problem)
    return ErrorScales(_Differences(problem, z, field).largest(size, calls) / size)


def measured_scales(
    problem: Problem, z: Tensor, field: Tensor, floor: Tensor | float, wanted_tol: float
) -> ErrorScales:
    """Measure the scales with all safeguards, and test whether F is random."""
    differences, eps, tol = _Differences(problem, z, field), problem.eps, default_tol(problem.eps)
    size = _probe_size(problem)
    terms = differences.largest(size, 3) / size
    rounding = differences.largest(ROUNDING_PROBE_EPS * eps, 2)
    # Where F is steep, a probe of the usual size shows far more than the slope at z.
    short = min(2 * max(tol, wanted_tol), size)
    slopes = differences.largest(short, 1) / short, rounding / (ROUNDING_PROBE_EPS * eps)
    terms = terms.minimum(STEEPNESS * torch.maximum(*slopes))
    # Large terms that cancel must not hide the constant one, as at an infeasible point far out.
    if (change := differences.along(torch.full_like(z, -1 / 4))) is not None:
        constant = (field + 4 * change).abs_()
        is_real = constant > CONSTANT_EPS * eps * terms
        for place, _ in problem.equalities:
            is_real[place] = False
        terms = torch.where(is_real, terms.minimum(constant / tol**0.5), terms)
    again = problem.evaluate(z)
    if again is not None and problem.has_masked_moves:  # Their caps may have changed since.
        again = torch.where(z == 0, field, again)
    noise = float("inf") if again is None else vector_norm(again - field)
    if noise > NOISE_EPS * eps * max(vector_norm(terms), vector_norm(field)):
        return ErrorScales(torch.zeros_like(z), noisy=True)
    least_error = _error_hidden_by_offsets(problem, differences, z, field)
    return ErrorScales(terms + rounding * (2 / tol), floor, least_error=least_error)


def _error_hidden_by_offsets(
    problem: Problem, differences: _Differences, z: Tensor, field: Tensor
) -> float:
    """Return the relative error that the rounding of a large common offset in F could hide.

    It is scaled so that it passes the default tol if it is below the root of that.
    """
    if not problem.equalities:
        return 0.0
    terms, offset, spread = 4 * differences.largest(1 / 4, 1), 0.0, 0.0
    for place, equality in problem.equalities:
        weights, reduced = _reduced(equality, z[place], field[place])
        offset = max(offset, float(((field[place] - reduced).abs() * (weights > 0)).max()))
        spread = max(spread, float(terms[place].max()), float(reduced.abs().max()))
    return default_tol(problem.eps) ** 0.5 * problem.eps * offset / spread if spread else 0.0
