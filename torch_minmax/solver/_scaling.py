"""Chooses the metric: a step for each coordinate, and the balance between the players."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._tensors import length
from ._problem import Probes, Problem
from ._state import SearchState
from ._steps import is_uncoupled

# (rounds, probes a round). Noise in the last rounds stays in the metric, and costs a linear program
# far more calls than the probes do.
COARSE, FINE, FINE_IF_BILINEAR = (12, 4), (8, 6), (14, 16)
MARGIN, INNER_SHARE, POWER_ITERATIONS = 0.95, 0.1, 16
EVEN_ENOUGH, GROSS = math.log(2.5), math.log(20)  # the worst row's norm against its player's
# In logarithms, for one restart. Only a problem that is slow enough for a review gets the larger.
MAX_WEIGHT_CHANGE, MAX_LATER_WEIGHT_CHANGE, FREE_WEIGHT_CHANGES = math.log(10) / 2, 3.0, 100


class _Responses:
    """Products with diag(root)·J·diag(root), from differences of F at feasible points."""

    def __init__(self, s: SearchState, problem: Problem) -> None:
        self._s, self._problem, self.probes = s, problem, Probes(s.z, s.iterations)
        self._shrink = 1.0

    def _reach(self, root: Tensor) -> float:
        """About the length of a step, for each coordinate."""
        s = self._s
        reach = max(
            self._problem.eps**0.25 * length(s.z / root), length((s.z - s.start) / root) / 10
        )
        return self._shrink * (reach or s.step * length(s.z_field * root)) / math.sqrt(len(root))

    def near(self, z: Tensor, root: Tensor, direction: Tensor, share: float = 1.0) -> Tensor:
        moved = torch.addcmul(z, root, direction, value=share * self._reach(root))
        return self._problem.feasible(moved, self._s.step * root.square())

    def around(self, root: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor] | None]:
        """A function from a direction to what the constraints leave of it, and its product.

        It works a little inside the constraints, at the mean of some feasible points.
        """
        s, problem, unit = self._s, self._problem, INNER_SHARE * self._reach(root)
        draws = [self.probes.draw() for _ in range(2)]
        base = (
            sum(self.near(s.z, root, sign * d) - s.z for d in draws for sign in (1, -1)) / 4 + s.z
        )
        base_field = s.z_field if torch.equal(base, s.z) else problem.evaluate(base)

        def product(direction: Tensor) -> tuple[Tensor, Tensor] | None:
            z = self.near(base, root, direction, INNER_SHARE)
            if not unit or base_field is None or (field := problem.evaluate(z)) is None:
                self._shrink /= 100
                return None
            return (z - base).div_(root).div_(unit), (field - base_field).mul_(root).div_(unit)

        return product

    def row_norms(self, root: Tensor, probes: int) -> Tensor | None:
        """One for each block."""
        product, total, step = self.around(root), torch.zeros_like(root), self._s.step
        for _ in range(probes):
            if (pair := product(self.probes.draw())) is None:
                return None
            total += pair[1].mul_(step).square_()
        return self._problem.pooled(total).div_(probes).sqrt_().div_(step)

    def norm(self, root: Tensor) -> float:
        """Of a skew Jacobian among the coordinates that are moving, by power iteration."""
        product, direction, estimate = self.around(root), self.probes.draw(), 0.0
        moving = self._s.z != self._s.start
        for _ in range(POWER_ITERATIONS):
            if (pair := product(direction * moving)) is None or not length(pair[1].mul_(moving)):
                break
            estimate = max(estimate, length(pair[1]) / length(pair[0]))
            direction = pair[1] / pair[1].abs().max()
        return estimate


def review(s: SearchState, problem: Problem) -> None:
    """Equilibrate the Jacobian's rows and columns, and look for structure to use."""
    responses = _Responses(s, problem)
    if not s.bilinear:  # once it is, its Jacobian is constant
        s.bilinear = _is_bilinear(s, problem, responses)
        _equilibrate(s, problem, responses)
    if s.bilinear and (norm := responses.norm(s.root)):
        s.step = MARGIN / norm


def _equilibrate(s: SearchState, problem: Problem, responses: _Responses) -> None:
    """Ruiz's iteration in the 2-norm, on estimates."""
    root, largest = s.root, 0.0
    for rounds, probes in COARSE, FINE_IF_BILINEAR if s.bilinear else FINE:
        for _ in range(rounds):
            if (norms := responses.row_norms(root, probes)) is None:
                continue
            errors, largest = _deviations(norms, problem.sizes), float(norms.max())
            worst = float(errors.abs().max())
            if probes == COARSE[1] and worst <= GROSS:
                break
            if worst <= EVEN_ENOUGH and root is s.root:
                return
            root = root * errors.div_(-2).clamp_(-7, 7).exp_()
    if root is not s.root and 0 < largest < math.inf:
        s.root, s.step = root, 1 / largest
        s.first_residual, s.jumps, s.epochs, s.wasted = 0.0, 0, 0, 0


def _deviations(norms: Tensor, sizes: list[int]) -> Tensor:
    """In logarithms, from the player's mean. A row of zeros has none."""
    parts = []
    for own in norms.split(sizes):
        logs = own.log()
        known = logs.isfinite()
        parts.append(torch.where(known, logs - logs[known].mean(), 0.0))
    return torch.cat(parts)


def _is_bilinear(s: SearchState, problem: Problem, responses: _Responses) -> bool:
    if len(problem.sizes) != 2:
        return False
    z, n = responses.near(s.z, s.root, responses.probes.draw()), problem.sizes[0]
    half = problem.evaluate(torch.cat([z[:n], s.z[n:]]))
    field = None if half is None else problem.evaluate(z)
    if half is None or field is None or torch.equal(field, s.z_field):
        return False
    return is_uncoupled(s, problem, half, field)


def weight_errors(s: SearchState, problem: Problem) -> list[float]:
    """In logarithms, how far each player's weight is from its own ‖Δz‖/‖ΔF‖ over the epoch.

    Only their ratios count, and only coordinates that moved. On a bilinear problem the target is
    PDLP's primal weight.
    """
    moves = [length(part) for part in ((s.z - s.start) / s.root).split(problem.sizes)]
    changes = [
        length(part)
        for part in ((s.z_field - s.start_field) * s.root * (s.z != s.start)).split(problem.sizes)
    ]
    if s.bilinear:
        moves, changes = moves, moves[::-1]
    errors = {}
    for player, (move, change) in enumerate(zip(moves, changes, strict=True)):
        if (move or change) and max(move, change) < math.inf:
            errors[player] = math.log(move / change) if move and change else (move > 0) * 6.0 - 3
    mean = sum(errors.values()) / max(len(errors), 1)
    return [errors.get(player, mean) - mean for player in range(len(moves))]


def reweigh(s: SearchState, problem: Problem) -> None:
    bound = MAX_LATER_WEIGHT_CHANGE if s.reviewed_at else MAX_WEIGHT_CHANGE
    bound *= min(1, FREE_WEIGHT_CHANGES / max(s.epochs, 1)) ** 2
    factors = [math.exp(max(-bound, min(e / 2, bound)) / 2) for e in weight_errors(s, problem)]
    s.root = torch.cat(
        [own * f for own, f in zip(s.root.split(problem.sizes), factors, strict=True)]
    )
    s.start, s.start_field = s.z, s.z_field
