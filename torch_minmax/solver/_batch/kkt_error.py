"""The relative KKT error, by which `solve_batch` decides that a problem is solved.

Optimality condition i is Fᵢ(z) + gᵢ = 0, for a subgradient g of the constraints and penalties. Its
error is divided by the size of the terms Jᵢⱼzⱼ that make it up, so its units cancel. Fields, sizes
and terms are in the scaled coordinates of a `Linearisation`, and points are not.
"""

import torch
from torch import Tensor

from .linearisation import Linearisation
from .problem import times

# The terms of a condition can all vanish, or be smaller than the rounding error inside the
# objective. So a variable counts as exact within this many eps of the size of the largest one,
VANISHING_EPS = 32.0
# or within this share of tol.
VANISHING_SHARE = 1e-4
# The rounding error of a prox, in eps of the dtype in which the solver calls it.
PROX_EPS = 4.0


def kkt_error(
    model: Linearisation, z: Tensor, field: Tensor, natural: Tensor, first_terms: Tensor, tol: float
) -> tuple[Tensor, Tensor]:
    """Return each problem's largest relative error, at most 1, and each variable's long step.

    `natural` is the `natural_scale` at z, and `first_terms` is |F| + |J|·|z| at the start. The long
    step is that over which a variable's terms would move it by its own size. It is far above 1 if
    the largest entries of the Jacobian play no part in the solution.
    """
    problem, finfo, size = model.problem, torch.finfo(z.dtype), (z / model.scale).abs()
    target = z - model.scale * field
    projected = problem.prox(target, model.steps)
    prox_jacobian = problem.prox_jacobian(target, projected, model.steps)
    diagonal, rest = prox_jacobian.diagonal, prox_jacobian.coupling()

    # If all variables tend to zero, only the start shows what is small.
    share = max(VANISHING_EPS * problem.eps / tol, VANISHING_SHARE)
    sizes = size + problem.eps * problem.start.abs() / model.scale
    sizes = sizes + share * natural * (diagonal * sizes / natural).amax(1, keepdim=True)
    terms, penalty_terms = _terms(model, sizes, diagonal, rest), (1 - diagonal).abs() * size
    rounding = diagonal * (share * field.abs() + model.rounding(z, field) / tol)

    # An unsolvable problem's iterates run far out. Large terms cancel there, and must not hide the
    # forces that drove them out.
    driving = ((diagonal * first_terms + penalty_terms) * natural).amax(1, keepdim=True) / natural
    most_terms = driving / min(tol, 1e-5) ** 0.5
    hidden = problem.eps * terms / (most_terms + finfo.tiny**0.25)
    long_step = (size / (terms + rounding).minimum(most_terms)).nan_to_num(0.0, 0.0)
    long_step = problem.shared(long_step).clamp_min(1)
    if rest is not None:  # Nor may a large offset of all payoffs hide their differences.
        rounding = rounding.minimum((terms + penalty_terms) / tol**0.5)
    terms = (terms + rounding).minimum(most_terms)
    # The residual of a variable that belongs on a bound is its distance from that bound. What that
    # does to the free variables must be small beside their terms.
    terms = torch.where(diagonal > 0, terms, problem.largest_of_player(terms))

    # The point itself is rounded, and a prox spreads that error over the entries that it couples.
    noise = size if rest is None else size + times(rest.abs(), size)
    noise = (problem.eps + PROX_EPS * finfo.eps) * noise

    def relative(residual: Tensor, step: Tensor | float) -> Tensor:
        allowed: Tensor = step * terms + penalty_terms + finfo.tiny**0.25
        return (residual.abs() - noise) / allowed

    # The unit step shows a tiny weight on a costly move, and the long one a small gain.
    short = relative((z - projected) / model.scale, 1.0)
    long = relative(model.residual(z, field, long_step), long_step)
    errors = short.maximum(long).maximum(hidden).amax(1).clamp_max(1)
    return errors, long_step.clamp_max(1 / finfo.eps)


def _terms(model: Linearisation, sizes: Tensor, diagonal: Tensor, rest: Tensor | None) -> Tensor:
    """Return the size of the terms of F along the active face, which the prox's Jacobian S spans.

    So neither a move that is not played nor an offset of all payoffs can make an error look small.
    """
    terms = times(model.couplings, diagonal * sizes)
    if rest is None:
        return diagonal * terms
    # |S·J·S| has no offset left in it, but mixes the large entries of J into every row.
    tangent = diagonal.diag_embed() - rest
    along_face = times((tangent @ model.matrix @ tangent).abs(), sizes)
    return along_face.minimum(times(tangent.abs(), terms))
