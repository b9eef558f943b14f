"""What a rule sees: matching pieces of some parameters, their gradients and their state."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import working_dtype
from .._types import Group, Scalar
from .layout import Layout, are_dense_alike, piece
from .vector import ShortVector, Vector

# A buffer of this name has the parameter's dtype, and holds what the last stage left in it.
WRITTEN = "written"
# The memory behind all of an optimizer's scratch space.
Pool = dict[tuple[str, torch.device, torch.dtype], Tensor]


class Operands(NamedTuple):
    """Parameters of one group with all that their update needs. Every list has an item for each."""

    group: Group
    names: tuple[str, ...]  # of the buffers
    columns: list[list[Tensor]]  # points, gradients and buffers
    owners: list[Tensor]  # the parameters themselves, of which the points may be views
    steps: list[Tensor]  # Adam's counters; empty for another direction
    saved: list[Scalar]  # whether the method's memory holds something from an earlier stage
    half_scale: Tensor | None  # the loss scale that float16 gradients still hold

    def select(self, layout: Layout) -> "Operands":
        rows, _, span = layout
        if span is None and len(rows) == len(self.owners):
            return self
        columns = [list(map(column.__getitem__, rows)) for column in self.columns]
        return self._replace(
            columns=columns if span is None else [[piece(c[0], *span)] for c in columns],
            owners=list(map(self.owners.__getitem__, rows)),
            steps=self.steps and list(map(self.steps.__getitem__, rows)),
            saved=list(map(self.saved.__getitem__, rows)),
        )


class Scratch:
    """One block's work space. Blocks run one after another, so they share its memory."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._views: dict[str, tuple[Tensor, Vector]] = {}

    def like(self, slot: str, tensors: list[Tensor]) -> Vector:
        """In the working dtype. `tensors` are any of the block's vectors."""
        key = slot, tensors[0].device, working_dtype(tensors[0].dtype)
        memory, known = self._pool.get(key), self._views.get(slot)
        if known is not None and known[0] is memory:
            return known[1]
        sizes = [tensor.numel() for tensor in tensors]
        if memory is None or memory.numel() < sum(sizes):
            memory = self._pool[key] = torch.empty(sum(sizes), device=key[1], dtype=key[2])
        views = Vector(
            part.as_strided(t.shape, t.stride()) if are_dense_alike([t]) else part.view(t.shape)
            for part, t in zip(memory.narrow(0, 0, sum(sizes)).split(sizes), tensors, strict=True)
        )
        self._views[slot] = memory, views
        return views

    def copy(self, slot: str, tensors: list[Tensor]) -> Vector:
        result = self.like(slot, tensors)
        result.assign(tensors)
        return result


def setting(group: Group, name: str, device: torch.device) -> Scalar:
    """A group's number. A tensor stays one where reading it would tie the step to the host."""
    if name == "sign":
        return -1.0 if group["maximize"] else 1.0
    value = group["betas"][name == "beta2"] if name in ("beta1", "beta2") else group.get(name, 0)
    if (
        type(value) not in (float, int)
        and isinstance(value, Tensor)
        and (group.get("capturable") or (not value.is_cpu and device.type != "cpu"))
    ):
        return value.to(device, non_blocking=True).reshape(())
    return float(value)


class ParameterBlock:
    """Half-precision parameters are updated in a float32 copy, which `finish` rounds back."""

    def __init__(self, operands: Operands, scratch: Scratch, dense: bool) -> None:
        self.group, names, columns, self.owners, self.steps, saved, half_scale = operands
        self.stored, self.gradient, *buffers = map(self._vector_for(columns[0]), columns)
        self.state = dict(zip(names, buffers, strict=True))
        self.saved, self.scratch, self.dense = saved[0], scratch, dense
        self.point, self.device = self.stored, columns[0][0].device
        self.lr = self.number("lr")
        dtype, given = columns[0][0].dtype, columns[1][0].dtype
        if (wide := working_dtype(dtype)) != dtype:
            self.point = scratch.copy("point", self.stored)
        if given != wide:
            narrow, self.gradient = self.gradient, scratch.like("gradient", self.point)
            self.gradient.assign(narrow)
            if half_scale is not None and given == torch.float16:
                scale = half_scale.to(self.device, non_blocking=True).reshape(())
                self.gradient.each.div_(self.gradient, scale)

    @staticmethod
    def _vector_for(points: list[Tensor]) -> type[Vector]:
        return ShortVector if len(points) <= ShortVector.LONGEST and points[0].is_cpu else Vector

    def number(self, name: str) -> Scalar:
        """The group's setting, or 0 if it has none; also "beta1", "beta2" and "sign"."""
        if name == "sign":
            return -1.0 if self.group["maximize"] else 1.0
        value = self.group.get(name)
        if type(value) is int:
            return float(value)
        return value if type(value) is float else setting(self.group, name, self.device)

    def bias_corrections(self) -> list[list[Tensor]]:
        return [list(row) for row in bias_corrections(self.group, self.steps)]

    def finish(self) -> None:
        if self.point is not self.stored:
            self.stored.assign(self.point)
        if WRITTEN in self.state:
            self.state[WRITTEN].assign(self.stored)


def bias_corrections(group: Group, steps: list[Tensor]) -> list[Tensor]:
    """For each counter t of Adam, r = √(1 − β₂ᵗ) and r / (1 − β₁ᵗ)."""
    counts = torch.stack(steps)
    counts = counts if counts.device.type == "mps" else counts.double()
    first, second = (1 - setting(group, n, counts.device) ** counts for n in ("beta1", "beta2"))
    return [second.sqrt(), second.sqrt() / first]
