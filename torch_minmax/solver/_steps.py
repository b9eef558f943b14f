"""One step of an epoch: extra-gradient in general, and a faster one for a bilinear problem."""

import math

import torch
from torch import Tensor

from .._tensors import length
from ._problem import Problem
from ._state import SearchState

STEP_MARGIN = 0.9  # the step aims at this share of ‖w − z‖ / ‖F(w) − F(z)‖
MAX_REJECTIONS = 30


class NoStepFound(FloatingPointError):
    """Backtracking gave up."""


def extra_gradient(s: SearchState, problem: Problem) -> None:
    """With backtracking. The cuts deepen, since a first guess can be any distance off."""
    least = torch.finfo(s.z.dtype).tiny
    for rejections in range(MAX_REJECTIONS):
        w = s.moved(problem, s.z, s.z_field)
        if (w_field := problem.evaluate(w)) is not None:
            distance = length((w - s.z).div_(s.root))
            change = length((w_field - s.z_field).mul_(s.root))
            limit = STEP_MARGIN * distance / change if change and distance else math.inf
            if s.step > 1.1 * limit:
                s.step = max(
                    min(limit, 0.8 * s.step / 2 ** max(rejections - 1, 0)),
                    s.step / 1e4 ** (1 + rejections // 2),
                    least,
                )
                continue
            z = s.moved(problem, s.z, w_field)
            if (z_field := problem.evaluate(z)) is not None:
                break
        s.step = max(s.step / 10 ** (1 + rejections // 4), least)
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
    if distance or 0 < length(z_field * s.steps()) < 1e-3 * length(z):
        gentle = s.step * (1 + (s.iterations + 1) ** -0.6)
        s.step = min(limit, max(gentle, min(limit / 20, 10 * s.step)))


def primal_dual(s: SearchState, problem: Problem) -> float | None:
    """PDHG, reflected and pulled toward the epoch's start (Lu and Yang 2024).

        z = T(u)        u ← (k + 1)/(k + 2)·(2z − u) + start/(k + 2)

    F is affine, so F(u) costs no call. Returns ‖u − T(u)‖ in PDHG's norm, or None if the epoch
    must end because the step was too long or the problem is not bilinear after all.
    """
    if s.epoch_length == 0:
        s.average, s.average_field = s.start, s.start_field = s.z, s.z_field
    u, u_field, n = s.average, s.average_field, problem.sizes[0]
    steps = s.steps()
    target = torch.addcmul(u, steps, u_field, value=-1)
    half = problem.evaluate(torch.cat([problem.prox(target[:n].clone(), steps), s.z[n:]]))
    field = None
    if half is not None:
        target[n:].addcmul_(steps[n:], half[n:] - u_field[n:], value=-2)
        field = problem.evaluate(z := problem.prox(target, steps))
    if (
        half is None
        or field is None
        or not (s.epoch_length % 8 or is_uncoupled(s, problem, half, field))
    ):
        s.bilinear = False
        return None
    s.z, s.z_field = z, field
    s.iterations, s.epoch_length = s.iterations + 1, s.epoch_length + 1
    pull = 1 / (s.epoch_length + 1)
    s.average = u.lerp(z, 2.0).lerp_(s.start, pull)
    s.average_field = u_field.lerp(field, 2.0).lerp_(s.start_field, pull)

    move = z - u
    distance = length(move / s.root)
    if not distance:
        return 0.0
    coupling = 2 * s.step * float((move[:n] / distance) @ ((field - u_field)[:n] / distance))
    if abs(coupling) > 1 and distance > 1e3 * problem.eps * length(z / s.root):
        s.step *= 0.95 / abs(coupling)
        if distance / s.step > s.start_residual:  # it has been growing
            s.z, s.z_field = s.start, s.start_field
        return None
    return distance * math.sqrt(max(1 - coupling, 0.0)) / s.step


def is_uncoupled(s: SearchState, problem: Problem, half: Tensor, field: Tensor) -> bool:
    """Whether neither player's gradient changed when that player moved, first x and then y."""
    n = problem.sizes[0]
    own = length((half - torch.cat([s.z_field[:n], field[n:]])).mul_(s.root))
    return own <= 16 * problem.eps * (length(field * s.root) + length(s.z_field * s.root))
