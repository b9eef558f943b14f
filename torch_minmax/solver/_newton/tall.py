"""The Jacobian of a problem with one small player and one of any size.

With the small player first, such a Jacobian is often

    J = [ A  −Bᵀ ]      A: the small player's own block
        [ B   D  ]      D: a diagonal matrix

The transpose holds for every saddle function. D is diagonal if the large player enters through a
sum over its entries, as the weights or multipliers of the rows of a data set do. A call for each of
the small player's variables then gives A and B, and two more give D. Both assumptions are checked.
"""

from itertools import accumulate

import torch
from torch import Tensor

from ..._tensors import vector_norm
from .._model.metric import DiagonalPreconditioner
from .._model.problem import Point, Probes, Problem
from . import differences
from .differences import PIECE
from .jacobian import ROUNDING_EPS, Cost, Trial, Unsuitable
from .reduced import Blocks, ReducedProblem

# The most variables of the small player, and the fewest of the large one. The large player must
# also have twice as many as the small one. Below that the dense Jacobian is cheap enough.
MOST_SMALL = 1000
FEWEST_LARGE = 500
# The most entries of B, which then takes 2 GiB.
MOST_ENTRIES = 1 << 28
# The algebra of a phase costs this times the square of the small player's size, in calls of an
# objective that reads as many numbers as B has.
ALGEBRA = 2e-3
# The structure holds if it explains a probe's change of F up to this share.
MISFIT = 0.02
RUIZ_ROUNDS = 3
# If F is affine, the model holds at any distance, and the small player's μ is only this share of
# the large one's. If it lagged behind, nearly all rows would be at their bounds, and Newton's
# method would free them one at a time.
AFFINE_SHARE = 1e-6
# The most by which a probe of an affine F is lengthened, if it changed F by too few digits.
MOST_STRETCH = 1e4
# Near a solution F is small, so its size counts as at least this share of its terms.
TERMS_SHARE = 1e-2


def _places(problem: Problem) -> tuple[slice, slice] | None:
    """Return where the small and the large player lie in the flat vector, or None.

    `solve_vi` has a player for each tensor. Several at the start or the end may be the small one.
    """
    total, splits = sum(problem.sizes), []
    for cut in accumulate(problem.sizes[:-1]):
        first, second = slice(0, cut), slice(cut, total)
        for size, places in (cut, (first, second)), (total - cut, (second, first)):
            is_tall = 0 < size <= MOST_SMALL and total - size >= max(FEWEST_LARGE, 2 * size)
            if is_tall and size * total <= MOST_ENTRIES:
                splits.append((size, places))
    return max(splits, key=lambda split: split[0])[1] if splits else None


class TallJacobian:
    """A `Jacobian` that stores A, B and the diagonal of D. B is never copied whole."""

    @staticmethod
    def cost(problem: Problem) -> Cost | None:
        if (places := _places(problem)) is None:
            return None
        size = places[0].stop - places[0].start
        return Cost(size, ALGEBRA * size**2)

    def __init__(self, problem: Problem, at: Point, metric: DiagonalPreconditioner) -> None:
        if (places := _places(problem)) is None:
            raise Unsuitable
        self._problem = problem
        lengths, is_affine = differences.probe_lengths(problem, at, metric)
        self._blocks = _measure(problem, at, metric, lengths, is_affine, *places)
        self._small_share = AFFINE_SHARE if is_affine else 1.0
        self.metric = self._equilibrate(at, metric.scale.to(problem.wide))

    def times(self, v: Tensor, plus: Tensor | None = None) -> Tensor:
        small, large, own, coupling, diagonal = self._blocks
        result = torch.zeros_like(v) if plus is None else plus.clone()
        result[small] += own @ v[small] - coupling @ v[large]
        result[large] += v[small] @ coupling + diagonal * v[large]
        return result

    def sizes_times(self, v: Tensor) -> Tensor:
        return self._powers_times(v, 1)

    def solve(self, at: Point, weight: float, guess: Tensor | None) -> tuple[Trial, bool]:
        weights = self._small_share * weight, weight
        return ReducedProblem(self._problem, self._blocks, self.metric, at, *weights).solve(guess)

    def _powers_times(self, v: Tensor, power: int) -> Tensor:
        """Multiply by the matrix whose entries are |Jᵢⱼ| to this power."""
        small, large, own, coupling, diagonal = self._blocks
        result = torch.empty_like(v)
        result[small] = own.abs().pow_(power) @ v[small]
        result[large] = diagonal.abs().pow_(power) * v[large]
        pieces = (each.split(PIECE, dim=-1) for each in (coupling, v[large], result[large]))
        for piece, given, found in zip(*pieces, strict=True):
            sizes = piece.abs() if power == 1 else piece.square()
            result[small] += sizes @ given
            found += v[small] @ sizes
        return result

    def _equilibrate(self, at: Point, scale: Tensor) -> DiagonalPreconditioner:
        """Rescale the blocks in place, and return the preconditioner of their new coordinates.

        Ruiz's method first evens out the rows within each player. The large player's scale is then
        set so that its field is as large as its point, which makes μ = 1 a cautious
        first step. Last, the small player's rows get the norm 1.
        """
        problem, (small, large, own, coupling, diagonal) = self._problem, self._blocks
        for _ in range(RUIZ_ROUNDS):
            norms = problem.block_mean(self._powers_times(scale.square(), 2)).sqrt_() * scale
            for place in small, large:
                shares = norms[place] / norms[place].mean()
                scale[place] /= torch.where(shares > 0, shares, 1.0).sqrt_()
        terms = at.field.abs() + TERMS_SHARE * self.sizes_times(at.z.to(scale).abs())
        size, force = vector_norm(at.z[large] / scale[large]), vector_norm((terms * scale)[large])
        if size and force:
            scale[large] *= (size / force) ** 0.5
        squares = torch.zeros_like(scale)
        squares[large] = scale[large].square()
        curvature = self._powers_times(squares, 2)[small] + own.diagonal().abs()
        curvature = problem.block_mean(curvature, small.start)
        scale[small] = torch.where(curvature > 0, curvature.rsqrt(), scale[small])

        metric = DiagonalPreconditioner(scale.to(at.z), 1.0)
        scale = metric.scale.to(scale)
        own.mul_(scale[small]).mul_(scale[small, None])
        coupling.mul_(scale[large]).mul_(scale[small, None])
        diagonal.mul_(scale[large].square())
        return metric


def _measure(
    problem: Problem,
    at: Point,
    metric: DiagonalPreconditioner,
    lengths: Tensor,
    is_affine: bool,
    small: slice,
    large: slice,
) -> Blocks:
    """Measure the blocks, or raise `Unsuitable`. The cheap check comes before the many calls."""
    steps, scale, probes = metric.steps(), metric.scale.to(problem.wide), Probes(at.z)
    (first_move, first_change), (move, change) = (
        _probe_large_player(problem, at, lengths * probes.draw().abs(), steps, large)
        for _ in range(2)
    )
    rounding = ROUNDING_EPS * problem.eps * at.field.abs()

    def require(place: slice, predicted: Tensor, seen: Tensor, rounding: Tensor) -> None:
        misfit = ((predicted - seen).abs_() - rounding).clamp_min_(0)
        if not vector_norm(misfit * scale[place]) <= MISFIT * vector_norm(seen * scale[place]):
            raise Unsuitable

    # The coordinates that a prox couples must share one entry of D, as they share one step size.
    products = problem.block_mean(first_move * first_change[large], large.start)
    squares = problem.block_mean(first_move.square(), large.start)
    diagonal = (products / squares).nan_to_num_(0.0, 0.0, 0.0).clamp_min_(0)
    require(large, diagonal * move, change[large], rounding[large])

    try:
        rows = scale.new_zeros(small.stop - small.start, len(scale))
    except RuntimeError as error:  # The device is out of memory.
        raise Unsuitable from error
    # On a simplex, the small player's field matters only along the moves that stay on it.
    along_moves = differences.columns(problem, at, lengths, steps, small, rows)
    coupling = rows[:, large]
    if is_affine:
        changes = torch.linalg.vector_norm(coupling, dim=1) * lengths[small]
        stretch = (vector_norm(at.field[large]) / changes).nan_to_num_(1.0, 1.0)
        if stretch.max() > problem.eps**-0.25:
            lengths = lengths.clone()
            lengths[small] *= stretch.clamp_(1, MOST_STRETCH)
            along_moves = differences.columns(problem, at, lengths, steps, small, rows.zero_())
    terms = sum(
        piece.abs() @ sizes
        for piece, sizes in zip(
            rows.split(PIECE, dim=1), at.z.to(scale).abs().split(PIECE), strict=True
        )
    )
    rounding = along_moves.abs() @ rounding[small].to(scale) + ROUNDING_EPS * problem.eps * terms
    require(small, -(coupling @ move), along_moves @ change[small], rounding)
    return Blocks(small, large, along_moves @ rows[:, small].T, coupling, diagonal)


def _probe_large_player(
    problem: Problem, at: Point, lengths: Tensor, steps: Tensor, large: slice
) -> tuple[Tensor, Tensor]:
    """Move all of the large player's coordinates. Return its move, and the change of all of F."""
    moves = differences.separate_moves(problem, at.z, lengths, steps)
    coupled = problem.feasible(at.z + lengths, steps, keep_zeros=False) - at.z
    move = torch.where(problem.separable(), moves, coupled)[large]
    for _ in range(differences.RETREATS):
        z = at.z.clone()
        z[large] += move
        if (change := differences.change_of_field(problem, at, z)) is not None:
            return (z - at.z)[large].to(problem.wide), change.to(problem.wide)
        move = move * differences.RETREAT_SHARE
    raise Unsuitable
