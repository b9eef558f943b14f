"""A list of tensors that behaves as one vector, through multi-tensor kernels."""

import torch
from torch import Tensor

from .._types import Scalar
from .foreach import LOOPS, MULTI_TENSOR


class Vector(list[Tensor]):
    """Tensors of one device and dtype. Every operation is in place."""

    each = MULTI_TENSOR

    def assign(self, other: list[Tensor], when: Scalar = True) -> None:
        """self = other, if `when` is not zero"""
        if isinstance(when, Tensor):
            other = [torch.where(when != 0, new, old) for new, old in zip(other, self, strict=True)]
        if may_be_nonzero(when):
            self.each.copy_(self, other)

    def add(self, other: list[Tensor], alpha: Scalar, base: list[Tensor] | None = None) -> None:
        """self = base + alpha * other, where base is self unless it is given"""
        if base is not None:
            if self[0].is_cpu and not isinstance(alpha, Tensor):  # one pass over memory, not two
                for out, start, term in zip(self, base, other, strict=True):
                    torch.add(start, term, alpha=alpha, out=out)
                return
            self.assign(base)
        if isinstance(alpha, Tensor):  # as `alpha=` it would be read back to the host
            self.each.addcmul_(self, other, [alpha] * len(self))
        else:
            self.each.add_(self, other, alpha=alpha)

    def scale(self, factor: Scalar) -> None:
        if isinstance(factor, Tensor):
            self.each.mul_(self, [factor] * len(self))
        elif factor != 1:
            self.each.mul_(self, factor)

    def lerp(self, other: list[Tensor], weight: float) -> None:
        """self += weight * (other − self)"""
        self.each.lerp_(self, other, weight)


class TracedVector(Vector):
    """For the compiler, whose Triton code for multi-tensor operators can write before it reads."""

    each = LOOPS


def may_be_nonzero(number: Scalar) -> bool:
    """For a rule's shortcuts. A tensor is not read, since that would wait for its device."""
    return isinstance(number, Tensor) or number != 0


def count(steps: list[Tensor]) -> None:
    """Add 1 to each counter."""
    if all(step.is_cpu for step in steps):  # a plain 1 would be wrapped anew for each counter
        MULTI_TENSOR.add_(steps, torch.ones((), dtype=torch.float32, device="cpu"), alpha=1.0)
    else:
        MULTI_TENSOR.add_(steps, 1)
