"""Directions: what a gradient becomes before a scheme steps along it."""

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from .blocks import Block
from .types import Group, Scalar
from .vector import Vector


class Direction(Protocol):
    """The direction d of one block. Use it once, or call `reusable` first."""

    def add_to(self, target: Vector, alpha: Scalar, base: Vector | None = None) -> None:
        """target = base + alpha * d, where base is target unless it is given"""

    def copy_to(self, target: Vector) -> None:
        """target = d, for a target whose entries are finite"""

    def reusable(self) -> "Stored":
        """The same direction, held in memory."""


@dataclass
class Stored:
    """d = ±values. The sign stays apart so that gradients are never written into."""

    values: Vector
    negated: bool = False

    def add_to(self, target: Vector, alpha: Scalar, base: Vector | None = None) -> None:
        target.add(self.values, -alpha if self.negated else alpha, base)

    def copy_to(self, target: Vector) -> None:
        target.assign(self.values)
        if self.negated:
            torch._foreach_neg_(target)

    def reusable(self) -> "Stored":
        return self


def _field(block: Block, weight_decay: float) -> Stored:
    """F = ±gradient + weight_decay * z"""
    gradient = Stored(block.gradient, bool(block.group["maximize"]))
    if not weight_decay:
        return gradient
    field = block.scratch.like("field", block.point)
    gradient.copy_to(field)
    field.add(block.point, weight_decay)
    return Stored(field)


class Plain:
    """d = F, or the heavy-ball average of `torch.optim.SGD` in a group with `momentum`."""

    counts_steps = False

    def buffers(self, group: Group) -> tuple[str, ...]:
        return ("momentum_buffer",) if group.get("momentum") else ()

    def __call__(self, block: Block) -> Direction:
        field = _field(block, float(block.group.get("weight_decay", 0)))
        if "momentum_buffer" not in block.state:
            return field
        velocity = block.state["momentum_buffer"]
        velocity.scale(float(block.group["momentum"]))
        field.add_to(velocity, 1.0)
        return Stored(velocity)


class Adam(Plain):
    """The direction of `torch.optim.Adam`, plus weight_decay * z if the decay is decoupled."""

    counts_steps = True

    def buffers(self, group: Group) -> tuple[str, ...]:
        return ("exp_avg", "exp_avg_sq", *(["max_exp_avg_sq"] if group["amsgrad"] else []))

    def __call__(self, block: Block) -> Direction:
        decay = float(block.group["weight_decay"])
        decoupled = block.group["decoupled_weight_decay"]
        field = _field(block, 0.0 if decoupled else decay)
        steps = [entry["step"] for entry in block.entries]
        # The kernel walks raw memory, so all its tensors must be laid out alike.
        fusable = block.contiguous and block.point[0].device.type in ("cpu", "cuda")
        direction: Direction = (_FusedAdam if fusable else _portable_adam)(block, field, steps)
        if decoupled and decay:
            direction = direction.reusable()
            direction.values.add(block.point, decay)
        return direction


@dataclass
class _FusedAdam:
    """Advances the moments in the same pass over memory that uses the direction."""

    block: Block
    field: Stored
    steps: list[Tensor]

    def add_to(self, target: Vector, alpha: Scalar, base: Vector | None = None) -> None:
        if base is not None:
            target.assign(base)
        if isinstance(alpha, Tensor):  # the kernel takes a tensor rate in float32 only
            self.reusable().add_to(target, alpha)
        else:
            self._run(torch._fused_adam_, target, -alpha, weight_decay=0.0)

    def copy_to(self, target: Vector) -> None:
        # AdamW sets target = (1 - lr * weight_decay) * target - lr * d, which here is just d.
        self._run(torch._fused_adamw_, target, -1.0, weight_decay=-1.0)

    def reusable(self) -> Stored:
        values = self.block.scratch.like("direction", self.block.point)
        torch._foreach_zero_(values)
        self.copy_to(values)
        return Stored(values)

    def _run(self, kernel: Any, target: Vector, lr: float, weight_decay: float) -> None:
        group, state = self.block.group, self.block.state
        kernel(
            target,
            self.field.values,
            state["exp_avg"],
            state["exp_avg_sq"],
            state.get("max_exp_avg_sq", []),
            self.steps,
            lr=lr,
            beta1=float(group["betas"][0]),
            beta2=float(group["betas"][1]),
            weight_decay=weight_decay,
            eps=float(group["eps"]),
            amsgrad=bool(group["amsgrad"]),
            maximize=self.field.negated,
        )


def _portable_adam(block: Block, field: Stored, steps: list[Tensor]) -> Stored:
    beta1, beta2 = map(float, block.group["betas"])
    mean, square = block.state["exp_avg"], block.state["exp_avg_sq"]
    mean.scale(beta1)
    field.add_to(mean, 1 - beta1)
    square.scale(beta2)
    torch._foreach_addcmul_(square, field.values, field.values, 1 - beta2)
    if block.group["amsgrad"]:
        torch._foreach_maximum_(block.state["max_exp_avg_sq"], square)
        square = block.state["max_exp_avg_sq"]

    counts = [step.to(mean[0].dtype) for step in steps]
    values = block.scratch.copy("direction", square)
    torch._foreach_div_(values, [1 - beta2**count for count in counts])
    torch._foreach_sqrt_(values)
    torch._foreach_add_(values, float(block.group["eps"]))
    torch._foreach_mul_(values, [1 - beta1**count for count in counts])
    for numerator, denominator in zip(mean, values, strict=True):
        torch.div(numerator, denominator, out=denominator)
    return Stored(values)
