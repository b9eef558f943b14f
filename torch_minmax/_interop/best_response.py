"""Trains one player against the others for a while, and judges whether it got far enough."""

import math
from collections.abc import Callable
from itertools import pairwise
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from .._tensors import wide_copy
from .first_layer import FirstLayer
from .sandbox import before_each_module, sandbox, seed_all
from .torch_calls import eager

BETAS = (0.5, 0.99)
# The loss is checked at the start, and after each of this many equal parts of the steps.
PARTS = 4
# If a part has not lowered the loss, the next starts from the best point at this share of the rate.
RETREAT = 0.2
# The calls of a random loss whose mean makes one check.
CALLS_PER_CHECK = 16
# A step of Adam changes a layer's output in proportion to its number of inputs. `lr` is meant for
# layers with up to this many, and a wider network gets a smaller rate.
REFERENCE_INPUTS = 64
# Two losses differ if they are further apart than these shares of what the training has gained, of
# the loss itself, and of its standard deviation from batch to batch.
SHARE_OF_GAIN, SHARE_OF_LOSS, SHARE_OF_NOISE = 0.1, 0.01, 0.25
ROUNDING = 1e-6  # The share of a float32 loss that its rounding errors may make up.
# A first gradient with a smaller norm is scaled up to this, so that Adam's eps does not drown it.
SMALLEST_GRADIENT = 1e-4
# To see whether the adversary has arrived, its move in the second half of the steps is continued by
# these factors. With the first, it goes about as far again as it has come.
EXTRAPOLATIONS = [4.0**power for power in range(1, 9)]

_NOT_FINITE = (
    "worst_case met a loss or a gradient that is not finite, so the value may be too low; check "
    "the data and both players for NaN and infinity, or lower lr"
)
_NOT_ARRIVED = (
    "worst_case stopped while the adversary was still far from its best response, so the value "
    "is too low; raise steps or lr, and check that the loss is bounded below"
)
_OVERSHOOTS = (
    "every attempt of worst_case made the adversary worse, so the value may be too low; lower lr"
)
_FAINT_INPUTS = (
    "worst_case has stalled, and the adversary's inputs differ too little for its weights, so "
    "the value may be too low; scale the data to a standard deviation of about 1"
)
_OFFSET_INPUTS = (
    "the adversary's inputs differ little for their distance from zero, which slows worst_case "
    "down, so the value may be too low; shift the data to a mean of 0"
)
_ONE_BATCH = (
    "loss() gives the adversary the same batch at every call, and it has enough parameters to "
    "learn that batch by heart, so the value may be too high; draw a new batch inside loss(), or "
    "pass held_out"
)


def _scalar(value: object) -> Tensor:
    if not isinstance(value, Tensor) or value.numel() != 1:
        raise ValueError("loss() must return a scalar tensor, and not call backward itself")
    return value


def _number(value: Any) -> float:
    """Convert what `held_out` returned: a number, or a tensor or an array with one entry."""
    if hasattr(value, "item") and math.prod(getattr(value, "shape", ())) == 1:
        value = value.item()
    if not isinstance(value, Real):
        found = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else repr(value)
        raise ValueError(f"held_out() must return a scalar, such as the mean loss, got {found}")
    return float(value)


def _noise_of(values: list[float]) -> float:
    """Estimate a standard deviation from successive differences, which ignore a slow drift."""
    return math.hypot(*(b - a for a, b in pairwise(values))) / math.sqrt(2 * len(values) or 1)


def _rate_for(params: list[Tensor], lr: float) -> float:
    inputs = [param.shape[1:].numel() for param in params if param.dim() > 1]
    is_network = len(inputs) > 1
    return lr * REFERENCE_INPUTS / max(REFERENCE_INPUTS, *inputs) if is_network else lr


@eager
def least_loss(
    loss: Callable[[], Tensor],
    held_out: Callable[[], Any] | None,
    params: list[Tensor],
    modules: list[nn.Module],
    steps: int,
    lr: float,
) -> tuple[float, list[str]]:
    """Train `params` in a sandbox. Return the least loss at the checks, and any warnings."""
    with sandbox(params, modules):
        search = _Search(loss, held_out, params)
        search.train(steps, lr := _rate_for(params, lr))
        return search.least, search.doubts(lr)


class _Search:
    """One run of the adversary's training, which begins with a check of its starting point."""

    def __init__(
        self, loss: Callable[[], Tensor], held_out: Callable[[], Any] | None, params: list[Tensor]
    ) -> None:
        self._loss, self._held_out, self._params = loss, held_out, params
        self._noise = 0.0  # the loss's standard deviation from batch to batch
        self._inputs = FirstLayer(params)
        with before_each_module(self._inputs.record):
            self._first = self._check(self._inputs.end_call)
        self._last = self._at_halfway = self.least = self._first
        self._best = self._halfway = [wide_copy(param) for param in params]
        self._is_finite = math.isfinite(self._first)

    def _check(self, after_call: Callable[[], None] = lambda: None) -> float:
        seed_all(0)
        if self._held_out is not None:
            return _number(self._held_out())
        values: list[float] = []
        # Two equal values show that the loss is not random.
        while len(values) < CALLS_PER_CHECK and not (len(values) == 2 and values[0] == values[1]):
            values.append(_scalar(self._loss()).item())
            after_call()
        self._noise = _noise_of(values)
        return sum(values) / len(values)

    def train(self, steps: int, lr: float) -> None:
        optimizer, done = _Adam(self._params, self._best), 0
        for part in range(1, PARTS + 1):
            if (end := steps * part // PARTS) == done:
                continue
            seed_all(part)
            losses = []
            for step in range(done, end):
                loss = _scalar(self._loss())
                if optimizer.step(loss, lr * (1 + math.cos(math.pi * step / steps)) / 2):
                    losses.append(loss.item())
            self._noise = _noise_of(losses)  # A check without `held_out` measures it better.
            self._last = self._check()
            self._is_finite &= math.isfinite(self._last) and len(losses) == end - done
            if math.isfinite(self._last) and not self._last >= self.least:
                self.least, self._best = self._last, [point.clone() for point in optimizer.points]
            else:
                optimizer, lr = _Adam(self._params, self._best), lr * RETREAT
            if 2 * part <= PARTS:
                self._halfway, self._at_halfway = self._best, self.least
            done = end

    def doubts(self, lr: float) -> list[str]:
        """Return the reasons why `least` may be far from the loss of a best response."""
        if not self._is_finite:
            return [_NOT_FINITE]
        if self._held_out is None and self._inputs.can_memorise():
            return [_ONE_BATCH]
        if self._inputs.has_offset_inputs():
            return [_OFFSET_INPUTS]
        gain, size = self._first - self.least, abs(self.least)
        visible = max(SHARE_OF_LOSS * size, SHARE_OF_NOISE * self._noise)
        _write(self._params, self._best)
        # Early on, an untrained adversary gains by shifting its output, whatever its inputs are.
        if self._at_halfway - self.least <= visible and self._inputs.has_faint_inputs():
            return [_FAINT_INPUTS]
        if gain == 0:
            if any(_rounds_away(lr, point) for point in self._best):
                return [_NOT_ARRIVED]
            # On held-out data, an adversary that fits its training data gets worse by right.
            is_worse = self._held_out is None and self._last > self.least + visible
            return [_OVERSHOOTS] if is_worse else []
        # To double the gain counts however large the loss is, which may be mostly a constant.
        margin = max(
            SHARE_OF_GAIN * gain,
            min(SHARE_OF_LOSS * size, gain),
            SHARE_OF_NOISE * self._noise,
            ROUNDING * size,
        )
        return [_NOT_ARRIVED] if self._finds_a_loss_below(self.least - margin) else []

    def _finds_a_loss_below(self, bound: float) -> bool:
        """Go on in the adversary's latest direction for as long as the loss falls."""
        previous = self.least
        for factor in EXTRAPOLATIONS if self._best is not self._halfway else ():
            pairs = zip(self._best, self._halfway, strict=True)
            _write(self._params, [best + factor * (best - halfway) for best, halfway in pairs])
            try:
                value = self._check()
            except Exception:
                return False  # The point is outside the loss's domain, or the data have run out.
            if value < bound or not value < previous:
                return value < bound
            previous = value
        return False


def _rounds_away(step: float, point: Tensor) -> bool:
    return bool((torch.finfo(point.dtype).eps * point.abs() > step).any())


def _write(params: list[Tensor], points: list[Tensor]) -> None:
    for param, point in zip(params, points, strict=True):
        param.data.copy_(point)
    torch.clear_autocast_cache()


class _Adam:
    """Adam on float32 copies of the parameters. It uses no `.grad` and runs no optimizer hook."""

    def __init__(self, params: list[Tensor], start: list[Tensor]) -> None:
        self._params, self.points = params, [point.clone() for point in start]
        self._means = [torch.zeros_like(point) for point in start]
        self._squares = [torch.zeros_like(point) for point in start]
        self._counts = [torch.zeros((), dtype=torch.float32, device="cpu") for _ in start]
        self._scale = 0.0  # It is set by the first gradient that is not zero.
        _write(params, self.points)

    def step(self, loss: Tensor, lr: float) -> bool:
        """Take a step, or return False if the loss or a gradient is not finite."""
        found: tuple[Tensor | None, ...] = ()
        if loss.requires_grad:
            found = torch.autograd.grad(loss, self._params, allow_unused=True)
        if all(gradient is None for gradient in found):
            raise ValueError(
                "loss() does not depend on the adversary's parameters; compute it anew at each "
                "call, with that player and without no_grad or detach"
            )
        gradients = [
            torch.zeros_like(point) if gradient is None else gradient.to_dense().to(point.dtype)
            for gradient, point in zip(found, self.points, strict=True)
        ]
        norm = torch.nn.utils.get_total_norm(gradients).item()
        if not math.isfinite(norm + loss.item()):
            return False
        self._scale = self._scale or min(norm / SMALLEST_GRADIENT, 1.0)
        if 0 < self._scale < 1:
            gradients = [gradient / self._scale for gradient in gradients]
        adam(
            self.points,
            gradients,
            self._means,
            self._squares,
            [],
            self._counts,
            has_complex=any(point.is_complex() for point in self.points),
            amsgrad=False,
            beta1=BETAS[0],
            beta2=BETAS[1],
            lr=lr,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )
        _write(self._params, self.points)
        return True
