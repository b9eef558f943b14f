"""Anderson acceleration with truncated Gram-Schmidt (Tang, Xu, He, Saad and Xi 2024).

Each new change of the residual is made orthogonal to the stored ones before the oldest is dropped.
On a bilinear game that loses nothing: a short history then acts like GMRES with a full one, which
the usual sliding window does not.
"""

from torch import Tensor

from .._kernels.secants import Secants
from .._tensors import length
from ._problem import Problem
from ._restarts import jump
from ._state import SearchState

BURST_GAIN = 0.2  # a burst must shrink the residual to this share
BURST_PATIENCE, PATIENCE_GROWTH = 8, 0.2
TRUST = 0.02
PROBE_LENGTH = 5.0  # in steps; with short probes rounding error grows from one pair to the next
MODEL_ERROR = 7.5  # a residual this many times its prediction discards the model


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
        direction = secants.newest() * predicted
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
    change = residual - s.probe_residual
    learned = bool(change.any())
    if size > MODEL_ERROR * predicted:
        secants.count = 0
    secants.add(point - s.probe, change)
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
