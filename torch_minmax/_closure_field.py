"""Presents parameter groups and a closure as one function F(z) of a flat vector."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._interop.sharding import full_tensor, in_process_group, placed_like, write
from ._tensors import flatten, unflatten, vector_norm
from ._types import Group


def _is_finite(loss: Tensor | float) -> bool:
    if isinstance(loss, Tensor) and loss.numel() != 1:
        return bool(loss.isfinite().all())
    return math.isfinite(abs(loss.item() if isinstance(loss, Tensor) else loss))


class ClosureField:
    """Evaluates the field F, which is the gradient with the maximising groups' part negated.

    Frozen parameters are left out. Under FSDP2 every rank holds the whole vector.
    """

    def __init__(self, groups: list[Group], call: Callable[[], Any]) -> None:
        trainable = ((g, [p for p in g["params"] if p.requires_grad]) for g in groups)
        self.players = [(group, params) for group, params in trainable if params]
        self.owners = [(group, param) for group, params in self.players for param in params]
        self.params = [param for _, param in self.owners]
        self.sizes = [sum(param.numel() for param in params) for _, params in self.players]
        self.evaluations = 0
        self._call = call
        self._evaluated: Tensor | None = None
        if not self.params:
            raise ValueError("no parameter has requires_grad=True; set it on the players")
        if len({param.device for param in self.params}) > 1:
            raise ValueError("all players must be on one device; move them there")
        self.eps = max(torch.finfo(param.dtype).eps for param in self.params)

    def read(self) -> Tensor:
        return flatten([full_tensor(param) for param in self.params])

    def show(self, z: Tensor, field: Tensor) -> None:
        """Put a point into the parameters, and its gradient into `.grad`."""
        if z is self._evaluated:
            return
        self.write(z)
        for (group, param), part in zip(self.owners, unflatten(field, self.params), strict=True):
            gradient = part.to(param.dtype, copy=True)
            param.grad = placed_like(gradient.neg_() if group["maximize"] else gradient, param)

    def write(self, z: Tensor) -> None:
        self._evaluated = None
        for param, part in zip(self.params, unflatten(z, self.params), strict=True):
            write(param, part)
        torch.clear_autocast_cache()

    def evaluate(self, z: Tensor) -> Tensor | None:
        """Return F(z), or None if z, the loss or the gradient is not finite."""
        if not math.isfinite(vector_norm(z)):
            return None
        self.write(z)
        for param in self.params:
            param.grad = None
        loss = self._call()
        self.evaluations += 1
        # Under DDP each rank has its own loss, and all must decide alike.
        trusts_loss = isinstance(loss, Tensor | float) and not in_process_group()
        field = None if trusts_loss and not _is_finite(loss) else self._field()
        if field is None or not math.isfinite(vector_norm(field)):
            return None
        self._evaluated = z
        return field

    def _field(self) -> Tensor:
        if all(param.grad is None for param in self.params):
            raise RuntimeError("the closure left no gradient; it must call backward()")
        gradients = (torch.zeros_like(p) if p.grad is None else p.grad for p in self.params)
        field, offset = flatten([full_tensor(gradient).to_dense() for gradient in gradients]), 0
        for (group, _), size in zip(self.players, self.sizes, strict=True):
            if group["maximize"]:
                field[offset : offset + size].neg_()
            offset += size
        return field
