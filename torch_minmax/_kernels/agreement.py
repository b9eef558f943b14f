"""Whether the tensors of an update agree, so that no kernel runs over the end of one."""

from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from .._tensors import working_dtype
from .blocks import WRITTEN

_signature = attrgetter("shape", "dtype", "device", "layout")


class Agreement:
    """Remembers the last tensors that agreed. Recognising their like is ten times as fast."""

    def __init__(self) -> None:
        self._key: tuple[Any, ...] = ()
        self._guard: Any = None

    def holds(self, names: tuple[str, ...], columns: list[list[Tensor]], ordinary: bool) -> bool:
        """For points, gradients and the buffers called `names`."""
        tensors = [tensor for column in columns for tensor in column]
        if self._key == (names, len(tensors)) and self._guard.check(*tensors):
            return True
        own = [(p.shape, p.dtype, p.device, torch.strided) for p in columns[0]]
        wide = [(shape, working_dtype(dtype), *rest) for shape, dtype, *rest in own]
        for name, column in zip((WRITTEN, *names), columns[1:], strict=True):
            if list(map(_signature, column)) != (own if name == WRITTEN else wide):
                return False
        if ordinary and tensors:
            guards: Any = torch._C._dynamo.guards
            self._guard = guards.TensorGuards(
                *tensors,
                dynamic_dims_sizes=[list(tensor.shape) for tensor in tensors],
                dynamic_dims_strides=[list(tensor.stride()) for tensor in tensors],
            )
            self._key = names, len(tensors)
        return True
