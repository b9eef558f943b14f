"""Anderson acceleration with truncated Gram-Schmidt (Tang, Xu, He, Saad and Xi 2024).

Each new change of the residual is made orthogonal to the stored ones before the oldest is dropped.
On a bilinear game that loses nothing: a short history then acts like GMRES with a full one, which
the usual sliding window does not.
"""

import torch
from torch import Tensor

from .._tensors import length
from ._problem import Problem
from ._restarts import jump
from ._state import SearchState

BURST_GAIN = 0.2  # a burst must shrink the residual to this share
BURST_PATIENCE, PATIENCE_GROWTH = 8, 0.2
TRUST = 0.02
PROBE_LENGTH = 5.0  # in steps; with short probes rounding error grows from one pair to the next
MODEL_ERROR = 7.5  # a residual this many times its prediction discards the model


class Secants:
    """Rows of `changes` are orthonormal, and moving by a row of `moves` causes that change."""

    def __init__(self, moves: Tensor, changes: Tensor, count: int) -> None:
        self._moves, self._changes = moves, changes
        self.count = count

    def add(self, move: Tensor, change: Tensor) -> bool:
        """Store a pair, or return False if it holds no information."""
        size = length(change)
        if not size > 0:
            return False
        row = self.count % len(self._moves)
        self._moves[row], self._changes[row] = 0, 0
        new_move, new_change = self.minimise(*self.minimise(move, change))  # twice, for rounding
        left = length(new_change)
        if left <= 8 * torch.finfo(change.dtype).eps ** 0.5 * size:  # only rounding error is new
            self.count, row, new_move, new_change, left = 0, 0, move, change, size
        self._moves[row], self._changes[row] = new_move / left, new_change / left
        self.count += 1
        return True

    def minimise(self, point: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The point near `point` whose residual the model predicts least, and that residual."""
        moves, changes = self._moves[: self.count], self._changes[: self.count]
        shares = changes @ residual
        return point - shares @ moves, residual - shares @ changes

    def newest_change(self) -> Tensor:
        return self._changes[(self.count - 1) % len(self._changes)]


def begin(s: SearchState, problem: Problem) -> None:
    s.best, s.best_field = s.z, s.z_field
    s.probe, s.probe_residual = s.z / s.root, s.residual(problem, s.z, s.z_field)
    s.start_residual = s.best_residual = s.milestone = length(s.probe_residual)
    s.bursting, s.burst_length, s.burst_idle, s.secant_count = True, 0, 0, 0


def probe(s: SearchState, problem: Problem) -> None:
    """Try the point that the model suggests, learn from it, and end a burst that does not pay."""
    secants = Secants(s.moves, s.changes, s.secant_count)
    base, direction = secants.minimise(s.probe, s.probe_residual)
    predicted = length(direction)
    if s.burst_length % 2:
        # In a pure rotation the residual repeats at every other probe, where Anderson's usual
        # direction would learn nothing. The newest change always leads somewhere new.
        direction = secants.newest_change() * predicted
    z = base.sub_(direction, alpha=PROBE_LENGTH * s.step).mul_(s.root)
    field = problem.evaluate(z := problem.feasible(z, s.steps())) if z.isfinite().all() else None
    s.burst_length, s.burst_idle = s.burst_length + 1, s.burst_idle + 1
    if field is None:
        _end(s)
        return

    point, residual = z / s.root, s.residual(problem, z, field)
    size = length(residual)
    if size < s.best_residual and _is_monotone_toward(s, z, field):
        s.best, s.best_field, s.best_residual = z, field, size
        if size < 0.95 * s.milestone:
            s.milestone, s.burst_idle = size, 0
    if size > MODEL_ERROR * predicted:  # the curvature or the active constraints have changed
        secants.count = 0
    learned = secants.add(point - s.probe, residual - s.probe_residual)
    s.probe, s.probe_residual, s.secant_count = point, residual, secants.count
    patience = BURST_PATIENCE + PATIENCE_GROWTH * s.burst_length
    if secants.count >= s.burst_length:  # a model that has never failed deserves a longer wait
        patience += TRUST * s.calls
    if not learned or s.burst_idle > patience:
        _end(s)


def _is_monotone_toward(s: SearchState, z: Tensor, field: Tensor) -> bool:
    """The model is as content with a point that repels as with a saddle point."""
    move, change = (z - s.z) / s.root, (field - s.z_field) * s.root
    return float(move @ change) >= -0.05 * length(move) * length(change)


def _end(s: SearchState) -> None:
    s.bursting = False
    if s.best_residual < BURST_GAIN * s.start_residual:
        jump(s, s.best, s.best_field, s.best_residual)
    else:
        s.wasted += s.burst_length
