"""Measures columns of the Jacobian of F by finite differences at feasible points."""

import torch
from torch import Tensor

from ..._tensors import vector_norm
from .._model.metric import DiagonalPreconditioner
from .._model.problem import Point, Probes, Problem

# F counts as affine if its second difference is within this many eps of its values.
AFFINE_EPS = 64
# A change of fewer than this many eps in an entry of F is rounding error.
LAST_DIGITS = 4
# A probe that leaves the objective's domain is shortened to this share, and tried this many times.
RETREAT_SHARE = 1 / 16
RETREATS = 3
# A nonlinear F is probed as if each coordinate had at least this share of the typical size.
SMALLEST_SHARE = 1e-2
# A large matrix is worked on in pieces of this many columns, so that it is never copied whole.
PIECE = 4096


def probe_lengths(
    problem: Problem, at: Point, metric: DiagonalPreconditioner
) -> tuple[Tensor, bool]:
    """Return how far to move each coordinate, and whether F is affine. This takes two calls.

    An affine F is probed far away, where rounding error matters least.
    """
    z, scale = at.z, metric.scale
    distance = max(vector_norm(z / scale), metric.step * metric.residual_norm(problem, *at))
    lengths = z.abs().maximum(scale * (distance / len(z) ** 0.5))
    if _probe_for_affine(problem, at, lengths, metric):
        return lengths, True
    return z.abs().maximum(SMALLEST_SHARE * lengths) * problem.eps**0.5, False


def separate_moves(problem: Problem, z: Tensor, lengths: Tensor, steps: Tensor) -> Tensor:
    """Move each coordinate up or down by its length, whichever its own bounds allow more of."""
    up, down = (problem.feasible(z + move, steps) - z for move in (lengths, -lengths))
    return torch.where(up >= -down, up, down).clamp_(-lengths, lengths)


def change_of_field(problem: Problem, at: Point, z: Tensor) -> Tensor | None:
    """Return F(z) − F(at) without the changes that are rounding error, or None if not finite."""
    if (field := problem.evaluate(z)) is None:
        return None
    change = field - at.field
    return change.masked_fill_(change.abs() <= LAST_DIGITS * problem.eps * at.field.abs(), 0)


def columns(
    problem: Problem, at: Point, lengths: Tensor, steps: Tensor, place: slice, result: Tensor
) -> Tensor:
    """Write the Jacobian's columns at `place` into the rows of `result`, with a call for each.

    Where constraints forbid moving one coordinate alone, the columns are those of J·Q, for a matrix
    Q that leaves every feasible move as it is. Returns the transpose of Q.
    """
    z, pivots = at.z, _Pivots(problem, at.z)
    moves = result.new_zeros(len(result), len(result))
    own_moves, projected = separate_moves(problem, z, lengths, steps), []
    separable = problem.separable()[place].tolist()
    for row, length in enumerate(lengths[place].tolist()):
        w, column = z.clone(), place.start + row
        if separable[row]:
            w[column] += own_moves[column]
        elif not pivots.move(w, column, length):
            projected.append(row)
            w = _projected_probe(problem, z, column, length, steps)
        if w[column] == z[column]:
            continue
        for _ in range(RETREATS):
            if (change := change_of_field(problem, at, w)) is not None:
                length = w[column] - z[column]
                result[row], moves[row] = change / length, (w[place] - z[place]) / length
                break
            w = z.lerp(w, RETREAT_SHARE)
    result.nan_to_num_(0.0, 0.0, 0.0)
    if projected:
        # These probes moved other coordinates too, so their columns solve a least-squares problem.
        problem.check_deadline()
        others = moves[projected].index_fill_(1, torch.tensor(projected, device=z.device), 0)
        inverse = torch.linalg.pinv(moves[projected][:, projected], rtol=problem.eps**0.25)
        for piece in *result.split(PIECE, dim=1), moves:
            piece[projected] = inverse @ (piece[projected] - others @ piece)
    return moves


def _projected_probe(
    problem: Problem, z: Tensor, column: int, length: float, steps: Tensor
) -> Tensor:
    """Move one coordinate up or down, whichever the constraints allow more of, and project."""
    up, down = z.clone(), z.clone()
    up[column] += length
    down[column] -= length
    up, down = problem.feasible(up, steps), problem.feasible(down, steps)
    return up if up[column] - z[column] >= z[column] - down[column] else down


class _Pivots:
    """Finds probes that stay on a simplex: one entry gains what the block's largest one loses.

    The column of that largest entry, the pivot, stays zero. The Jacobian is then right for all
    moves that keep the block's equation, and those are the only ones that are ever made.
    """

    def __init__(self, problem: Problem, z: Tensor) -> None:
        self._problem = problem
        self._pivots = torch.full(z.shape, -1, device=z.device)
        self._normal, self._low, self._high = (torch.zeros_like(z) for _ in range(3))
        places = torch.arange(len(z), device=z.device)
        for place, (dims, normal, low, high, _) in problem.equalities:
            own = z[place].view(normal.shape)
            room = (own - low).minimum(high - own).minimum(1 + own.abs()) * normal.abs()
            best = torch.where(room == room.amax(dims, True), places[place].view(own.shape), -1)
            pivots = torch.where(room.amax(dims, True) > 0, best.amax(dims, True), -1)
            self._pivots[place] = pivots.expand_as(own).flatten()
            for target, values in (self._normal, normal), (self._low, low), (self._high, high):
                target[place] = values.flatten()

    def move(self, w: Tensor, column: int, length: float) -> bool:
        """Make w the probe for a column, or return False if the column has no pivot."""
        if (pivot := int(self._pivots[column])) in (-1, column):
            return pivot == column
        above, below = self._high - w, w - self._low
        ratio = float(self._normal[column] / self._normal[pivot])
        room = float(above[pivot].minimum(below[pivot])) / 2 / abs(ratio) if ratio else length
        up, down = (min(length, room, float(side[column])) for side in (above, below))
        probe = w.clone()
        probe[column] += (move := up if up >= down else -down)
        probe[pivot] -= ratio * move
        # A simplex that the user wrote may have bounds that we do not know.
        if (self._problem.feasible(probe) - probe).abs().max() > 1e-3 * abs(move):
            return False
        w.copy_(probe)
        return True


def _probe_for_affine(
    problem: Problem, at: Point, lengths: Tensor, metric: DiagonalPreconditioner
) -> bool:
    """Evaluate F at two points on a line, and return True if it is affine along that line."""
    far = problem.feasible(at.z + lengths * Probes(lengths).draw(), metric.steps())
    ends = problem.evaluate(far), problem.evaluate(at.z.lerp(far, 0.5))
    if ends[0] is None or ends[1] is None:
        return False
    bend, change = ends[0] + at.field - 2 * ends[1], ends[0].abs() + at.field.abs()
    return vector_norm(bend * metric.scale) <= AFFINE_EPS * problem.eps * vector_norm(
        change * metric.scale
    )
