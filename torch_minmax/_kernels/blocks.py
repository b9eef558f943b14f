"""A block: matching pieces of some parameters, of their gradients and of their state."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._tensors import to_device, working_dtype
from .._types import Group, Scalar
from .layout import Layout, are_dense_alike, piece
from .rates import Step
from .vector import ShortVector, Vector

# The name of the buffer that holds the parameters as the last stage left them, in their dtype.
WRITTEN = "written"
# The memory behind all of an optimizer's scratch space.
Pool = dict[tuple[str, torch.device, torch.dtype], Tensor]


@dataclass(slots=True)
class Operands:
    """The tensors that one group's update needs. Every list has an item for each parameter."""

    group: Group
    names: tuple[str, ...]  # the names of the buffers
    columns: list[list[Tensor]]  # points, gradients and buffers
    owners: list[Tensor]  # the parameters themselves, of which the points may be views
    steps: list[Tensor]  # Adam's counters; empty for another direction
    saved: list[Scalar]  # whether an earlier stage has filled the buffers
    half_scale: Tensor | None  # the loss scale that float16 gradients still hold
    statistics: list[Tensor] | None = None  # of the gradients' size, with `normalize=True`

    def select(self, layout: Layout) -> "Operands":
        rows, _, span = layout
        if span is None and len(rows) == len(self.owners):
            return self
        columns = [list(map(column.__getitem__, rows)) for column in self.columns]
        return replace(
            self,
            columns=columns if span is None else [[piece(c[0], *span)] for c in columns],
            owners=list(map(self.owners.__getitem__, rows)),
            steps=self.steps and list(map(self.steps.__getitem__, rows)),
            saved=list(map(self.saved.__getitem__, rows)),
            statistics=self.statistics and list(map(self.statistics.__getitem__, rows)),
        )


class Scratch:
    """The temporary vectors of one block. Blocks run one after another, so they share memory."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._views: dict[str, tuple[Tensor, Vector]] = {}

    def like(self, slot: str, tensors: list[Tensor], padding: int = 1) -> Vector:
        """Return uninitialised scratch space shaped like `tensors`, in the working dtype.

        The tensors follow each other in memory, and each starts at a multiple of `padding`.
        """
        key = slot, tensors[0].device, working_dtype(tensors[0].dtype)
        memory, known = self._pool.get(key), self._views.get(slot)
        if known is not None and known[0] is memory:
            return known[1]
        sizes = [-(-tensor.numel() // padding) * padding for tensor in tensors]
        if memory is None or memory.numel() < sum(sizes):
            memory = self._pool[key] = torch.empty(sum(sizes), device=key[1], dtype=key[2])
        views = Vector(
            part.as_strided(t.shape, t.stride()) if are_dense_alike([t]) else _contiguous(part, t)
            for part, t in zip(memory.narrow(0, 0, sum(sizes)).split(sizes), tensors, strict=True)
        )
        self._views[slot] = memory, views
        return views

    def copy(self, slot: str, tensors: list[Tensor]) -> Vector:
        result = self.like(slot, tensors)
        result.assign(tensors)
        return result


def _contiguous(memory: Tensor, like: Tensor) -> Tensor:
    return memory.narrow(0, 0, like.numel()).view(like.shape)


def setting(group: Group, name: str, device: torch.device) -> Scalar:
    """Return a numeric option of a group, or 0 if it has none.

    Also accepts "beta1", "beta2", and "sign", which is −1 for a maximising group. A tensor stays a
    tensor wherever reading it would wait for the device.
    """
    if name == "sign":
        return -1.0 if group["maximize"] else 1.0
    if name == "beta1" or name == "beta2":
        value = group["betas"][0 if name == "beta1" else 1]
    else:
        value = group.get(name, 0.0)
    if type(value) is float or type(value) is int or not isinstance(value, Tensor):
        return float(value)
    if group.get("capturable") or (not value.is_cpu and device.type != "cpu"):
        return to_device(value, device).reshape(())
    return float(value)


class ParameterBlock:
    """What a rule works on: `point`, `gradient`, and the buffers in `state`.

    A block is built once, from example operands of which it keeps no tensor. Each stage calls
    `load`, the rule, `store` and `unload`. Half-precision parameters are updated in a float32
    copy, which `store` rounds back.
    """

    group: Group
    steps: list[Tensor]
    lr: Step
    saved: Scalar  # whether an earlier stage has filled the rule's buffers

    def __init__(self, example: Operands, scratch: Scratch, dense: bool) -> None:
        point, gradient = example.columns[0][0], example.columns[1][0]
        self.scratch, self.dense, self.device = scratch, dense, point.device
        self._vectors = [self._vector_for(column)() for column in example.columns]
        self.stored, self._given_gradient, *buffers = self._vectors
        self.point, self.gradient = self.stored, self._given_gradient
        self.state = dict(zip(example.names, buffers, strict=True))
        self.owners: list[Tensor] = []
        self._widens_point = point.dtype != working_dtype(point.dtype)
        self._widens_gradient = gradient.dtype != working_dtype(point.dtype)

    def load(self, operands: Operands) -> None:
        """Fill the block's vectors with this stage's tensors."""
        self.group, self.steps, columns = operands.group, operands.steps, operands.columns
        self.owners += operands.owners
        for position, vector in enumerate(self._vectors):
            vector += columns[position]
        self.saved, self.lr = operands.saved[0], self.number("lr")
        if self._widens_point:
            self.point = self.scratch.copy("point", self.stored)
        if self._widens_gradient:
            self.gradient = self.scratch.like("gradient", self.point)
            self.gradient.assign(self._given_gradient)
            if operands.half_scale is not None and columns[1][0].dtype == torch.float16:
                scale = to_device(operands.half_scale, self.device).reshape(())
                self.gradient.each.div_(self.gradient, scale)

    def unload(self) -> None:
        """Drop every reference to the user's tensors."""
        for vector in self._vectors:
            vector.clear()
        self.owners.clear()
        self.group, self.steps, self.saved, self.lr = {}, [], False, 0.0

    @staticmethod
    def _vector_for(points: list[Tensor]) -> type[Vector]:
        return ShortVector if len(points) <= ShortVector.LONGEST and points[0].is_cpu else Vector

    def number(self, name: str) -> Scalar:
        """Return a numeric option of the group: see `setting`."""
        value = self.group.get(name)
        if type(value) is float:
            return value
        if type(value) is int:
            return float(value)
        return setting(self.group, name, self.device)

    def bias_corrections(self) -> list[list[Tensor]]:
        return [list(row) for row in bias_corrections(self.group, self.steps)]

    def store(self) -> None:
        """Round a float32 copy back into the parameters, and record what was written."""
        if self.point is not self.stored:
            self.stored.assign(self.point)
        if WRITTEN in self.state:
            self.state[WRITTEN].assign(self.stored)


def bias_corrections(group: Group, steps: list[Tensor]) -> list[Tensor]:
    """Return Adam's bias corrections r = √(1 − β₂ᵗ) and r / (1 − β₁ᵗ), for each step count t."""
    counts = torch.stack(steps)
    counts = counts if counts.device.type == "mps" else counts.double()
    first, second = (1 - setting(group, n, counts.device) ** counts for n in ("beta1", "beta2"))
    return [second.sqrt(), second.sqrt() / first]
