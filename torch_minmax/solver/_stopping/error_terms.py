"""The terms of the relative KKT error, which is their maximum over all coordinates.

They read one proximal gradient step from z, which moves nothing at a solution. The notation:

    Tᵢ    the size of the terms that make up Fᵢ, about Σⱼ |Jᵢⱼ·zⱼ|
    sᵢ    max(Tᵢ, |Fᵢ|), the scale of condition i
    s̄, z̄  the means of s and of |z| over a block, weighted by the entries that are in use
    t     z̄ / s̄, the step over which a block's terms would move it by its own size
    dᵢ    |zᵢ − prox(z − t·F)ᵢ|, the move of that step
    τ     the default tol of the dtype

A block is a set of coordinates that a prox couples, or else one coordinate. In a block with an
equation, such as a simplex, F is taken without its part along the equation's normal.
"""

import torch
from torch import Tensor

from ...prox._structure import Equality
from .._model.problem import Problem, default_tol

# An entry of a simplex with less than this share of the mean weight is not in the support.
NEGLIGIBLE = 1e-3
# A move of this many eps changes only the rounding error of F.
ROUNDING_PROBE_EPS = 8
# The shorter of the long moves is such that this many eps of rounding in the prox are within tol.
LONG_MOVE_EPS = 10


class ProxStep:
    """The step prox(z − t·F), and the quantities of the notation above, each as a flat vector."""

    def __init__(
        self, problem: Problem, z: Tensor, field: Tensor, terms: Tensor, floor: Tensor | float = 0.0
    ) -> None:
        """`floor` is added to the terms, except in a block with an equation."""
        finfo = torch.finfo(z.dtype)
        self.eps, self.size = problem.eps, z.abs()
        self.block_size = problem.block_mean(self.size)

        # An entry counts in its block's means by its size, or by its distance from the bounds.
        self.weights = torch.where(self.block_size > 0, self.size / self.block_size, 1.0)
        self.field, self.terms = field.clone(), terms + floor
        self.in_equality = torch.zeros_like(z, dtype=torch.bool)
        for place, equality in problem.equalities:
            self.weights[place], self.field[place] = along_face(equality, z[place], field[place])
            self.terms[place], self.in_equality[place] = terms[place], True

        self.scale = torch.maximum(self.terms, self.field.abs())
        self.mean_size = problem.block_mean(self.weights * self.size)
        # An entry that is not in use may have an infinite scale, which must not enter the mean.
        mean = problem.block_mean(torch.where(self.weights > 0, self.weights * self.scale, 0.0))
        # At a vertex of a simplex the one entry in use has no force left, and the mean can be 0.
        least_mean = self.mean_size * finfo.tiny**0.25
        self.mean_scale = torch.where(self.in_equality, mean.maximum(least_mean), mean)

        # A block that is all zero has no size to go by, so it takes a very short step.
        steps = (self.mean_size / self.mean_scale).nan_to_num_(0.0, 0.0)
        steps = torch.where(steps > 0, steps, finfo.tiny**0.25 / self.mean_scale)
        self.steps = steps.clamp_(finfo.tiny, finfo.max**0.5)

        target = torch.addcmul(z, self.steps, self._force(problem), value=-1)
        target.clamp_(-finfo.max / 4, finfo.max / 4)
        result = problem.prox(target.clone(), self.steps)
        self.move = (z - result).abs_()
        # A coordinate is held if a constraint or a penalty acts on it.
        self.held = (result != target) | self.in_equality

    def _force(self, problem: Problem) -> Tensor:
        """Return F, with each entry of a plain simplex scaled by min(1, s̄ / Tᵢ).

        An entry with large terms has a large rounding error, which the projection would spread
        over its whole block. Scaling keeps the solutions, unless a penalty has to balance F.
        """
        force = self.field.clone()
        for place, equality in problem.equalities:
            if not equality.has_penalty:
                mean = self.mean_scale[place]
                force[place] *= mean / mean.maximum(self.terms[place])
        return force


def stationarity(step: ProxStep) -> Tensor:
    """Return the force that is left on each coordinate, relative to its scale.

    |Fᵢ| / sᵢ if the coordinate is free,        (dᵢ / t) / max(sᵢ, s̄) if it is held
    """
    of_free = step.field.abs() / step.scale
    of_held = step.move / step.steps / step.scale.maximum(step.mean_scale)
    return torch.where(step.held, of_held, of_free).nan_to_num_(0.0)


def misplacement(step: ProxStep) -> Tensor:
    """Return the error of each held coordinate that is not zero, relative to its own size.

        min(|Fᵢ| / sᵢ, √τ · dᵢ / |zᵢ|)

    `stationarity` compares a move with the whole block's size, and so would pass any small entry
    of a large block. The part of dᵢ that is the block's rounding error does not count.
    """
    rounding = ROUNDING_PROBE_EPS * step.eps * step.block_size
    shift = (step.move - rounding).clamp_min_(0) / step.size
    errors = torch.minimum(step.field.abs() / step.scale, default_tol(step.eps) ** 0.5 * shift)
    return torch.where(step.held & (step.size > 0), errors.nan_to_num_(0.0), 0.0)


def costly_weight(step: ProxStep) -> Tensor:
    """Return what a negligible weight on a costly move of a simplex adds to the duality gap.

        min(dᵢ, |zᵢ|) · |Fᵢ| / (z̄ · s̄),        where |Fᵢ| > √τ · Tᵢ

    A weight of 1e-12 on a move that costs 1e15 passes the other two terms.
    """
    is_costly = step.field.abs() > step.terms * default_tol(step.eps) ** 0.5
    costs = step.move.minimum(step.size) * step.field.abs() / (step.mean_size * step.mean_scale)
    return torch.where(
        step.in_equality & is_costly & (step.weights == 0), costs.nan_to_num_(0.0), 0.0
    )


def move_of_long_steps(step: ProxStep, problem: Problem, z: Tensor, field: Tensor) -> Tensor:
    """Return `stationarity` at longer steps and with the whole of F, for the user's own proxes.

    Such a prox may round a short step away, as a ball around a centre does near zero, and its
    equation is only a guess. But every prox leaves a solution where it is, at any step.
    """
    errors, tol = torch.zeros_like(z), default_tol(step.eps)
    if (is_users := problem.under_users_prox) is None:
        return errors
    forces = problem.block_mean(torch.where(step.weights > 0, step.weights * field.abs(), 0.0))
    mean_scale, finfo = step.mean_scale.maximum(forces), torch.finfo(z.dtype)
    for length in LONG_MOVE_EPS * step.eps / tol, 1 / tol:
        steps = (step.mean_size.clamp_min(length) / mean_scale).clamp_(finfo.tiny, finfo.max**0.5)
        target = torch.addcmul(z, steps, field, value=-1).clamp_(-finfo.max / 4, finfo.max / 4)
        move = (z - problem.prox(target, steps)).abs_() - ROUNDING_PROBE_EPS * step.eps * step.size
        found = move / steps / step.scale.maximum(mean_scale)
        errors = errors.maximum(found.nan_to_num_(0.0, 0.0, 0.0))
    return errors * is_users


def imbalance(
    step: ProxStep, sizes: list[int], z: Tensor, constant: Tensor, noise: Tensor
) -> float:
    """Return the error along z itself, summed over the players and their free coordinates.

        (Σ |⟨F, z⟩| / Σ |⟨c, z⟩|)²,        where c = F − J·z is the constant term of F

    If large terms cancel, as the slope and the intercept of a line through raw timestamps do, each
    condition can look met while z is far too short or too long. `noise` is F's rounding error.
    """
    free = torch.where(step.held, 0.0, z)

    def summed(values: Tensor) -> float:
        return float(sum(part.sum().abs() for part in (values * free).split(sizes)))

    error, driving = summed(step.field) - float(noise @ free.abs()), summed(constant)
    return min(max(error, 0.0) / driving, 1.0) ** 2 if driving else 0.0


def along_face(equality: Equality, z: Tensor, field: Tensor) -> tuple[Tensor, Tensor]:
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
        multiplier = along / (weights * normal.square()).sum(dims, True)
        field = field - normal * multiplier.nan_to_num(0.0, 0.0, 0.0)
    return weights.flatten(), field.flatten()
