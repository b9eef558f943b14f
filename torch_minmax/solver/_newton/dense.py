"""The dense Jacobian of F: its finite differences, its equilibration and its linear systems."""

import torch
from torch import Tensor

from ..._tensors import vector_norm
from .._model.metric import DiagonalPreconditioner
from .._model.problem import Point, Probes, Problem
from .._model.prox_jacobian import ProxJacobian
from .jacobian import CUBIC_COST, Cost

# The most variables. A Jacobian then has 72 MB, and a factorisation takes about a second.
LARGEST = 3000
# The algebra of a phase costs this times the cube of the variables, in calls.
ALGEBRA = 1.5e-6
# F counts as affine if its second difference is within this many eps of its values.
AFFINE_EPS = 64
# A change of fewer than this many eps in an entry of F is rounding error.
LAST_DIGITS = 4
# A probe that leaves the objective's domain is shortened to this share, and tried this many times.
RETREAT_SHARE = 1 / 16
RETREATS = 3
GEOMETRIC_ROUNDS = 30
# An undamped round of geometric scaling would oscillate between the players.
DAMPING = 0.6
RUIZ_ROUNDS = 5
# A nonlinear F is probed as if each coordinate had at least this share of the typical size.
SMALLEST_SHARE = 1e-2


class DenseJacobian:
    """A `Jacobian` that is stored as a matrix."""

    @staticmethod
    def cost(problem: Problem) -> Cost | None:
        size = sum(problem.sizes)
        return Cost(size, ALGEBRA * size**3) if size <= LARGEST else None

    def __init__(self, problem: Problem, at: Point, metric: DiagonalPreconditioner) -> None:
        self._problem, matrix = problem, columns(problem, at, metric)
        self.metric = equilibrate(problem, matrix, at, metric.scale)
        scale = self.metric.scale.to(matrix)
        self._matrix = (matrix * scale * scale[:, None]).contiguous()
        del matrix
        self._sizes = self._matrix.abs()

    def times(self, v: Tensor, plus: Tensor | None = None) -> Tensor:
        return self._matrix @ v if plus is None else torch.addmv(plus, self._matrix, v)

    def sizes_times(self, v: Tensor) -> Tensor:
        return self._sizes @ v

    def solve(self, prox_jacobian: ProxJacobian, weight: float, error: Tensor) -> Tensor:
        """Coordinates at which S is zero are left out of the linear system."""
        free = prox_jacobian.free
        self._problem.work += CUBIC_COST * len(free) ** 3
        system = self._matrix.index_select(0, free).index_select(1, free)
        if prox_jacobian.is_diagonal:
            slopes = prox_jacobian.diagonal[free]
            system.mul_(slopes).diagonal().add_(1 - slopes + weight * slopes)
        else:
            slopes = prox_jacobian.dense(free)
            rest = torch.eye(len(free), dtype=slopes.dtype, device=slopes.device) - slopes
            system = torch.addmm(rest.add_(slopes, alpha=weight), system, slopes)
        part: Tensor = torch.linalg.solve_ex(system, error[free])[0]
        moved = slopes * part if prox_jacobian.is_diagonal else slopes @ part
        move = torch.zeros_like(error).index_copy_(0, free, moved)
        return torch.addmv(error, self._matrix, move, alpha=-1).index_copy_(0, free, part)


def columns(problem: Problem, at: Point, metric: DiagonalPreconditioner) -> Tensor:
    """Return the Jacobian at a point. It costs a call for each variable, and two more."""
    z, scale = at.z, metric.scale
    typical = (
        max(vector_norm(z / scale), metric.step * metric.residual_norm(problem, *at))
        / len(z) ** 0.5
    )
    lengths = z.abs().maximum(scale * typical)
    if not _probe_for_affine(problem, at, lengths, metric):
        lengths = z.abs().maximum(SMALLEST_SHARE * lengths) * problem.eps**0.5
    result = z.new_zeros(len(z), len(z), dtype=problem.wide)  # This is the transpose.
    moves, pivots = torch.zeros_like(result), _Pivots(problem, z)
    up, down = (problem.feasible(z + move, metric.steps()) - z for move in (lengths, -lengths))
    own_moves = torch.where(up >= -down, up, down).clamp_(-lengths, lengths)
    separable, projected = problem.separable().tolist(), []
    for column, length in enumerate(lengths.tolist()):
        w = z.clone()
        if separable[column]:
            w[column] += own_moves[column]
        elif not pivots.move(w, column, length):
            projected.append(column)
            w = _projected_probe(problem, z, column, length, metric.steps())
        if w[column] == z[column]:
            continue
        for _ in range(RETREATS):
            if (field := problem.evaluate(w)) is not None:
                change, length = field - at.field, w[column] - z[column]
                change.masked_fill_(change.abs() <= LAST_DIGITS * problem.eps * at.field.abs(), 0)
                result[column], moves[column] = change / length, (w - z) / length
                break
            w = z.lerp(w, RETREAT_SHARE)
    result.nan_to_num_(0.0, 0.0, 0.0)
    if projected:
        # These probes moved other coordinates too, so their columns solve a least-squares problem.
        problem.check_deadline()
        others = moves[projected].index_fill_(1, torch.tensor(projected, device=z.device), 0)
        inverse = torch.linalg.pinv(moves[projected][:, projected], rtol=problem.eps**0.25)
        result[projected] = inverse @ (result[projected] - others @ result)
    return result.T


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


def equilibrate(
    problem: Problem, matrix: Tensor, at: Point, scale: Tensor
) -> DiagonalPreconditioner:
    """Return a preconditioner from geometric-mean scaling, followed by Ruiz's in the max norm.

    Geometric-mean scaling (Curtis and Reid 1972) does not depend on the problem's units. The
    constant term of F counts as one more row and column, which sets the balance between players.
    """
    z, field = at.z.to(matrix), at.field.to(matrix)
    sizes = matrix.abs().maximum(matrix.abs().T)
    constant = (field - matrix @ z).abs_()
    constant *= constant > problem.eps**0.5 * (sizes @ z.abs())
    known, logs = (sizes > 0).to(sizes), sizes.log().nan_to_num_(0.0, 0.0, 0.0).sum(1)
    given, own = (constant > 0).to(sizes), constant.log().nan_to_num_(0.0, 0.0, 0.0)
    entries = known.sum(1) + given
    counts, scales = problem.block_mean(entries), scale.to(matrix).log()
    for _ in range(GEOMETRIC_ROUNDS):
        border = -(given @ (own + scales)) / given.sum().clamp_min(1)
        means = logs + known @ scales + given * (own + border) + entries * scales
        scales -= (problem.block_mean(means) / counts).nan_to_num_(0.0) * DAMPING
    scale = scales.exp_()
    for _ in range(RUIZ_ROUNDS):
        peaks = problem.block_mean((sizes * scale).amax(1) * scale)
        scale = torch.where(peaks > 0, scale / peaks.sqrt(), scale)
    return DiagonalPreconditioner(scale.to(at.z), 1.0)
