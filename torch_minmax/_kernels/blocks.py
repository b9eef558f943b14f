"""Cuts a parameter group into blocks that multi-tensor kernels can take.

A method's whole chain of operations runs on one block before it moves to the next, which bounds the
scratch memory. Blocks small enough for a core's cache cost more in calls than they save in memory
traffic: see docs/speed.md.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from .._tensors import working_dtype
from .._types import Group, Scalar
from .vector import Vector

CPU_BLOCK_BYTES = 1 << 24
ACCELERATOR_BLOCK_BYTES = 1 << 26
# A buffer of this name has the parameter's dtype, and holds what the last stage left in it.
WRITTEN = "written"


@dataclass
class Operands:
    """Parameters of one group with all that their update needs. Every list has an item for each."""

    group: Group
    names: tuple[str, ...]  # of the buffers
    columns: list[list[Tensor]]  # points, gradients and buffers: real, local and of equal shapes
    owners: list[Tensor]  # the parameters themselves
    steps: list[Any]  # Adam's counters, or None
    saved: list[Scalar]  # whether the method's memory holds something from an earlier stage
    half_scale: Tensor | None  # the loss scale that float16 gradients still hold

    def select(self, rows: list[int]) -> "Operands":
        if len(rows) == len(self.owners):
            return self
        lists: list[list[Any]] = [self.owners, self.steps, self.saved, *self.columns]
        owners, steps, saved, *columns = ([items[row] for row in rows] for items in lists)
        return Operands(self.group, self.names, columns, owners, steps, saved, self.half_scale)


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


def setting(group: Group, name: str, device: torch.device) -> Scalar:
    """A group's number. A tensor stays one where reading it would tie the step to the host."""
    if name == "sign":
        return -1.0 if group["maximize"] else 1.0
    value = group["betas"][name == "beta2"] if name in ("beta1", "beta2") else group.get(name, 0)
    if isinstance(value, Tensor) and (
        group.get("capturable") or (not value.is_cpu and device.type != "cpu")
    ):
        return value.to(device, non_blocking=True).reshape(())
    return float(value)


class ParameterBlock:
    """Matching pieces of some parameters, their gradients and their state: what a rule sees.

    Half-precision parameters are updated in a float32 copy, which `finish` rounds back.
    """

    _vector = Vector

    def __init__(self, operands: Operands, scratch: Scratch, contiguous: bool) -> None:
        self._stored, self.gradient, *buffers = map(self._vector, operands.columns)
        self.state = dict(zip(operands.names, buffers, strict=True))
        self.group, self.owners, self.steps = operands.group, operands.owners, operands.steps
        self.saved, self.scratch, self.contiguous = operands.saved[0], scratch, contiguous
        self.device, dtype = self._stored[0].device, self._stored[0].dtype
        self.lr = self.number("lr")
        wide = working_dtype(dtype)
        self.point = self._stored if wide == dtype else scratch.copy("point", self._stored)
        if set(map(attrgetter("dtype"), self.gradient)) != {wide}:
            narrow, self.gradient = self.gradient, scratch.like("gradient", self.point)
            self.gradient.assign(narrow)
            for original, gradient in zip(narrow, self.gradient, strict=True):
                if operands.half_scale is not None and original.dtype == torch.float16:
                    gradient.div_(operands.half_scale.to(self.device).reshape(()))

    def number(self, name: str) -> Scalar:
        """The group's setting, or 0 if it has none; also "beta1", "beta2" and "sign"."""
        return setting(self.group, name, self.device)

    def bias_corrections(self) -> list[list[Tensor]]:
        return [list(row) for row in bias_corrections(self.group, self.steps)]

    def finish(self) -> None:
        if self.point is not self._stored:
            self._stored.assign(self.point)
        if WRITTEN in self.state:
            self.state[WRITTEN].assign(self._stored)


def bias_corrections(group: Group, steps: list[Tensor]) -> list[Tensor]:
    """For each counter t of Adam, r = √(1 − β₂ᵗ) and r / (1 − β₁ᵗ)."""
    counts = torch.stack(steps)
    counts = counts if counts.device.type == "mps" else counts.double()
    first, second = (1 - setting(group, n, counts.device) ** counts for n in ("beta1", "beta2"))
    return [second.sqrt(), second.sqrt() / first]


def in_memory_order(operands: Operands) -> tuple[Operands, list[bool]]:
    """Views whose dimensions run as each point's memory does, and which are then contiguous."""
    flags = (map(Tensor.is_contiguous, column) for column in operands.columns)
    contiguous = list(map(all, zip(*flags, strict=True)))
    if all(contiguous):
        return operands, contiguous
    columns = [list(column) for column in operands.columns]
    for row, point in enumerate(columns[0]):
        if not contiguous[row]:
            order = sorted(range(point.dim()), key=point.stride, reverse=True)
            for column in columns:
                column[row] = column[row].permute(order)
            contiguous[row] = all(column[row].is_contiguous() for column in columns)
    return replace(operands, columns=columns), contiguous


def blocks(operands: Operands, scratch: Scratch, elementwise: bool) -> Iterator[ParameterBlock]:
    """Bucket by device and dtype. Unless the update is `elementwise`, tensors keep their shape."""
    reordered, contiguous = in_memory_order(operands)
    if elementwise:
        operands = reordered
    elif reordered is not operands:
        rows = zip(*operands.columns, strict=True)
        contiguous = [all(map(Tensor.is_contiguous, tensors)) for tensors in rows]
    buckets: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    kinds = map(attrgetter("device", "dtype"), operands.columns[0])
    for row, key in enumerate(zip(kinds, contiguous, map(id, operands.saved), strict=True)):
        buckets[key].append(row)
    for ((device, dtype), dense, _), indices in buckets.items():
        limit = CPU_BLOCK_BYTES if device.type == "cpu" else ACCELERATOR_BLOCK_BYTES
        limit //= working_dtype(dtype).itemsize
        for part in _packed(operands, indices, limit, elementwise and dense):
            block = ParameterBlock(part, scratch, dense)
            yield block
            block.finish()


def _packed(operands: Operands, rows: list[int], limit: int, divisible: bool) -> Iterator[Operands]:
    """Split the large tensors and gather the small ones, to at most `limit` elements a block."""
    batch: list[int] = []
    size = 0
    for row in rows:
        count = operands.columns[0][row].numel()
        if divisible and count > limit:
            one = operands.select([row])
            for pieces in zip(*(c[0].view(-1).split(limit) for c in one.columns), strict=True):
                yield replace(one, columns=[[piece] for piece in pieces])
            continue
        if batch and size + count > limit:
            yield operands.select(batch)
            batch, size = [], 0
        batch.append(row)
        size += count
    if batch:
        yield operands.select(batch)
