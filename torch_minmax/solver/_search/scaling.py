"""Updates the diagonal preconditioner: Ruiz equilibration, and the balance between the players."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._tensors import vector_norm
from .._model.problem import Probes, Problem
from .state import SolverState
from .steps import PRIMAL_DUAL_MARGIN, is_uncoupled

# Equilibration takes (rounds, probes in each). It uses few probes while the rows' norms are far
# apart, and more in the last rounds, whose noise stays in the preconditioner.
COARSE = (12, 4)
FINE = (8, 6)
# Bounds on |log| of a row's norm over its player's mean: below the first nothing is rescaled, and
# below the second the coarse rounds end.
EVEN_ENOUGH = math.log(2.5)
COARSELY_EVEN = math.log(20)
# Among very many rows, the noise of a few probes alone exceeds those bounds somewhere, and would
# end up in the preconditioner. So a large problem is first tested with this many, and this bound.
MANY_PROBES = 24
EVEN_AMONG_MANY = math.log(5)
# The most that one round changes the logarithm of a scale.
MOST_CHANGE = 7.0
# The length of a probe, as a share of a usual move.
PROBE_SHARE = 0.1
# After a probe has left the domain, the next ones are shorter by this factor.
RETREAT = 100.0
POWER_ITERATIONS = 16
# The most that one restart changes the logarithm of the primal weight.
MAX_WEIGHT_CHANGE = math.log(10) / 2
# After this many restarts that bound falls as 1/k², so that the changes are summable.
FREE_WEIGHT_CHANGES = 100
# The error of log(weight) that is assumed for a player whose point or field did not change.
STANDSTILL = 3.0


class _FiniteDifferenceJvp:
    """Products of diag(scale)·J·diag(scale) with vectors, from differences at feasible points."""

    def __init__(self, state: SolverState, problem: Problem) -> None:
        self._problem, self.probes = problem, Probes(state.point.z, state.counters.iterations)
        (self._z, self._field), self._step = state.point, state.metric.step
        self._travel, self._shrink = state.point.z - state.epoch.start.z, 1.0

    def _probe_length(self, scale: Tensor) -> float:
        """Return about the distance that a step moves one coordinate."""
        measurable = self._problem.eps**0.25 * vector_norm(self._z / scale)
        size = max(measurable, PROBE_SHARE * vector_norm(self._travel / scale))
        size = size or self._step * vector_norm(self._field * scale)
        return self._shrink * size / math.sqrt(len(scale))

    def near(self, z: Tensor, scale: Tensor, direction: Tensor, share: float = 1.0) -> Tensor:
        """Return a feasible point near z in the given direction."""
        moved = torch.addcmul(z, scale, direction, value=share * self._probe_length(scale))
        return self._problem.feasible(moved, self._step * scale.square())

    def around(self, scale: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor] | None]:
        """Return a function from a direction to its feasible part and that part's product.

        The differences are taken a little inside the constraints, at the mean of some feasible
        points.
        """
        problem, start, unit = self._problem, self._z, PROBE_SHARE * self._probe_length(scale)
        draws = [self.probes.draw() for _ in range(2)]
        moves = [self.near(start, scale, sign * d) - start for d in draws for sign in (1, -1)]
        base = start + sum(moves) / len(moves)
        base_field = self._field if torch.equal(base, start) else problem.evaluate(base)

        def product(direction: Tensor) -> tuple[Tensor, Tensor] | None:
            z = self.near(base, scale, direction, PROBE_SHARE)
            if not unit or base_field is None or (field := problem.evaluate(z)) is None:
                self._shrink /= RETREAT
                return None
            return (z - base).div_(scale).div_(unit), (field - base_field).mul_(scale).div_(unit)

        return product

    def row_norms(self, scale: Tensor, probes: int) -> Tensor | None:
        """Estimate the norms of the Jacobian's rows by random probes, one for each block."""
        product, total = self.around(scale), torch.zeros_like(scale)
        for _ in range(probes):
            if (pair := product(self.probes.draw())) is None:
                return None
            total += pair[1].mul_(self._step).square_()
        return self._problem.block_mean(total).div_(probes).sqrt_().div_(self._step)

    def norm(self, scale: Tensor) -> float:
        """Estimate by power iteration the norm of a skew Jacobian, on the coordinates that move."""
        product, direction, estimate = self.around(scale), self.probes.draw(), 0.0
        moving = self._travel != 0
        for _ in range(POWER_ITERATIONS):
            if (pair := product(direction * moving)) is None or not vector_norm(
                pair[1].mul_(moving)
            ):
                break
            estimate = max(estimate, vector_norm(pair[1]) / vector_norm(pair[0]))
            direction = pair[1] / pair[1].abs().max()
        return estimate


def update_preconditioner(state: SolverState, problem: Problem) -> None:
    """Equilibrate the Jacobian, and switch to PDHG if the problem turns out to be bilinear."""
    if not state.bilinear:  # A bilinear problem has a constant Jacobian, so once is enough.
        jvp = _FiniteDifferenceJvp(state, problem)
        state.bilinear = _probe_for_bilinear(state, problem, jvp)
        _equilibrate(state, problem, jvp)
    if state.bilinear and (norm := _FiniteDifferenceJvp(state, problem).norm(state.metric.scale)):
        state.metric.step = PRIMAL_DUAL_MARGIN / norm


def _equilibrate(state: SolverState, problem: Problem, jvp: _FiniteDifferenceJvp) -> None:
    """Run Ruiz's equilibration (Ruiz 2001) in the 2-norm, on estimated row norms."""
    metric, counters, scale, largest = state.metric, state.counters, state.metric.scale, 0.0
    norms = jvp.row_norms(scale, MANY_PROBES) if problem.is_large else None
    if norms is not None and _deviations(norms, problem.sizes).abs().max() <= EVEN_AMONG_MANY:
        return
    for rounds, probes in COARSE, FINE:
        for _ in range(rounds):
            if (norms := jvp.row_norms(scale, probes)) is None:
                continue
            errors, largest = _deviations(norms, problem.sizes), float(norms.max())
            worst = float(errors.abs().max())
            if probes == COARSE[1] and worst <= COARSELY_EVEN:
                break
            if worst <= EVEN_ENOUGH and scale is metric.scale:
                return
            scale = scale * errors.div_(-2).clamp_(-MOST_CHANGE, MOST_CHANGE).exp_()
    if scale is not metric.scale and 0 < largest < math.inf:
        metric.scale, metric.step = scale, 1 / largest
        counters.first_residual, counters.restarts, counters.epochs, counters.wasted = 0.0, 0, 0, 0


def _deviations(norms: Tensor, sizes: list[int]) -> Tensor:
    """Return the logarithm of each row's norm minus its player's mean, and 0 for a row of zeros."""
    parts = []
    for own in norms.split(sizes):
        logs = own.log()
        known = logs.isfinite()
        parts.append(torch.where(known, logs - logs[known].mean(), 0.0))
    return torch.cat(parts)


def _probe_for_bilinear(state: SolverState, problem: Problem, jvp: _FiniteDifferenceJvp) -> bool:
    """Evaluate F at two nearby points, and return True if the problem looks bilinear."""
    if len(problem.sizes) != 2:
        return False
    z, n = jvp.near(state.point.z, state.metric.scale, jvp.probes.draw()), problem.sizes[0]
    half = problem.evaluate(torch.cat([z[:n], state.point.z[n:]]))
    new = None if half is None else problem.point_at(z)
    if half is None or new is None or torch.equal(new.field, state.point.field):
        return False
    return is_uncoupled(state, problem, half, new)


def _weight_errors(state: SolverState, problem: Problem) -> list[float]:
    """Return, for each player, the logarithm of ‖Δz‖/‖ΔF‖ over the epoch, minus their mean.

    Only coordinates that moved count. On a bilinear problem this gives PDLP's primal weight.
    """
    travel, scale = state.point.z - state.epoch.start.z, state.metric.scale
    response = (state.point.field - state.epoch.start.field) * scale * (travel != 0)
    moves, changes = (
        list(map(vector_norm, v.split(problem.sizes))) for v in (travel / scale, response)
    )
    errors = {}
    for player, (move, change) in enumerate(
        zip(moves, moves[::-1] if state.bilinear else changes, strict=True)
    ):
        if (move or change) and max(move, change) < math.inf:
            still = STANDSTILL if move else -STANDSTILL
            errors[player] = math.log(move / change) if move and change else still
    mean = sum(errors.values()) / max(len(errors), 1)
    return [errors.get(player, mean) - mean for player in range(len(moves))]


def is_balanced(state: SolverState, problem: Problem) -> bool:
    return max(map(abs, _weight_errors(state, problem))) <= MAX_WEIGHT_CHANGE


def update_primal_weight(state: SolverState, problem: Problem) -> None:
    """Rebalance the players' step sizes. It goes half of the way, since the estimate is noisy."""
    bound = MAX_WEIGHT_CHANGE * min(1, FREE_WEIGHT_CHANGES / max(state.counters.epochs, 1)) ** 2
    factors = [math.exp(max(-bound, min(e / 2, bound)) / 2) for e in _weight_errors(state, problem)]
    parts = zip(state.metric.scale.split(problem.sizes), factors, strict=True)
    state.metric.scale = torch.cat([own * factor for own, factor in parts])
