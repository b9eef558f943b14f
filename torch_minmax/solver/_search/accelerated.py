"""The accelerated primal-dual method, for a large problem with one strongly convex player.

Call that player x, whichever it is. The objective must be linear in the other one, y. A step is

    y⁺ = prox(y − σ·(F₂(x) + θ·(F₂(x) − F₂(x_prev)))),        x⁺ = prox(x − τ·F₁(x, y⁺)),

with θ = σ_prev / σ. The ratio σ/τ grows by the factor 1 + μ·τ at each step, where μ is the modulus
of strong convexity (Chambolle and Pock 2011; Hamedani and Aybat 2021). The gap then falls as 1/k².

The modulus and the Lipschitz constants are estimated from the steps themselves. An epoch of this
method lasts only while its residual keeps falling, and it is undone if it ends on a larger one than
it began with. The next try waits for the ordinary steps to take several times as many calls. So
wrong estimates cost a bounded share of the calls, and convergence still rests on those steps.
"""

import math
from typing import NamedTuple

from torch import Tensor

from ..._tensors import vector_norm
from .._model.metric import DiagonalPreconditioner
from .._model.problem import Point, Probes, Problem
from .state import AcceleratedEpoch, SolverState
from .steps import MEASURABLE_EPS, UNCHANGED_EPS

# The first try follows the first epoch, and each later one waits for the calls to grow this much.
RETRY_FACTOR = 4
# Each try begins with a modulus this many times smaller, in case the last one was too large.
MODULUS_CUT = 4.0
# A random probe shows the mean of the squared singular values, and this is a guess at the largest.
PEAK_OVER_MEAN = 2.0
# An estimate of a Lipschitz constant that a step exceeds is raised to this multiple of what it saw.
RAISE = 1.05
# The estimates are updated at each of the first steps, and then at intervals.
ALWAYS_MEASURED_STEPS = 16
SLOPES_INTERVAL = 4
# The epoch is checked after this many steps, and again whenever its steps have doubled.
FIRST_CHECK = 32
# From the second check on, it ends if y has travelled less than this share of x's distance since
# the last one, each in units of the root of its own step. Then τ has become too short for x.
LEAST_TRAVEL = 0.1
# From this many steps on, it also ends unless the residual is this share of the larger one at the
# last two checks. The residual of a good run oscillates, and at first can even stand still.
PATIENCE = 256
REQUIRED_DECAY = 0.6


class _Slopes(NamedTuple):
    """⟨ΔF₁, Δx⟩ and ‖ΔF₂‖², each over ‖Δx‖², for a move of x alone."""

    curvature: float
    coupling: float


def try_to_begin(state: SolverState, problem: Problem) -> bool:
    """Begin an accelerated epoch and return True, if a try is due and two probes allow it."""
    plan, calls = state.acceleration, state.counters.calls
    if plan is None or len(problem.sizes) != 2:
        return False
    if calls < RETRY_FACTOR * plan.tried_at:
        return False
    plan.tried_at = calls
    if (found := _strongly_convex_player(state, problem)) is None:
        return False
    x, y, (curvature, coupling), of_prox = found

    # At first the curvature and the coupling each take half of the room that x's step has. Those
    # steps become the epoch's preconditioner, in which points are ranked whatever the units.
    tau = 1 / (2 * (curvature + of_prox))
    sigma = 1 / (2 * PEAK_OVER_MEAN * coupling * tau)
    scale = state.metric.scale.clone()
    scale[x] *= tau**0.5
    scale[y] *= sigma**0.5
    metric, at = DiagonalPreconditioner(scale, 1.0), state.point
    residual = metric.residual_norm(problem, *at)
    plan.epoch = AcceleratedEpoch(
        x=x,
        y=y,
        earlier_metric=state.metric,
        squares=scale.square(),
        modulus=plan.trust * curvature * tau,
        prox_modulus=of_prox * tau,
        curvature=curvature * tau,
        coupling=1 / 2,
        last_field=at.field[y],
        checked=at,
        checked_residuals=(residual, residual),
    )
    state.metric, state.epoch.start, state.epoch.first_residual = metric, at, residual
    return True


def _strongly_convex_player(
    state: SolverState, problem: Problem
) -> tuple[slice, slice, _Slopes, float] | None:
    """Return the places of x and y, the slopes, and the modulus of x's prox, or None."""
    at, scale, eps = state.point, state.metric.scale, problem.eps
    first, second = slice(0, problem.sizes[0]), slice(problem.sizes[0], len(scale))
    moved_first, moved_second = _probe(state, problem, first), _probe(state, problem, second)
    if moved_first is None or moved_second is None:
        return None
    roles = (first, second, moved_first, moved_second), (second, first, moved_second, moved_first)
    for player, (x, y, moved_x, moved_y) in enumerate(roles):
        own_change = vector_norm((moved_y.field[y] - at.field[y]) * scale[y])
        is_linear_in_y = own_change <= UNCHANGED_EPS * eps * vector_norm(at.field[y] * scale[y])
        slopes = _slopes(problem, scale, x, y, at, moved_x)
        if not (is_linear_in_y and slopes and slopes.coupling):
            continue
        # On a bilinear problem F₁ does not change, or only by rounding error.
        own_change = vector_norm((moved_x.field[x] - at.field[x]) * scale[x])
        if own_change <= UNCHANGED_EPS * eps * vector_norm(at.field[x] * scale[x]):
            slopes = slopes._replace(curvature=0.0)
        of_prox = problem.prox_modulus(player) * float(scale[x].min()) ** 2
        if slopes.curvature >= 0 and slopes.curvature + of_prox > 0:
            return x, y, slopes, of_prox
    return None


def _probe(state: SolverState, problem: Problem, place: slice) -> Point | None:
    """Evaluate F with one player moved at random, by a small share of its size or of its step."""
    (z, field), metric = state.point, state.metric
    scale = metric.scale[place]
    size = max(vector_norm(z[place] / scale), metric.step * vector_norm(field[place] * scale))
    length = problem.eps**0.25 * size / math.sqrt(max(len(scale), 1))
    moved, probe = z.clone(), z.clone()
    moved[place].addcmul_(scale, Probes(scale, state.counters.calls).draw(), value=length)
    probe[place] = problem.feasible(moved, metric.steps())[place]
    return problem.point_at(probe)


def _slopes(
    problem: Problem, scale: Tensor, x: slice, y: slice, before: Point, after: Point
) -> _Slopes | None:
    """Return the slopes between two points, or None if rounding error would swamp them."""
    move = (after.z[x] - before.z[x]).div_(scale[x])
    length = vector_norm(move)
    if length <= MEASURABLE_EPS * problem.eps * vector_norm(after.z[x] / scale[x]):
        return None
    change = (after.field - before.field).mul_(scale)
    curvature = float(change[x] @ move.div_(length)) / length
    return _Slopes(curvature, (vector_norm(change[y]) / length) ** 2)


class AcceleratedStep:
    """A `Step` for the epoch that `try_to_begin` has prepared. It takes two calls."""

    def take(self, state: SolverState, problem: Problem) -> bool:
        plan = state.acceleration
        assert plan is not None and plan.epoch is not None
        if _step(state, problem, plan.epoch) and _still_pays(state, problem, plan.epoch):
            return False
        if not state.metric.residual_norm(problem, *state.point) < state.epoch.first_residual:
            state.point = state.epoch.start
        state.metric, plan.epoch = plan.epoch.earlier_metric, None
        plan.tried_at, plan.trust = state.counters.calls, plan.trust / MODULUS_CUT
        return True


def _step(state: SolverState, problem: Problem, epoch: AcceleratedEpoch) -> bool:
    """Take one step and update the estimates. Return False if F is not finite on the way."""
    (z, field), x, y = state.point, epoch.x, epoch.y
    # The longest step with τ·curvature + τ·σ·coupling ≤ 1, for σ = ratio·τ.
    root = math.sqrt(epoch.curvature**2 + 4 * epoch.ratio * epoch.coupling)
    tau = 2 / (epoch.curvature + root)
    sigma = epoch.ratio * tau

    def moved(z: Tensor, place: slice, force: Tensor, step: float) -> Point | None:
        steps, z = epoch.squares[place] * step, z.clone()
        problem.prox(z[place].addcmul_(steps, force, value=-1), steps, place.start)
        return problem.point_at(z)

    half = moved(z, y, field[y].lerp(epoch.last_field, -epoch.last_sigma / sigma), sigma)
    new = None if half is None else moved(half.z, x, half.field[x], tau)
    if half is None or new is None:
        return False
    state.point, epoch.last_field, epoch.last_sigma = new, field[y], sigma
    state.epoch.length += 1
    state.counters.iterations += 1

    is_due = (
        state.epoch.length <= ALWAYS_MEASURED_STEPS or state.epoch.length % SLOPES_INTERVAL == 0
    )
    if is_due and (slopes := _slopes(problem, state.metric.scale, x, y, half, new)):
        curvature, coupling = slopes
        epoch.modulus = max(min(epoch.modulus, curvature), 0.0)
        if tau * (curvature + sigma * coupling) > 1:
            epoch.curvature = max(epoch.curvature, RAISE * curvature)
            epoch.coupling = max(epoch.coupling, RAISE * coupling)
    epoch.ratio *= 1 + (epoch.modulus + epoch.prox_modulus) * tau
    return True


def _still_pays(state: SolverState, problem: Problem, epoch: AcceleratedEpoch) -> bool:
    """Return False if a check is due, and finds that the method is not what this problem needs."""
    length = state.epoch.length
    if length < FIRST_CHECK or length & (length - 1):  # The checks come at the powers of two.
        return True
    residual = state.metric.residual_norm(problem, *state.point)
    travel = (state.point.z - epoch.checked.z).div_(state.metric.scale)
    of_x, of_y = vector_norm(travel[epoch.x]) * epoch.ratio**0.5, vector_norm(travel[epoch.y])
    has_decayed = length < PATIENCE or residual < REQUIRED_DECAY * max(epoch.checked_residuals)
    epoch.checked, epoch.checked_residuals = state.point, (epoch.checked_residuals[1], residual)
    return has_decayed and (length == FIRST_CHECK or of_y >= LEAST_TRAVEL * of_x)
