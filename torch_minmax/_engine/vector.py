"""A list of tensors that behaves as one vector, through multi-tensor kernels."""

import torch
from torch import Tensor

from .types import Scalar


class Vector(list[Tensor]):
    """Tensors of one device and dtype. Every operation is in place."""

    def assign(self, other: list[Tensor]) -> None:
        torch._foreach_copy_(self, other)

    def add(self, other: list[Tensor], alpha: Scalar, base: list[Tensor] | None = None) -> None:
        """self = base + alpha * other, where base is self unless it is given"""
        if base is not None:
            if self[0].is_cpu and not isinstance(alpha, Tensor):  # one pass over memory, not two
                for out, start, term in zip(self, base, other, strict=True):
                    torch.add(start, term, alpha=alpha, out=out)
                return
            self.assign(base)
        if isinstance(alpha, Tensor):  # as `alpha=` it would be read back to the host
            torch._foreach_addcmul_(self, other, [alpha] * len(self))
        else:
            torch._foreach_add_(self, other, alpha=alpha)

    def scale(self, factor: float) -> None:
        torch._foreach_mul_(self, factor)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of state and arithmetic: the parameter's, but never less than float32."""
    return torch.float32 if dtype in (torch.float16, torch.bfloat16) else dtype


def wide_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().to(working_dtype(tensor.dtype), copy=True)
