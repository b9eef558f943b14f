"""One step of an epoch: extra-gradient in general, and PDHG on a bilinear problem."""

import math
from typing import Protocol

import torch
from torch import Tensor

from ..._tensors import vector_norm
from .._model.problem import Point, Problem
from . import restarts
from .state import SolverState

# Backtracking (Khobotov 1987) aims at this share of the local bound ‖w − z‖ / ‖F(w) − F(z)‖,
STEP_MARGIN = 0.9
# and accepts a step of up to this multiple of that aim.
STEP_SLACK = 1.1
# A rejected step is multiplied by a factor between these two, and one that left the domain by the
# third. The factors shrink from trial to trial, since a first guess can be any distance off.
LEAST_CUT = 0.8
MOST_CUT = 1e-4
DOMAIN_CUT = 0.1
MAX_REJECTIONS = 30
# After iteration k the step grows by the share 1/k^0.6, as in PDLP.
GROWTH_EXPONENT = 0.6
# It grows by up to the first factor while it lies below its bound by more than the second.
FAST_GROWTH = 10.0
FAR_BELOW = 20.0
# A step that moves nothing may grow only while step·F is under this share of ‖z‖.
STILL = 1e-3
# PDHG needs step·‖J‖ < 1, and takes this share of that bound.
PRIMAL_DUAL_MARGIN = 0.95
# The PDHG steps between two tests that the problem is still bilinear.
CHECK_EVERY = 8
# A gradient that changes by fewer than this many eps counts as unchanged.
UNCHANGED_EPS = 16
# A move of fewer than this many eps gives no usable estimate of ‖J‖.
MEASURABLE_EPS = 1e3


class NoStepFound(FloatingPointError):
    """Backtracking gave up."""


class Step(Protocol):
    """A first-order method. It has no state of its own, so that checkpoints need not know it."""

    def take(self, state: SolverState, problem: Problem) -> bool:
        """Take one step from `state.point`, and return True if that ended the epoch."""


class ExtraGradientStep:
    """Extra-gradient, which converges on every monotone, Lipschitz problem."""

    def take(self, state: SolverState, problem: Problem) -> bool:
        if state.epoch.length == 0:
            restarts.begin(state, state.metric.residual_norm(problem, *state.point))
        _extra_gradient(state, problem)
        return restarts.end_at_the_better_point(state, problem)


class PrimalDualStep:
    """PDHG, for two players and a bilinear objective."""

    def take(self, state: SolverState, problem: Problem) -> bool:
        size = _primal_dual(state, problem)
        if size is None:
            return True
        if state.epoch.length == 1:
            restarts.begin(state, size)
        return restarts.record_and_test(state, size)


def _extra_gradient(state: SolverState, problem: Problem) -> None:
    """Take an extra-gradient step with backtracking, and adapt the step size for the next."""
    (z, field), metric, epoch = state.point, state.metric, state.epoch
    for rejections in range(MAX_REJECTIONS):
        cut = DOMAIN_CUT ** (1 + rejections // 4)
        if (ahead := problem.point_at(metric.moved(problem, z, field))) is not None:
            distance = vector_norm((ahead.z - z).div_(metric.scale))
            change = vector_norm((ahead.field - field).mul_(metric.scale))
            limit = STEP_MARGIN * distance / change if change and distance else math.inf
            if metric.step > STEP_SLACK * limit:
                cut = min(limit / metric.step, LEAST_CUT / 2 ** max(rejections - 1, 0))
                cut = max(cut, MOST_CUT ** (1 + rejections // 2))
            elif (new := problem.point_at(metric.moved(problem, z, ahead.field))) is not None:
                break
        metric.step = max(cut * metric.step, torch.finfo(z.dtype).tiny)
    else:
        raise NoStepFound(
            "AutoExtraGradient found no step that keeps the objective finite and its gradient "
            "continuous; check the objective's domain, and that the closure is not random"
        )
    state.point, epoch.length, epoch.total_weight = (
        new,
        epoch.length + 1,
        epoch.total_weight + metric.step,
    )
    state.counters.iterations += 1
    epoch.average = epoch.average.toward(ahead, metric.step / epoch.total_weight)
    # At a solution every step is admissible, and a growing one would overflow.
    if distance or 0 < vector_norm(new.field * metric.steps()) < STILL * vector_norm(new.z):
        gentle = metric.step * (1 + (state.counters.iterations + 1) ** -GROWTH_EXPONENT)
        metric.step = min(limit, max(gentle, min(limit / FAR_BELOW, FAST_GROWTH * metric.step)))


def _primal_dual(state: SolverState, problem: Problem) -> float | None:
    """PDHG, reflected and pulled toward the epoch's start (Lu and Yang 2024).

        z = T(u)        u ← (k + 1)/(k + 2)·(2z − u) + start/(k + 2)

    F is affine, so F(u) costs no call. Returns ‖u − T(u)‖ in PDHG's norm, or None if the epoch
    must end because the step was too long or the problem is not bilinear after all.
    """
    metric, epoch, n = state.metric, state.epoch, problem.sizes[0]
    if epoch.length == 0:
        epoch.average = epoch.start = state.point
    u, steps, new = epoch.average, metric.steps(), None
    target = torch.addcmul(u.z, steps, u.field, value=-1)
    half = problem.evaluate(torch.cat([problem.prox(target[:n].clone(), steps), state.point.z[n:]]))
    if half is not None:
        target[n:].addcmul_(steps[n:], half[n:] - u.field[n:], value=-2)
        new = problem.point_at(problem.prox(target, steps))
    checked = epoch.length % CHECK_EVERY == 0
    if half is None or new is None or (checked and not is_uncoupled(state, problem, half, new)):
        state.bilinear = False
        return None
    state.point, epoch.length = new, epoch.length + 1
    state.counters.iterations += 1
    epoch.average = u.toward(new, 2.0).toward(epoch.start, 1 / (epoch.length + 1))

    move, change = new.z - u.z, new.field - u.field
    if not (distance := vector_norm(move / metric.scale)):
        return 0.0
    coupling = 2 * metric.step * float((move[:n] / distance) @ (change[:n] / distance))
    if abs(coupling) > 1 and distance > MEASURABLE_EPS * problem.eps * vector_norm(
        new.z / metric.scale
    ):
        metric.step *= PRIMAL_DUAL_MARGIN / abs(coupling)
        # The iterates have been diverging, so the epoch is undone.
        if distance / metric.step > epoch.first_residual:
            state.point = epoch.start
        return None
    return distance * math.sqrt(max(1 - coupling, 0.0)) / metric.step


def is_uncoupled(state: SolverState, problem: Problem, half: Tensor, new: Point) -> bool:
    """Return True if neither player's gradient changed when only that player moved.

    That holds on a bilinear problem. `half` is the field after x moved, and `new` after y did too.
    """
    n, scale, old = problem.sizes[0], state.metric.scale, state.point.field
    own = vector_norm((half - torch.cat([old[:n], new.field[n:]])).mul_(scale))
    return own <= UNCHANGED_EPS * problem.eps * (
        vector_norm(new.field * scale) + vector_norm(old * scale)
    )
