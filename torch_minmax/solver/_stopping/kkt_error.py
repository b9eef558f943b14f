"""The relative KKT error, by which `solve` decides that a point is a solution.

Optimality condition i is Fᵢ(z) + gᵢ = 0, for a subgradient g of the constraints and penalties. Its
error is divided by the size of the terms Jᵢⱼzⱼ that make it up, which makes it a componentwise
backward error (Oettli and Prager 1964). Those terms are estimated from how Fᵢ changes when every
coordinate changes by a small share of itself, so neither the units nor the start affect the error.

This file measures those terms. `error_terms.py` has the formulas that use them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._tensors import vector_norm
from .._model.problem import Probes, Problem, default_tol
from .error_terms import (
    ROUNDING_PROBE_EPS,
    ProxStep,
    along_face,
    costly_weight,
    imbalance,
    misplacement,
    move_of_long_steps,
    stationarity,
)

# The calls that `measured_scales` needs beside its usual and its short probes.
OTHER_CALLS = 5
# A probe changes each coordinate by this share of itself, unless the dtype needs more.
PROBE_SIZE = 2.0**-10
# The terms count up to this many times what a probe of about the size of tol shows.
STEEPNESS = 4.0
# A constant term of fewer than this many eps of the other terms is rounding error. The margin is
# wide because, among many conditions, the probes show only a small part of some one's terms.
CONSTANT_EPS = 1000
# F may jump if the usual probe changes it by less than this many times what rounding z does.
JUMP_RATIO = 10.0
# Two calls at one point that differ by more than this many eps show that F is random.
NOISE_EPS = 1e3


class ProbeCounts(NamedTuple):
    """The random probes of an estimate, and the usual and the short ones of a measurement."""

    estimate: int
    usual: int
    short: int


def probe_counts(problem: Problem) -> ProbeCounts:
    """Among very many conditions, the terms of some one would cancel by chance in a few probes."""
    return ProbeCounts(8, 8, 4) if problem.is_large else ProbeCounts(2, 3, 1)


def calls_to_measure(problem: Problem) -> int:
    counts = probe_counts(problem)
    return counts.usual + counts.short + OTHER_CALLS


@dataclass
class ErrorScales:
    """The number that each condition's error is divided by, near one point."""

    terms: Tensor
    floor: Tensor | float = 0.0  # for a condition whose terms all vanish
    noisy: bool = False
    least_error: float = 0.0  # Below this, F is too coarsely rounded to show an error.
    constant_and_noise: tuple[Tensor, Tensor] | None = None  # of F, if they were measured

    def kkt_error(self, problem: Problem, z: Tensor, field: Tensor) -> float:
        """Return the largest relative error among the optimality conditions at z, at most 1."""
        if not len(z):
            return 0.0
        step = ProxStep(problem, z, field, self.terms, self.floor)
        errors = stationarity(step).maximum(misplacement(step)).maximum(costly_weight(step))
        error = max(float(errors.max()), self.least_error)
        if error < 1 and problem.under_users_prox is not None:
            error = max(error, float(move_of_long_steps(step, problem, z, field).max()))
        if error < 1 and self.constant_and_noise is not None:
            error = max(error, imbalance(step, problem.sizes, z, *self.constant_and_noise))
        return min(error, 1.0)

    def mean_error(self, problem: Problem, z: Tensor, field: Tensor) -> float:
        """Return the quartic mean of the conditions' relative errors. No verdict rests on it."""
        errors = stationarity(ProxStep(problem, z, field, self.terms, self.floor))
        return float(errors.clamp_max_(1).pow_(4).mean() ** 0.25)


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
    size, counts = _probe_size(problem), probe_counts(problem)
    terms = differences.largest(size, counts.usual) / size
    rounding = differences.largest(ROUNDING_PROBE_EPS * eps, 2)
    short = min(2 * max(tol, wanted_tol), size)
    slopes = differences.largest(short, counts.short) / short
    slopes = slopes.maximum(rounding / (ROUNDING_PROBE_EPS * eps))
    rounding = _without_jumps(problem, differences, field, rounding, size * terms)
    # Where F is steep, a probe of the usual size shows far more than the slope at z.
    terms, most_terms = terms.minimum(STEEPNESS * slopes), terms.maximum(slopes)
    noise_of_field, constant = rounding + ROUNDING_PROBE_EPS * eps * terms, torch.zeros_like(z)
    # Large terms that cancel must not hide the constant one, as at an infeasible point far out.
    if (change := differences.along(torch.full_like(z, -1 / 4))) is not None:
        constant = field + 4 * change
        is_real = constant.abs() > CONSTANT_EPS * eps * most_terms
        for place, _ in problem.equalities:
            is_real[place] = False
        terms = torch.where(is_real, terms.minimum(constant.abs() / tol**0.5), terms)
        constant = constant * is_real
    again = problem.evaluate(z)
    if again is not None and problem.has_masked_moves:  # Their caps may have changed since.
        again = torch.where(z == 0, field, again)
    noise = float("inf") if again is None else vector_norm(again - field)
    if noise > NOISE_EPS * eps * max(vector_norm(terms), vector_norm(field)):
        return ErrorScales(torch.zeros_like(z), noisy=True)
    least_error = _error_hidden_by_offsets(problem, differences, z, field)
    return ErrorScales(
        terms + rounding * (2 / tol),
        floor,
        least_error=least_error,
        constant_and_noise=(constant, noise_of_field),
    )


def _without_jumps(
    problem: Problem, differences: _Differences, field: Tensor, rounding: Tensor, usual: Tensor
) -> Tensor:
    """Return the part of `rounding` that can be rounding error, which may cost one more call.

    At a kink of the objective, a move of a few eps changes F as much as the `usual` probe does.
    Rounding error can do that too, but is small beside what a long move does, or beside F itself.
    """
    of_field = 4 * ROUNDING_PROBE_EPS * problem.eps * field.abs()
    may_jump = (JUMP_RATIO * rounding > usual) & (rounding > of_field)
    if not may_jump.any():
        return rounding
    most = default_tol(problem.eps) ** 0.5 * 4 * differences.largest(1 / 4, 1)
    return torch.where(may_jump, rounding.minimum(most), rounding)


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
        weights, reduced = along_face(equality, z[place], field[place])
        offset = max(offset, float(((field[place] - reduced).abs() * (weights > 0)).max()))
        spread = max(spread, float(terms[place].max()), float(reduced.abs().max()))
    return default_tol(problem.eps) ** 0.5 * problem.eps * offset / spread if spread else 0.0
