"""A semismooth Newton method for the linearised problem F + (J + μ)·u + n = 0 of each round."""

import torch
from torch import Tensor

from .linearisation import ROUNDING_EPS, Linearisation
from .problem import rows_where, times

# The most semismooth Newton steps for one linearised problem. Beyond them, raising μ is cheaper.
NEWTON_STEPS = 5
STEP_LENGTHS = (0.3, 1.0)
# The linearised problem is solved once its error is this share of μ·‖u‖.
INNER_ERROR = 0.5


def norm(rows: Tensor) -> Tensor:
    result: Tensor = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return result


def _blocks(matrices: Tensor, problems: Tensor, kept: Tensor) -> Tensor:
    """Return the rows and columns `kept` of these problems' matrices."""
    size = matrices.shape[1]
    rows = matrices.flatten(0, 1).index_select(0, (problems[:, None] * size + kept).flatten())
    return rows.view(*kept.shape, size).gather(2, kept[:, None].expand(-1, kept.shape[1], -1))


def solve_subproblems(
    model: Linearisation, z: Tensor, field: Tensor, normal: Tensor, weight: Tensor, is_open: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve the linearised problems. Return z + u, the subgradient n, and which are solved.

    The prox splits any v into u + step·n, which makes this an equation in v without
    constraints (Robinson's normal map). `normal` is the first guess of n.
    """
    problem, step = model.problem, 1 / weight.maximum(weight.sqrt())
    steps = step * model.steps
    # The rounding error of each equation. A prox spreads its own over the entries that it couples.
    blur = problem.prox_eps() * problem.shared((z / model.scale).abs())
    rounding = torch.finfo(z.dtype).eps * field.abs() + times(model.couplings, blur) + blur / step

    def trials(*guesses: Tensor) -> tuple[Tensor, ...]:
        """For each guess of v, return v, the point, the move and the equation's error."""
        v = torch.stack(guesses)
        points = torch.stack([problem.prox(z + model.scale * each, steps) for each in v])
        moves = (points - z) / model.scale
        products = (moves.transpose(0, 1) @ model.matrix.mT).transpose(0, 1)
        errors = field + (v - moves) / step + weight * moves + products
        return torch.stack([v, points, moves, errors], 1).unbind()

    (now,) = trials(step * normal)
    for count in range(NEWTON_STEPS + 1):
        v, point, move, error = now
        excess = error.abs().sub_(rounding, alpha=ROUNDING_EPS).clamp_min_(0)
        solved = norm(excess) <= INNER_ERROR * weight * norm(move)
        if count == NEWTON_STEPS:
            break
        prox_jacobian = problem.prox_jacobian(z + model.scale * v, point, steps)
        diagonal = prox_jacobian.diagonal
        is_unsolved = (is_open & ~solved)[:, 0]
        counts = (diagonal > 0).sum(1) * is_unsolved
        unsolved, most_free = torch.stack([is_unsolved.sum(), counts.max()]).tolist()
        if not unsolved:
            break
        rows = rows_where(is_unsolved, unsolved)
        direction, rest = torch.zeros_like(v), prox_jacobian.coupling()
        direction[rows] = _direction(model, rows, most_free, diagonal, rest, weight, step, error)
        # Take the longest step that lowers the error, or else the shortest.
        now, *longer = trials(*(v - length * direction for length in STEP_LENGTHS))
        for each in longer:
            now = torch.where(norm(each[3]) < norm(error), each, now)
    return point, (v - move) / step, solved


def _direction(
    model: Linearisation,
    rows: Tensor,
    most_free: int,
    diagonal: Tensor,
    rest: Tensor | None,
    weight: Tensor,
    step: Tensor,
    error: Tensor,
) -> Tensor:
    """Solve ((J + μ)·S + (I − S)/step)·d = error for some problems, with S the prox's Jacobian.

    Variables at which S is zero are left out of the system, as far as all problems allow.
    """
    diagonal, weight, step, error = (each[rows] for each in (diagonal, weight, step, error))
    free = (diagonal > 0).int().argsort(dim=1, descending=True, stable=True)[:, :most_free]
    system, slopes = _blocks(model.matrix, rows, free), diagonal.gather(1, free)
    system.diagonal(dim1=1, dim2=2).add_(weight - 1 / step)
    coupling = None if rest is None else _blocks(rest, rows, free)
    system = (
        system.mul_(slopes[:, None])
        if coupling is None
        else system @ (slopes.diag_embed() - coupling)
    )
    system.diagonal(dim1=1, dim2=2).add_(1 / step)
    part = torch.linalg.solve_ex(system, error.gather(1, free))[0].nan_to_num_(0.0, 0.0, 0.0)
    moved = slopes * part if coupling is None else slopes * part - times(coupling, part)
    move = torch.zeros_like(error).scatter_(1, free, moved)
    if 2 * len(rows) <= len(model.matrix):
        change = times(model.matrix.index_select(0, rows), move)
    else:  # Copying so many matrices would cost more than multiplying the others by zero.
        change = times(model.matrix, torch.zeros_like(model.scale).index_copy_(0, rows, move))[rows]
    direction: Tensor = step * (error - change)
    return direction.scatter_(1, free, part)
