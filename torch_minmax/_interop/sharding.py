"""Plain tensors and sharded ones (FSDP) behind one interface."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .._kernels.vector import norms
from .._tensors import to_device, working_dtype

_PLAIN_TYPES = {Tensor, nn.Parameter}


def in_process_group() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def are_plain_tensors(tensors: Iterable[Tensor]) -> bool:
    """Return True if no tensor is of a subclass, such as a sharded, fake, lazy or traced one."""
    return set(map(type, tensors)) <= _PLAIN_TYPES


def is_fsdp1_shard(param: Tensor) -> bool:
    """Return True if FullyShardedDataParallel (FSDP1) has flattened and cut this parameter."""
    return bool(getattr(param, "_fsdp_flattened", False))


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "device_mesh")


def local(tensor: Any) -> Tensor:
    """Return this rank's part of `tensor`, which shares its memory."""
    part: Tensor = tensor.to_local() if is_sharded(tensor) else tensor
    return part


def full_tensor(tensor: Any) -> Tensor:
    """Return the whole of `tensor`. For a DTensor this is a collective call."""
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


def map_full(part: Tensor, owner: Any, function: Callable[[Tensor], Tensor]) -> None:
    """Apply `function` to a whole tensor that is sharded like `owner`, given this rank's `part`.

    This rank's share of the result is written into `part`.
    """
    tensor = part.detach()
    if is_sharded(owner):
        from torch.distributed.tensor import DTensor

        layout = {"shape": owner.shape, "stride": owner.stride()}
        tensor = full_tensor(
            DTensor.from_local(tensor, owner.device_mesh, owner.placements, **layout)
        )
    part.copy_(local(placed_like(function(tensor), owner)))


def write(target: Tensor, value: Tensor) -> None:
    """Copy `value`, whole or sharded, into `target`."""
    target.copy_(placed_like(value, target))


def norm(tensors: Iterable[Tensor]) -> float:
    """Return the Euclidean norm of all the tensors together, the same on every rank.

    It is right also where squaring the entries would overflow or underflow.
    """
    listed = [tensor.detach() for tensor in tensors if tensor.numel()]
    result = math.hypot(*_norm_of_each(listed))
    if 1e-15 < result < math.inf or math.isnan(result):
        return result
    peaks = read(list(map(_peak, listed)))
    if not 0 < (peak := max(peaks, default=0.0)) < math.inf:
        return peak
    root = math.sqrt(peak)  # The reciprocal of a subnormal peak would overflow.
    scaled = (tensor.to(working_dtype(tensor.dtype)) / root / root for tensor in listed)
    return peak * math.hypot(*_norm_of_each(scaled))


def _norm_of_each(tensors: Iterable[Tensor]) -> list[float]:
    widened = (tensor.to(working_dtype(tensor.dtype)) for tensor in tensors)
    return read([full_tensor(torch.linalg.vector_norm(each)).reshape(1) for each in widened])


def _peak(tensor: Any) -> Tensor:
    """Return the largest absolute entry. torch's own norm raises on a rank whose shard is empty."""
    part = local(tensor).to(working_dtype(tensor.dtype)).abs()
    peak = part.max().reshape(1) if part.numel() else part.new_zeros(1)
    for dim in range(tensor.device_mesh.ndim if is_sharded(tensor) else 0):
        group = tensor.device_mesh.get_group(dim)
        torch.distributed.all_reduce(peak, torch.distributed.ReduceOp.MAX, group)
    return peak


def whole_norms(norms: list[Tensor], owners: list[Any]) -> list[Tensor]:
    """Turn the norms of this rank's parts of `owners` into those of the whole tensors."""
    alike: dict[Any, list[int]] = {}
    for row, owner in enumerate(owners):
        if is_sharded(owner):
            split = tuple(not placement.is_replicate() for placement in owner.placements)
            alike.setdefault((owner.device_mesh, split, norms[row].dtype), []).append(row)
    result = list(norms)
    for (mesh, split, _), rows in alike.items():
        squares = torch.stack([norms[row] for row in rows]).square_()
        for dim in filter(split.__getitem__, range(mesh.ndim)):
            torch.distributed.all_reduce(squares, group=mesh.get_group(dim))
        for row, whole in zip(rows, squares.sqrt_().unbind(), strict=True):
            result[row] = whole
    return result


def joint_norm(pairs: list[tuple[Any, Tensor]]) -> Tensor:
    """Return the norm of several parameters' values together, the same on every rank.

    Each pair has a parameter, and the norm of a piece of this rank's values for it. All ranks must
    list the parameters in the same order. The result is on an accelerator if any piece is.
    """
    alike: dict[Any, list[Tensor]] = {}
    for owner, part in pairs:
        mesh = getattr(owner, "device_mesh", None)
        split = () if mesh is None else tuple(not p.is_replicate() for p in owner.placements)
        alike.setdefault((mesh, split, part.device), []).append(part)
    squares = []
    for (mesh, split, _), parts in alike.items():
        joined = torch.stack(parts)
        square = (joined if joined.is_mps else joined.double()).square().sum()
        for dim in filter(split.__getitem__, range(len(split))):
            square = square.to(mesh.device_type)  # The parameters may be offloaded to the CPU.
            torch.distributed.all_reduce(square, group=mesh.get_group(dim))
        squares.append(square)
    total, *others = sorted(squares, key=lambda square: square.is_cpu)
    for other in others:
        total += to_device(other, total.device, total.dtype)
    return total.sqrt_()


def are_finite(tensors: list[Tensor]) -> bool:
    """Return True if no tensor holds inf or NaN. All ranks of a mesh get the same answer."""
    meshes: dict[Any, list[Tensor]] = {}
    for tensor in tensors:
        part = local(tensor.to_dense() if tensor.layout is not torch.strided else tensor)
        part = torch.view_as_real(part.resolve_conj()) if part.is_complex() else part
        meshes.setdefault(getattr(tensor, "device_mesh", None), []).append(part)
    faults = []
    for mesh, parts in meshes.items():
        counts = [(~peaks.isfinite()).sum().to(parts[0].device) for peaks in norms(parts, math.inf)]
        faults.append(sum(counts, parts[0].new_zeros(1, dtype=torch.int64)))
        for dim in range(mesh.ndim if mesh else 0):
            torch.distributed.all_reduce(faults[-1], group=mesh.get_group(dim))
    return not any(read(faults))


def read(vectors: list[Tensor]) -> list[float]:
    """Return the entries of all the vectors in no fixed order, waiting once for each device."""
    devices: dict[torch.device, list[Tensor]] = {}
    for vector in vectors:
        devices.setdefault(vector.device, []).append(vector)
    return [value for alike in devices.values() for value in torch.cat(alike).tolist()]


def reshard(module: nn.Module) -> list[Any]:
    """Make an FSDP2 module expose its sharded parameters again, and return its FSDP2 submodules."""
    units: list[Any] = [m for m in module.modules() if hasattr(m, "set_requires_gradient_sync")]
    for unit in units:
        unit.reshard()
    return units


def syncs_gradients(unit: Any) -> bool:
    try:
        group = unit._get_fsdp_state()._fsdp_param_group
        return group is None or bool(group.reduce_grads)
    except AttributeError:
        warnings.warn(
            "this version of torch does not tell whether FSDP2 syncs gradients; with several "
            "losses, never call set_requires_gradient_sync(False)",
            RuntimeWarning,
            stacklevel=2,
        )
        return True
