"""Geometries: how the step M(z, d, η) is taken.

Each is a mirror step: go to the coordinates in which steps add up, add −ηd, settle back into the
feasible set, and return.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._checks import apply_prox
from .._types import Scalar
from ..prox._base import is_elementwise
from ..prox._entropic import EntropicSimplex
from .blocks import WRITTEN, ParameterBlock
from .directions import Direction
from .elementwise import apply_to_block
from .vector import Vector

# (part, owner, function): set a part of a parameter from a function of the whole tensor.
MapWhole = Callable[[Tensor, Tensor, Callable[[Tensor], Tensor]], None]


class Euclidean:
    """M(z, d, η) = z − ηd"""

    # The buffers of a second point that goes wherever someone else moves the parameters.
    center_buffers: ClassVar[tuple[str, str]] = ("center", WRITTEN)

    def __init__(self, prox: Any, owners: list[Tensor], map_whole: MapWhole) -> None:
        self.prox, self._owners, self._map_whole = prox, owners, map_whole
        self._elementwise = is_elementwise(prox)

    def to_mirror(self, z: Vector) -> None:
        """Change to the coordinates in which steps add up."""

    def settle(self, z: Vector, lr: Scalar) -> None:
        """Make a point in those coordinates feasible."""

    def from_mirror(self, z: Vector) -> None:
        """Undo `to_mirror`."""

    def mirror_step(self, z: Vector, d: Direction, lr: Scalar, base: Vector | None = None) -> None:
        """`move`, for points that are in mirror coordinates."""
        d.add_to(z, -lr, base)
        self.settle(z, lr)

    def move(self, z: Vector, d: Direction, lr: Scalar, origin: Vector | None = None) -> None:
        """z = M(origin, d, lr), where origin is z unless it is given"""
        self.mirror_step(z, d, lr, origin)

    def center(self, block: ParameterBlock) -> Vector:
        """The second point, in mirror coordinates; at first the block's point, which this uses up.

        It is shifted by as much as the point was since the last stage.
        """
        center, written = (block.state[name] for name in self.center_buffers)
        if block.saved is not True:
            first = 1 - block.saved
            written.assign(block.stored, when=first)
            start = block.scratch.copy("start", block.point)
            self.to_mirror(start)
            center.assign(start, when=first)
        self._shift(center, written, block)
        return center

    def _shift(self, center: Vector, old: Vector, block: ParameterBlock) -> None:
        new = block.point
        new.add(old if old[0].dtype == new[0].dtype else block.scratch.copy("start", old), -1.0)
        center.add(new, 1.0)


class Proximal(Euclidean):
    """M(z, d, η) = prox(z − ηd, η)"""

    def settle(self, z: Vector, lr: Scalar) -> None:
        if self._elementwise:
            apply_to_block(self.prox, z, lr)
            return
        for part, owner in zip(z, self._owners, strict=True):
            self._map_whole(part, owner, lambda t: apply_prox(self.prox, t.to(owner.dtype), lr))  # noqa: B023


class Entropic(Euclidean):
    """M(z, d, η) = z·exp(−ηd), normalised"""

    center_buffers = ("log_center", WRITTEN)

    def to_mirror(self, z: Vector) -> None:
        z.each.log_(z)

    def settle(self, z: Vector, lr: Scalar) -> None:
        for part, owner in zip(z, self._owners, strict=True):
            self._map_whole(part, owner, lambda logits: logits.log_softmax(self.prox.dim))

    def from_mirror(self, z: Vector) -> None:
        z.each.exp_(z)

    def move(self, z: Vector, d: Direction, lr: Scalar, origin: Vector | None = None) -> None:
        if origin is not None:
            z.assign(origin)
        self.to_mirror(z)
        self.mirror_step(z, d, lr)
        self.from_mirror(z)

    def _shift(self, center: Vector, old: Vector, block: ParameterBlock) -> None:
        for logits, before, after in zip(center, old, block.point, strict=True):
            # A weight that had underflowed tells nothing of its distance from the center.
            known = before >= torch.finfo(before.dtype).tiny
            lead = torch.where(known, logits - before.to(logits.dtype).log(), 0.0)
            logits.copy_(torch.where(after == before, logits, after.log() + lead))


def geometry_of(prox: Any) -> type[Euclidean]:
    if prox is None:
        return Euclidean
    return Entropic if isinstance(prox, EntropicSimplex) else Proximal


# A method's update of one block.
Rule = Callable[[ParameterBlock, Direction, Euclidean], None]
