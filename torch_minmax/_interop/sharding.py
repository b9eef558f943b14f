"""Plain tensors and sharded ones (FSDP) behind one interface."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .._tensors import working_dtype


def in_process_group() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def are_ordinary(tensors: Iterable[Tensor]) -> bool:
    """Whether all are tensors with memory of their own: not sharded, fake, lazy or traced."""
    return set(map(type, tensors)) <= {Tensor, nn.Parameter}


def is_fragment(param: Tensor) -> bool:
    """Whether FullyShardedDataParallel (FSDP1) has flattened and cut this parameter."""
    return bool(getattr(param, "_fsdp_flattened", False))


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


def map_whole(part: Tensor, owner: Any, function: Callable[[Tensor], Tensor]) -> None:
    """Set `part`, this rank's share of a tensor laid out as `owner`, from `function` of it all."""
    tensor = part.detach()
    if is_sharded(owner):
        from torch.distributed.tensor import DTensor

        layout = {"shape": owner.shape, "stride": owner.stride()}
        tensor = whole(DTensor.from_local(tensor, owner.device_mesh, owner.placements, **layout))
    part.copy_(local(placed_like(function(tensor), owner)))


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


def reshard(module: nn.Module) -> list[Any]:
    """Make an FSDP2 module show the parameters that the optimizer has. Returns its units."""
    units: list[Any] = [m for m in module.modules() if hasattr(m, "set_requires_gradient_sync")]
    for unit in units:
        unit.reshard()
    return units


def syncs_gradients(unit: Any) -> bool:
    group = unit._get_fsdp_state()._fsdp_param_group
    return group is None or bool(group.reduce_grads)
