"""Cuts a parameter group into blocks that multi-tensor kernels can take.

A method's whole chain of operations runs on one block before it moves to the next, which bounds the
scratch memory. Blocks small enough for a core's cache cost more in calls than they save in memory
traffic: see docs/speed.md.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .sharding import is_sharded, local, placed_like
from .types import Group, Scalar
from .vector import Vector, working_dtype

CPU_BLOCK_BYTES = 1 << 24
ACCELERATOR_BLOCK_BYTES = 1 << 26


class Scratch:
    """Block-sized work space that is allocated once and reused."""

    def __init__(self) -> None:
        self._memory: dict[tuple[str, torch.device, torch.dtype], Tensor] = {}

    def like(self, slot: str, tensors: list[Tensor]) -> Vector:
        sizes = [tensor.numel() for tensor in tensors]
        total = sum(sizes)
        device, dtype = tensors[0].device, working_dtype(tensors[0].dtype)
        memory = self._memory.get((slot, device, dtype))
        if memory is None or memory.numel() < total:
            memory = torch.empty(total, device=device, dtype=dtype)
            self._memory[slot, device, dtype] = memory
        parts = memory.narrow(0, 0, total).split(sizes)
        return Vector(part.view(t.shape) for part, t in zip(parts, tensors, strict=True))

    def copy(self, slot: str, tensors: list[Tensor]) -> Vector:
        result = self.like(slot, tensors)
        result.assign(tensors)
        return result


@dataclass
class Block:
    """Matching pieces of some parameters, their gradients and their state."""

    group: Group
    lr: Scalar
    point: Vector
    gradient: Vector
    state: dict[str, Vector]
    saved: bool  # whether the scheme's buffer holds something from an earlier stage
    contiguous: bool
    owners: list[Tensor]
    entries: list[dict[str, Any]]  # the owners' state
    scratch: Scratch


# A parameter, its state, and (a piece of) its point, gradient and buffers.
_Row = tuple[Tensor, dict[str, Any], list[Any]]


def _aligned(tensors: list[Any], elementwise: bool) -> list[Tensor]:
    """A parameter's tensors as real, local views, in memory order if the shape is free."""
    param = tensors[0]
    if is_sharded(param):
        tensors = [local(placed_like(tensor, param)) for tensor in tensors]
    if param.is_complex():
        tensors = [torch.view_as_real(tensor.resolve_conj()) for tensor in tensors]
    if elementwise and not tensors[0].is_contiguous():
        order = sorted(range(tensors[0].dim()), key=tensors[0].stride, reverse=True)
        tensors = [tensor.permute(order) for tensor in tensors]
    return tensors


def _pack(rows: list[_Row], limit: int, divisible: bool) -> Iterator[list[_Row]]:
    """Split the large rows and gather the small ones, to at most `limit` elements a batch."""
    batch: list[_Row] = []
    size = 0
    for owner, entry, tensors in rows:
        pieces: Any = [tensors]
        if divisible and tensors[0].numel() > limit:
            pieces = zip(*(tensor.view(-1).split(limit) for tensor in tensors), strict=True)
        for piece in pieces:
            count = piece[0].numel()
            if batch and size + count > limit:
                yield batch
                batch, size = [], 0
            batch.append((owner, entry, piece))
            size += count
    yield batch


def _rate(lr: Scalar, device: torch.device) -> Scalar:
    if isinstance(lr, Tensor) and not lr.is_cpu and device.type != "cpu":
        return lr.to(device, non_blocking=True).reshape(())
    return float(lr)


def blocks(
    group: Group,
    params: list[Tensor],
    entries: list[dict[str, Any]],
    names: tuple[str, ...],
    scratch: Scratch,
    elementwise: bool,
) -> Iterator[Block]:
    """Yield `params`, bucketed by device and dtype, with their buffers called `names`.

    Unless the update is `elementwise`, tensors keep their shape. Half-precision parameters are
    updated in a float32 copy, which is rounded back once the caller is done with the block.
    """
    buckets: dict[tuple[torch.device, torch.dtype, bool, bool], list[_Row]] = defaultdict(list)
    for param, entry in zip(params, entries, strict=True):
        tensors = _aligned([param, param.grad, *map(entry.get, names)], elementwise)
        contiguous = all(map(Tensor.is_contiguous, tensors))
        key = (param.device, tensors[0].dtype, entry["saved"], contiguous)
        buckets[key].append((param, entry, tensors))

    for (device, dtype, saved, contiguous), rows in buckets.items():
        lr = _rate(group["lr"], device)
        wide = working_dtype(dtype)
        limit = CPU_BLOCK_BYTES if device.type == "cpu" else ACCELERATOR_BLOCK_BYTES
        for batch in _pack(rows, limit // wide.itemsize, elementwise and contiguous):
            owners, states, pieces = map(list, zip(*batch, strict=True))
            stored, gradient, *buffers = map(Vector, zip(*pieces, strict=True))
            point = stored if wide == dtype else scratch.copy("point", stored)
            if any(tensor.dtype != wide for tensor in gradient):
                narrow, gradient = gradient, scratch.like("gradient", stored)
                gradient.assign(narrow)
            named = dict(zip(names, buffers, strict=True))
            yield Block(
                group, lr, point, gradient, named, saved, contiguous, owners, states, scratch
            )
            if point is not stored:
                stored.assign(point)
