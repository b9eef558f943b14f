"""The geometries in which the step M(z, d, η) is taken: plain, proximal and entropic.

Each is a mirror descent step. It changes to the mirror coordinates, in which steps add up, adds
−ηd, applies the prox, and changes back.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import _checks as checks
from .._types import Scalar
from ..prox._base import is_elementwise
from ..prox._entropic import EntropicSimplex
from .blocks import WRITTEN, ParameterBlock
from .directions import Direction
from .elementwise import apply_to_block
from .rates import Step, numbers_of
from .vector import Vector

# Called as (shard, parameter, function), it applies the function to the whole tensor and writes
# this rank's part of the result into the shard.
MapFull = Callable[[Tensor, Tensor, Callable[[Tensor], Tensor]], None]


class Euclidean:
    """M(z, d, η) = z − ηd"""

    # The buffers for `center`: ẑ itself, and the parameters as the last step left them.
    center_buffers: ClassVar[tuple[str, str]] = ("center", WRITTEN)

    def __init__(self, prox: Any, owners: list[Tensor], map_full: MapFull) -> None:
        self.prox, self._owners, self._map_full = prox, owners, map_full
        self._elementwise = is_elementwise(prox)

    def to_mirror(self, z: Vector) -> None:
        """Change to the coordinates in which steps add up."""

    def apply_prox(self, z: Vector, lr: Step) -> None:
        """Apply the prox in place to a point in mirror coordinates."""

    def from_mirror(self, z: Vector) -> None:
        """Undo `to_mirror`."""

    def mirror_step(self, z: Vector, d: Direction, lr: Step, base: Vector | None = None) -> None:
        """Set z = M(base, d, lr) for points in mirror coordinates. By default, base is z."""
        d.add_to(z, -lr, base)
        self.apply_prox(z, lr)

    def move(self, z: Vector, d: Direction, lr: Step, origin: Vector | None = None) -> None:
        """Set z = M(origin, d, lr). By default, origin is z."""
        self.mirror_step(z, d, lr, origin)

    def center(self, block: ParameterBlock) -> Vector:
        """Return the optimistic method's secondary iterate ẑ, in mirror coordinates.

        At the first step ẑ is the block's point. If the user has changed the parameters since the
        last step, ẑ is shifted by the same amount. This overwrites `block.point`.
        """
        center, written = (block.state[name] for name in self.center_buffers)
        if block.saved is not True:
            first = block.saved == 0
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

    def apply_prox(self, z: Vector, lr: Step) -> None:
        if self._elementwise:
            apply_to_block(self.prox, z, lr)
            return
        for part, owner, own in zip(z, self._owners, numbers_of(lr, len(z)), strict=True):
            self._map_full(part, owner, partial(self._prox_of, dtype=owner.dtype, lr=own))

    def _prox_of(self, point: Tensor, dtype: torch.dtype, lr: Scalar) -> Tensor:
        return checks.apply_prox(self.prox, point.to(dtype), lr)


class Entropic(Euclidean):
    """M(z, d, η) = z·exp(−ηd), normalised"""

    center_buffers = ("log_center", WRITTEN)

    def to_mirror(self, z: Vector) -> None:
        z.each.log_(z)

    def apply_prox(self, z: Vector, lr: Step) -> None:
        for part, owner in zip(z, self._owners, strict=True):
            self._map_full(part, owner, lambda logits: logits.log_softmax(self.prox.dim))

    def from_mirror(self, z: Vector) -> None:
        z.each.exp_(z)

    def move(self, z: Vector, d: Direction, lr: Step, origin: Vector | None = None) -> None:
        if origin is not None:
            z.assign(origin)
        self.to_mirror(z)
        self.mirror_step(z, d, lr)
        self.from_mirror(z)

    def _shift(self, center: Vector, old: Vector, block: ParameterBlock) -> None:
        for logits, before, after in zip(center, old, block.point, strict=True):
            # A weight that had underflowed has no known distance from the center.
            known = before >= torch.finfo(before.dtype).tiny
            lead = torch.where(known, logits - before.to(logits.dtype).log(), 0.0)
            logits.copy_(torch.where(after == before, logits, after.log() + lead))


def geometry_of(prox: Any) -> type[Euclidean]:
    if prox is None:
        return Euclidean
    return Entropic if isinstance(prox, EntropicSimplex) else Proximal


# A rule is a method's update of one block at one stage.
Rule = Callable[[ParameterBlock, Direction, Euclidean], None]
