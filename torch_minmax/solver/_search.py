"""AutoExtraGradient's algorithm, on one flat vector.

It alternates two phases. An *epoch* takes extra-gradient steps with backtracking until a restart
is due. A *burst* then follows the secant model for as long as that pays, and its best point
replaces the iterate only if it is much better.

Convergence on monotone, Lipschitz problems rests on the epochs. The n-th jump, to an average or to
a burst's point, needs a residual under JUMP_ALLOWANCE / n of the first one, and the players'
weights change by a bounded total. So either jumps go on and the residual tends to zero, or the
method ends as plain extra-gradient.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ._secants import Secants, length

STEP_MARGIN = 0.9  # the step aims at this share of ‖w − z‖ / ‖F(w) − F(z)‖
MAX_REJECTIONS = 25
# PDLP's restart rule (Applegate et al. 2021).
SUFFICIENT_DECAY, NECESSARY_DECAY, LONGEST_EPOCH = 0.2, 0.8, 0.36
BURST_GAIN = 0.2  # a burst must shrink the residual to this share
BURST_PATIENCE, PATIENCE_GROWTH = 8, 0.2
PROBE_LENGTH = 5.0  # in steps; with short probes rounding error grows from one pair to the next
MODEL_ERROR = 7.5  # a residual this many times its prediction discards the model
WASTE_LIMIT = 0.5  # failed bursts may cost this share of the epochs' evaluations
JUMP_ALLOWANCE = 1e3
MAX_WEIGHT_CHANGE, FREE_WEIGHT_CHANGES = math.log(10) / 2, 100


class NoStepFound(FloatingPointError):
    """Backtracking gave up."""


class Problem(Protocol):
    sizes: list[int]  # of the players, in order

    def evaluate(self, z: Tensor) -> Tensor | None:
        """F(z), or None where the objective or F is not finite."""

    def prox(self, z: Tensor, steps: list[float]) -> Tensor:
        """Each player's prox with its own step."""


@dataclass
class Search:
    """All that the algorithm remembers, as tensors and numbers. F(name) is in name_field."""

    z: Tensor
    z_field: Tensor
    average: Tensor  # of the epoch's midpoints
    average_field: Tensor  # the average of their fields, which is F(average) if F is affine
    start: Tensor  # of the epoch
    start_field: Tensor
    best: Tensor  # of the burst
    best_field: Tensor
    probe: Tensor  # the burst's latest point, and its residual
    probe_residual: Tensor
    moves: Tensor
    changes: Tensor
    log_weights: list[float]  # player i steps by step·exp(log_weights[i])
    step: float
    first_residual: float = 0.0
    start_residual: float = 0.0
    last_residual: float = math.inf
    best_residual: float = 0.0
    milestone: float = 0.0  # the residual at which the burst last made real progress
    mass: float = 0.0
    iterations: int = 0
    epochs: int = 0
    epoch_length: int = 0
    jumps: int = 0
    bursting: bool = False
    burst_length: int = 0
    burst_idle: int = 0
    secant_count: int = 0
    wasted: int = 0

    @classmethod
    def begin(cls, z: Tensor, field: Tensor, players: int, history: int) -> "Search":
        step = 0.1 * max(length(z), 1.0) / (length(field) or 1.0)
        moves, changes = z.new_zeros(history, len(z)), z.new_zeros(history, len(z))
        pairs = [tensor.clone() for tensor in (z, field) * 5]
        return cls(*pairs, moves, changes, [0.0] * players, step)  # type: ignore[call-arg, arg-type]

    def point(self) -> tuple[Tensor, Tensor]:
        """The point to show the user, and its field."""
        return (self.best, self.best_field) if self.bursting else (self.z, self.z_field)


class Iteration:
    """Advances a `Search` by one extra-gradient step or one probe of a burst."""

    def __init__(self, search: Search, problem: Problem) -> None:
        self._s, self._problem = search, problem
        self._set_metric()

    def run(self) -> None:
        s = self._s
        if s.bursting:
            self._probe()
            return
        if s.epoch_length == 0:
            s.start_residual, s.last_residual = self._size(s.z, s.z_field), math.inf
            s.first_residual = s.first_residual or s.start_residual
        self._extra_gradient_step()
        if self._restarted():
            # A burst is slow in a badly weighted metric, and delays the next correction.
            balanced = all(abs(e) <= MAX_WEIGHT_CHANGE for e in self._weight_errors().values())
            if len(s.moves) and balanced and s.wasted <= WASTE_LIMIT * 2 * s.iterations:
                self._begin_burst()
            else:
                self._reweigh()

    # The metric in which player i has weight wᵢ: there z is z/√wᵢ, and F is F·√wᵢ.

    def _set_metric(self) -> None:
        self._weights = [math.exp(value) for value in self._s.log_weights]
        roots = zip(self._problem.sizes, self._weights, strict=True)
        self._root = torch.cat([self._s.z.new_full((size,), w**0.5) for size, w in roots])
        self._weight = self._root.square()

    def _moved(self, z: Tensor, field: Tensor) -> Tensor:
        step = self._s.step
        target = torch.addcmul(z, self._weight, field, value=-step)
        return self._problem.prox(target, [step * weight for weight in self._weights])

    def _residual(self, z: Tensor, field: Tensor) -> Tensor:
        return (z - self._moved(z, field)).div_(self._root).div_(self._s.step)

    def _size(self, z: Tensor, field: Tensor) -> float:
        return length(self._residual(z, field))

    # Epochs.

    def _extra_gradient_step(self) -> None:
        s = self._s
        for _ in range(MAX_REJECTIONS):
            w = self._moved(s.z, s.z_field)
            w_field = self._problem.evaluate(w)
            if w_field is None:
                s.step /= 10
                continue
            distance = length((w - s.z).div_(self._root))
            change = length((w_field - s.z_field).mul_(self._root))
            limit = STEP_MARGIN * distance / change if change and distance else math.inf
            if s.step > 1.1 * limit:
                s.step = max(min(limit, 0.8 * s.step), s.step / 1e4)
                continue
            z = self._moved(s.z, w_field)
            z_field = self._problem.evaluate(z)
            if z_field is not None:
                break
            s.step /= 10
        else:
            raise NoStepFound(
                "AutoExtraGradient found no step that keeps the objective finite and its gradient "
                "continuous; check the objective's domain, and that the closure is not random"
            )
        s.iterations, s.epoch_length = s.iterations + 1, s.epoch_length + 1
        s.mass += s.step
        s.average = s.average.lerp(w, s.step / s.mass)
        s.average_field = s.average_field.lerp(w_field, s.step / s.mass)
        s.z, s.z_field = z, z_field
        # At a solution every step is admissible, and a growing one would overflow.
        if distance or 0 < s.step * length(z_field * self._weight) < 1e-3 * length(z):
            gentle = s.step * (1 + (s.iterations + 1) ** -0.6)
            s.step = min(limit, max(gentle, min(limit / 20, 10 * s.step)))

    def _restarted(self) -> bool:
        """End the epoch if that is due, at the better of its average and its last point."""
        s = self._s
        if s.epoch_length > 8 and s.epoch_length % 4:
            return False
        of_average, of_last = self._size(s.average, s.average_field), self._size(s.z, s.z_field)
        residual, previous = min(of_average, of_last), s.last_residual
        s.last_residual = residual
        if not (
            residual < SUFFICIENT_DECAY * s.start_residual
            or previous < residual < NECESSARY_DECAY * s.start_residual
            or s.epoch_length >= LONGEST_EPOCH * s.iterations
        ):
            return False
        if of_average < of_last:
            average = self._feasible(s.average)
            field = self._problem.evaluate(average)
            if field is not None:
                self._jump(average, field, self._size(average, field))
        s.epochs, s.epoch_length, s.mass = s.epochs + 1, 0, 0.0
        return True

    def _jump(self, z: Tensor, field: Tensor, residual: float) -> None:
        s = self._s
        if residual * (s.jumps + 1) <= JUMP_ALLOWANCE * s.first_residual:
            s.z, s.z_field, s.jumps = z, field, s.jumps + 1

    def _feasible(self, z: Tensor) -> Tensor:
        """With a vanishing step a prox enforces its constraints and ignores its penalties."""
        return self._problem.prox(z.clone(), [1e-20 * self._s.step * w for w in self._weights])

    def _weight_errors(self) -> dict[int, float]:
        """In logarithms, how far each player's weight is from its own ‖Δz‖/‖ΔF‖ over the epoch.

        Only their ratios count. On a bilinear problem the target is PDLP's primal weight.
        """
        s, sizes = self._s, self._problem.sizes
        moves = [length(part) for part in (s.z - s.start).split(sizes)]
        changes = [length(part) for part in (s.z_field - s.start_field).split(sizes)]
        errors = {
            player: math.log(move) - math.log(change) - s.log_weights[player]
            for player, (move, change) in enumerate(zip(moves, changes, strict=True))
            if 0 < move < math.inf and 0 < change < math.inf
        }
        return {player: e - sum(errors.values()) / len(errors) for player, e in errors.items()}

    def _reweigh(self) -> None:
        s = self._s
        bound = MAX_WEIGHT_CHANGE * min(1, FREE_WEIGHT_CHANGES / s.epochs) ** 2
        for player, error in self._weight_errors().items():
            s.log_weights[player] += max(-bound, min(error / 2, bound))
        s.start, s.start_field = s.z, s.z_field

    # Bursts.

    def _begin_burst(self) -> None:
        s = self._s
        s.best, s.best_field = s.z, s.z_field
        s.probe, s.probe_residual = s.z / self._root, self._residual(s.z, s.z_field)
        s.start_residual = s.best_residual = s.milestone = length(s.probe_residual)
        s.bursting, s.burst_length, s.burst_idle, s.secant_count = True, 0, 0, 0

    def _probe(self) -> None:
        s = self._s
        secants = Secants(s.moves, s.changes, s.secant_count)
        base, direction = secants.minimise(s.probe, s.probe_residual)
        predicted = length(direction)
        if s.burst_length % 2:
            # In a pure rotation the residual repeats at every other probe, where Anderson's usual
            # direction would learn nothing. The newest change always leads somewhere new.
            direction = secants.newest_change() * predicted
        z = self._feasible(base.sub_(direction, alpha=PROBE_LENGTH * s.step).mul_(self._root))
        field = self._problem.evaluate(z)
        s.burst_length, s.burst_idle = s.burst_length + 1, s.burst_idle + 1
        if field is None:
            self._end_burst()
            return

        probe, residual = z / self._root, self._residual(z, field)
        size = length(residual)
        if size < s.best_residual and self._is_monotone_toward(z, field):
            s.best, s.best_field, s.best_residual = z, field, size
            if size < 0.95 * s.milestone:
                s.milestone, s.burst_idle = size, 0
        if size > MODEL_ERROR * predicted:  # the curvature or the active constraints have changed
            secants.count = 0
        learned = secants.add(probe - s.probe, residual - s.probe_residual)
        s.probe, s.probe_residual, s.secant_count = probe, residual, secants.count
        if not learned or s.burst_idle > BURST_PATIENCE + PATIENCE_GROWTH * s.burst_length:
            self._end_burst()

    def _is_monotone_toward(self, z: Tensor, field: Tensor) -> bool:
        """The model is as content with a point that repels as with a saddle point."""
        move, change = (z - self._s.z) / self._root, (field - self._s.z_field) * self._root
        return float(move @ change) >= -0.05 * length(move) * length(change)

    def _end_burst(self) -> None:
        s = self._s
        s.bursting = False
        if s.best_residual < BURST_GAIN * s.start_residual:
            self._jump(s.best, s.best_field, s.best_residual)
        else:
            s.wasted += s.burst_length
        self._reweigh()
