"""One step of an epoch: extra-gradient in general, and a faster one for a bilinear problem."""

import math

import torch
from torch import Tensor

from .._tensors import length
from ._problem import Point, Problem
from ._state import Search

# The step aims at this share of ‖w − z‖ / ‖F(w) − F(z)‖, and stands up to about the whole of it.
STEP_MARGIN, STEP_SLACK = 0.9, 1.1
# A rejected step shrinks between these factors, and one that left the domain by the last. All cuts
# deepen from trial to trial, since a first guess can be any distance off.
LEAST_CUT, MOST_CUT, BLIND_CUT, MAX_REJECTIONS = 0.8, 1e-4, 0.1, 30
# The step grows as in PDLP, by 1/k^0.6, but up to tenfold while it is this far below its limit.
GROWTH_EXPONENT, FAST_GROWTH, FAR_BELOW = 0.6, 10.0, 20.0
STILL = 1e-3  # a step that moves nothing may grow only while it asks for under this share of ‖z‖
PRIMAL_DUAL_MARGIN = 0.95  # PDHG needs step·‖J‖ < 1
CHECK_EVERY = 8  # steps of PDHG between tests that the problem is still bilinear
# In eps: a gradient that changes by less has not, and a shorter move says nothing of ‖J‖.
UNCHANGED, MEASURABLE = 16, 1e3


class NoStepFound(FloatingPointError):
    """Backtracking gave up."""


def extra_gradient(s: Search, problem: Problem) -> None:
    """With backtracking."""
    (z, field), metric, epoch = s.point, s.metric, s.epoch
    for rejections in range(MAX_REJECTIONS):
        cut = BLIND_CUT ** (1 + rejections // 4)
        if (ahead := problem.point_at(metric.moved(problem, z, field))) is not None:
            distance = length((ahead.z - z).div_(metric.root))
            change = length((ahead.field - field).mul_(metric.root))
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
    s.point, epoch.length, epoch.mass = new, epoch.length + 1, epoch.mass + metric.step
    s.tally.iterations += 1
    epoch.average = epoch.average.toward(ahead, metric.step / epoch.mass)
    # At a solution every step is admissible, and a growing one would overflow.
    if distance or 0 < length(new.field * metric.steps()) < STILL * length(new.z):
        gentle = metric.step * (1 + (s.tally.iterations + 1) ** -GROWTH_EXPONENT)
        metric.step = min(limit, max(gentle, min(limit / FAR_BELOW, FAST_GROWTH * metric.step)))


def primal_dual(s: Search, problem: Problem) -> float | None:
    """PDHG, reflected and pulled toward the epoch's start (Lu and Yang 2024).

        z = T(u)        u ← (k + 1)/(k + 2)·(2z − u) + start/(k + 2)

    F is affine, so F(u) costs no call. Returns ‖u − T(u)‖ in PDHG's norm, or None if the epoch
    must end because the step was too long or the problem is not bilinear after all.
    """
    metric, epoch, n = s.metric, s.epoch, problem.sizes[0]
    if epoch.length == 0:
        epoch.average = epoch.start = s.point
    u, steps, new = epoch.average, metric.steps(), None
    target = torch.addcmul(u.z, steps, u.field, value=-1)
    half = problem.evaluate(torch.cat([problem.prox(target[:n].clone(), steps), s.point.z[n:]]))
    if half is not None:
        target[n:].addcmul_(steps[n:], half[n:] - u.field[n:], value=-2)
        new = problem.point_at(problem.prox(target, steps))
    checked = epoch.length % CHECK_EVERY == 0
    if half is None or new is None or (checked and not is_uncoupled(s, problem, half, new)):
        s.bilinear = False
        return None
    s.point, epoch.length = new, epoch.length + 1
    s.tally.iterations += 1
    epoch.average = u.toward(new, 2.0).toward(epoch.start, 1 / (epoch.length + 1))

    move, change = new.z - u.z, new.field - u.field
    if not (distance := length(move / metric.root)):
        return 0.0
    coupling = 2 * metric.step * float((move[:n] / distance) @ (change[:n] / distance))
    if abs(coupling) > 1 and distance > MEASURABLE * problem.eps * length(new.z / metric.root):
        metric.step *= PRIMAL_DUAL_MARGIN / abs(coupling)
        if distance / metric.step > epoch.first_size:  # it has been growing
            s.point = epoch.start
        return None
    return distance * math.sqrt(max(1 - coupling, 0.0)) / metric.step


def is_uncoupled(s: Search, problem: Problem, half: Tensor, new: Point) -> bool:
    """Whether neither player's gradient changed when that player moved, first x and then y."""
    n, root, old = problem.sizes[0], s.metric.root, s.point.field
    own = length((half - torch.cat([old[:n], new.field[n:]])).mul_(root))
    return own <= UNCHANGED * problem.eps * (length(new.field * root) + length(old * root))
