"""Recognises tensors like those that a plan was made for, so that no kernel overruns one."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn


def recogniser(tensors: Sequence[Tensor]) -> Callable[..., bool]:
    """A test of as many objects for these types, shapes, strides, dtypes and devices.

    It holds none of the tensors. torch's guards are ten times as fast as the plain comparison.
    """
    if tensors and all(
        type(t) in (Tensor, nn.Parameter) and t.layout is torch.strided for t in tensors
    ):
        try:
            guards: Any = torch._C._dynamo.guards
            check: Callable[..., bool] = guards.TensorGuards(
                *tensors,
                dynamic_dims_sizes=[list(tensor.shape) for tensor in tensors],
                dynamic_dims_strides=[list(tensor.stride()) for tensor in tensors],
            ).check
            return check
        except (AttributeError, TypeError):
            pass
    expected = list(map(_signature, tensors))
    return lambda *found: list(map(_signature, found)) == expected


def _signature(tensor: object) -> tuple[object, ...] | None:
    if not isinstance(tensor, Tensor):
        return None
    strides = tensor.stride() if tensor.layout is torch.strided else tensor.layout
    return type(tensor), tensor.shape, strides, tensor.dtype, tensor.device
