"""Turns a gradient into the direction d of a step: plain, with momentum, or as in Adam."""

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from .._types import Group, Scalar
from .blocks import ParameterBlock
from .rates import Rates, Step
from .vector import ShortVector, Vector, may_be_nonzero


class Direction(Protocol):
    """The direction d of one block. Use it once, or call `reusable` first."""

    def add_to(self, target: Vector, alpha: Step, base: Vector | None = None) -> None:
        """Set target = base + alpha * d. By default, base is target."""

    def copy_to(self, target: Vector) -> None:
        """Set target = d. The old entries of target must be finite."""

    def reusable(self) -> "ExplicitDirection":
        """Return the same direction, written to memory so that it can be used several times."""


@dataclass(slots=True)
class ExplicitDirection:
    """The direction d = sign·values. The sign is kept apart, so that no gradient is overwritten."""

    values: Vector
    sign: Scalar = 1.0

    def add_to(self, target: Vector, alpha: Step, base: Vector | None = None) -> None:
        target.add(self.values, alpha * self.sign, base)

    def copy_to(self, target: Vector) -> None:
        if type(self.sign) is float and self.sign < 0 and type(target) is ShortVector:
            for row, out in enumerate(target):
                torch.neg(self.values[row], out=out)
        else:
            target.assign(self.values)
            if type(self.sign) is not float or self.sign < 0:
                target.scale(self.sign)

    def reusable(self) -> "ExplicitDirection":
        return self


def field_direction(block: ParameterBlock, weight_decay: Scalar) -> ExplicitDirection:
    """Return the field F = ±gradient + weight_decay * z."""
    gradient = ExplicitDirection(block.gradient, block.number("sign"))
    if not may_be_nonzero(weight_decay):
        return gradient
    field = block.scratch.like("field", block.point)
    gradient.copy_to(field)
    field.add(block.point, weight_decay)
    return ExplicitDirection(field)


def _advance_velocity(block: ParameterBlock, field: ExplicitDirection) -> Vector:
    """Set velocity = momentum * velocity + F in place, and return it."""
    velocity = block.state["momentum_buffer"]
    velocity.scale(block.number("momentum"))
    field.add_to(velocity, 1.0)
    return velocity


class GradientDirection:
    """d = F, or the heavy-ball average of `torch.optim.SGD` in a group with `momentum`."""

    counts_steps = False

    def buffers(self, group: Group) -> tuple[str, ...]:
        return ("momentum_buffer",) if group.get("momentum") else ()

    def __call__(self, block: ParameterBlock) -> Direction:
        field = field_direction(block, block.number("weight_decay"))
        if "momentum_buffer" not in block.state:
            return field
        return ExplicitDirection(_advance_velocity(block, field))


class Nesterov(GradientDirection):
    """The same direction, or d = F + momentum·velocity in a group with `nesterov`."""

    def __call__(self, block: ParameterBlock) -> Direction:
        if not (block.group["nesterov"] and "momentum_buffer" in block.state):
            return super().__call__(block)
        field = field_direction(block, block.number("weight_decay"))
        velocity, momentum = _advance_velocity(block, field), block.number("momentum")
        values = block.scratch.like("direction", block.point)
        values.add(velocity, momentum * field.sign, field.values)
        return ExplicitDirection(values, field.sign)


class Adam(GradientDirection):
    """The direction of `torch.optim.Adam`, plus weight_decay * z if the decay is decoupled."""

    counts_steps = True

    def buffers(self, group: Group) -> tuple[str, ...]:
        return ("exp_avg", "exp_avg_sq", *(["max_exp_avg_sq"] if group["amsgrad"] else []))

    def __call__(self, block: ParameterBlock) -> Direction:
        decay = block.number("weight_decay")
        decoupled = block.group["decoupled_weight_decay"]
        field = field_direction(block, 0.0 if decoupled else decay)
        numbers = [block.number(name) for name in ("beta1", "beta2", "eps")]
        # torch's kernel walks raw memory, so all its tensors must be laid out alike.
        stock = block.dense and (block.point[0].is_cpu or block.point[0].is_cuda)
        stock = stock and set(map(type, numbers)) == {float} and _has_stock_kernels()
        direction: Direction = (_FusedAdam if stock else _adam)(block, field, *numbers)
        if decoupled and may_be_nonzero(decay):
            direction = direction.reusable()
            direction.values.add(block.point, decay)
        return direction


def _has_stock_kernels() -> bool:
    return hasattr(torch, "_fused_adam_") and hasattr(torch, "_fused_adamw_")


@dataclass(slots=True)
class _FusedAdam:
    """Adam's direction through torch's fused kernel, which updates the moments as it applies d."""

    block: ParameterBlock
    field: ExplicitDirection
    beta1: Any
    beta2: Any
    eps: Any

    def add_to(self, target: Vector, alpha: Step, base: Vector | None = None) -> None:
        if base is not None:
            target.assign(base)
        if isinstance(alpha, Tensor | Rates):  # the kernel takes a tensor rate in float32 only
            self.reusable().add_to(target, alpha)
        else:
            self._run(torch._fused_adam_, target, -alpha, weight_decay=0.0)

    def copy_to(self, target: Vector) -> None:
        # AdamW sets target = (1 - lr * weight_decay) * target - lr * d, which here is just d.
        self._run(torch._fused_adamw_, target, -1.0, weight_decay=-1.0)

    def reusable(self) -> ExplicitDirection:
        values = self.block.scratch.like("direction", self.block.point)
        values.each.zero_(values)
        self.copy_to(values)
        return ExplicitDirection(values)

    def _run(self, kernel: Any, target: Vector, lr: float, weight_decay: float) -> None:
        group, state = self.block.group, self.block.state
        kernel(
            target,
            self.field.values,
            state["exp_avg"],
            state["exp_avg_sq"],
            state.get("max_exp_avg_sq", []),
            self.block.steps,
            lr=lr,
            beta1=self.beta1,
            beta2=self.beta2,
            weight_decay=weight_decay,
            eps=self.eps,
            amsgrad=bool(group["amsgrad"]),
            maximize=self.field.sign < 0,
        )


def _adam(
    block: ParameterBlock, field: ExplicitDirection, beta1: Scalar, beta2: Scalar, eps: Scalar
) -> ExplicitDirection:
    mean, square = block.state["exp_avg"], block.state["exp_avg_sq"]
    mean.scale(beta1)
    field.add_to(mean, 1 - beta1)
    values = block.scratch.copy("direction", field.values)
    values.each.mul_(values, field.values)
    square.scale(beta2)
    square.add(values, 1 - beta2)
    if block.group["amsgrad"]:
        square.each.clamp_min_(block.state["max_exp_avg_sq"], square)
        square = block.state["max_exp_avg_sq"]

    corrections = block.bias_corrections()
    for out, m, v, root, gain in zip(values, mean, square, *corrections, strict=True):
        # m̂ / (√v̂ + eps), arranged so that each entry needs one root and one division
        out.copy_(v).sqrt_().add_(eps * root).reciprocal_().mul_(m).mul_(gain)
    return ExplicitDirection(values)
