"""Chooses the search's metric: a step for each coordinate, and the balance between the players."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._tensors import length
from ._problem import Probes, Problem
from ._state import Search
from ._steps import PRIMAL_DUAL_MARGIN, is_uncoupled

# (rounds, probes a round): few while the rows are grossly uneven, and more for the last rounds,
# whose noise stays in the metric.
COARSE, FINE = (12, 4), (8, 6)
# In logarithms, the worst row's norm against its player's, and the most that a round mends.
EVEN_ENOUGH, GROSS, MOST_CHANGE = math.log(2.5), math.log(20), 7.0
PROBE_SHARE, RETREAT = 0.1, 100.0  # of a usual move; and the cut after a probe that failed
POWER_ITERATIONS = 16
# In logarithms, for one restart. After so many restarts it falls, so that its sum is finite.
MAX_WEIGHT_CHANGE, FREE_WEIGHT_CHANGES = math.log(10) / 2, 100
STANDSTILL = 3.0  # the weight's error for a player whose point or field did not change at all


class _Responses:
    """Products with diag(root)·J·diag(root), from differences of F at feasible points."""

    def __init__(self, s: Search, problem: Problem) -> None:
        self._problem, self.probes = problem, Probes(s.point.z, s.tally.iterations)
        (self._z, self._field), self._step = s.point, s.metric.step
        self._travel, self._shrink = s.point.z - s.epoch.start.z, 1.0

    def _reach(self, root: Tensor) -> float:
        """About the length of a step, for each coordinate."""
        measurable = self._problem.eps**0.25 * length(self._z / root)
        reach = max(measurable, PROBE_SHARE * length(self._travel / root))
        reach = reach or self._step * length(self._field * root)
        return self._shrink * reach / math.sqrt(len(root))

    def near(self, z: Tensor, root: Tensor, direction: Tensor, share: float = 1.0) -> Tensor:
        moved = torch.addcmul(z, root, direction, value=share * self._reach(root))
        return self._problem.feasible(moved, self._step * root.square())

    def around(self, root: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor] | None]:
        """A function from a direction to what the constraints leave of it, and its product.

        It works a little inside the constraints, at the mean of some feasible points.
        """
        problem, start, unit = self._problem, self._z, PROBE_SHARE * self._reach(root)
        draws = [self.probes.draw() for _ in range(2)]
        moves = [self.near(start, root, sign * d) - start for d in draws for sign in (1, -1)]
        base = start + sum(moves) / len(moves)
        base_field = self._field if torch.equal(base, start) else problem.evaluate(base)

        def product(direction: Tensor) -> tuple[Tensor, Tensor] | None:
            z = self.near(base, root, direction, PROBE_SHARE)
            if not unit or base_field is None or (field := problem.evaluate(z)) is None:
                self._shrink /= RETREAT
                return None
            return (z - base).div_(root).div_(unit), (field - base_field).mul_(root).div_(unit)

        return product

    def row_norms(self, root: Tensor, probes: int) -> Tensor | None:
        """One for each block."""
        product, total = self.around(root), torch.zeros_like(root)
        for _ in range(probes):
            if (pair := product(self.probes.draw())) is None:
                return None
            total += pair[1].mul_(self._step).square_()
        return self._problem.pooled(total).div_(probes).sqrt_().div_(self._step)

    def norm(self, root: Tensor) -> float:
        """Of a skew Jacobian among the coordinates that are moving, by power iteration."""
        product, direction, estimate = self.around(root), self.probes.draw(), 0.0
        moving = self._travel != 0
        for _ in range(POWER_ITERATIONS):
            if (pair := product(direction * moving)) is None or not length(pair[1].mul_(moving)):
                break
            estimate = max(estimate, length(pair[1]) / length(pair[0]))
            direction = pair[1] / pair[1].abs().max()
        return estimate


def review(s: Search, problem: Problem) -> None:
    """Equilibrate the Jacobian's rows and columns, and look for structure to use."""
    if not s.bilinear:  # once it is, its Jacobian is constant
        responses = _Responses(s, problem)
        s.bilinear = _is_bilinear(s, problem, responses)
        _equilibrate(s, problem, responses)
    if s.bilinear and (norm := _Responses(s, problem).norm(s.metric.root)):
        s.metric.step = PRIMAL_DUAL_MARGIN / norm


def _equilibrate(s: Search, problem: Problem, responses: _Responses) -> None:
    """Ruiz's iteration in the 2-norm, on estimates."""
    metric, tally, root, largest = s.metric, s.tally, s.metric.root, 0.0
    for rounds, probes in COARSE, FINE:
        for _ in range(rounds):
            if (norms := responses.row_norms(root, probes)) is None:
                continue
            errors, largest = _deviations(norms, problem.sizes), float(norms.max())
            worst = float(errors.abs().max())
            if probes == COARSE[1] and worst <= GROSS:
                break
            if worst <= EVEN_ENOUGH and root is metric.root:
                return
            root = root * errors.div_(-2).clamp_(-MOST_CHANGE, MOST_CHANGE).exp_()
    if root is not metric.root and 0 < largest < math.inf:
        metric.root, metric.step = root, 1 / largest
        tally.first_size, tally.jumps, tally.epochs, tally.wasted = 0.0, 0, 0, 0


def _deviations(norms: Tensor, sizes: list[int]) -> Tensor:
    """In logarithms, from the player's mean. A row of zeros has none."""
    parts = []
    for own in norms.split(sizes):
        logs = own.log()
        known = logs.isfinite()
        parts.append(torch.where(known, logs - logs[known].mean(), 0.0))
    return torch.cat(parts)


def _is_bilinear(s: Search, problem: Problem, responses: _Responses) -> bool:
    if len(problem.sizes) != 2:
        return False
    z, n = responses.near(s.point.z, s.metric.root, responses.probes.draw()), problem.sizes[0]
    half = problem.evaluate(torch.cat([z[:n], s.point.z[n:]]))
    new = None if half is None else problem.point_at(z)
    if half is None or new is None or torch.equal(new.field, s.point.field):
        return False
    return is_uncoupled(s, problem, half, new)


def _weight_errors(s: Search, problem: Problem) -> list[float]:
    """In logarithms, how far each player's weight is from its own ‖Δz‖/‖ΔF‖ over the epoch.

    Only their ratios count, and only coordinates that moved. On a bilinear problem the target is
    PDLP's primal weight.
    """
    travel, root = s.point.z - s.epoch.start.z, s.metric.root
    response = (s.point.field - s.epoch.start.field) * root * (travel != 0)
    moves, changes = (list(map(length, v.split(problem.sizes))) for v in (travel / root, response))
    errors = {}
    for player, (move, change) in enumerate(
        zip(moves, moves[::-1] if s.bilinear else changes, strict=True)
    ):
        if (move or change) and max(move, change) < math.inf:
            still = STANDSTILL if move else -STANDSTILL
            errors[player] = math.log(move / change) if move and change else still
    mean = sum(errors.values()) / max(len(errors), 1)
    return [errors.get(player, mean) - mean for player in range(len(moves))]


def is_balanced(s: Search, problem: Problem) -> bool:
    return max(map(abs, _weight_errors(s, problem))) <= MAX_WEIGHT_CHANGE


def reweigh(s: Search, problem: Problem) -> None:
    """Go half of the way, since one epoch's estimate is noisy."""
    bound = MAX_WEIGHT_CHANGE * min(1, FREE_WEIGHT_CHANGES / max(s.tally.epochs, 1)) ** 2
    factors = [math.exp(max(-bound, min(e / 2, bound)) / 2) for e in _weight_errors(s, problem)]
    parts = zip(s.metric.root.split(problem.sizes), factors, strict=True)
    s.metric.root = torch.cat([own * factor for own, factor in parts])
