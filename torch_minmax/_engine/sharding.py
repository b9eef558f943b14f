"""Plain tensors and DTensors (FSDP2) behind one interface."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .vector import working_dtype


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "device_mesh")


def local(tensor: Any) -> Tensor:
    """This rank's part of `tensor`, sharing its memory."""
    part: Tensor = tensor.to_local() if is_sharded(tensor) else tensor
    return part


def whole(tensor: Any) -> Tensor:
    """All of `tensor`. For a DTensor this is a collective call."""
    full: Tensor = tensor.full_tensor() if is_sharded(tensor) else tensor
    return full


def placed_like(tensor: Any, like: Any) -> Tensor:
    """Lay out a DTensor, or a whole tensor that every rank holds, as `like` is laid out."""
    if is_sharded(like):
        from torch.distributed.tensor import DTensor, Replicate

        mesh = like.device_mesh
        if not is_sharded(tensor):
            tensor = DTensor.from_local(tensor, mesh, [Replicate()] * mesh.ndim)
        if tensor.placements != like.placements:
            tensor = tensor.redistribute(mesh, like.placements)
    placed: Tensor = tensor
    return placed


def gather(part: Tensor, like: Any) -> Tensor:
    """The whole tensor of which `part` is this rank's share, for a layout such as `like`'s."""
    if not is_sharded(like):
        return part
    from torch.distributed.tensor import DTensor

    layout = {"shape": like.shape, "stride": like.stride()}
    return DTensor.from_local(part, like.device_mesh, like.placements, **layout).full_tensor()


def write(target: Tensor, value: Tensor) -> None:
    """Copy `value`, whole or sharded, into `target`."""
    target.copy_(placed_like(value, target))


def norm(tensors: Iterable[Tensor]) -> float:
    """The Euclidean norm of all the tensors together, the same number on every rank."""
    parts = [
        whole(torch.linalg.vector_norm(tensor.detach().to(working_dtype(tensor.dtype))))
        for tensor in tensors
    ]
    return math.hypot(*(part.item() for part in parts))
