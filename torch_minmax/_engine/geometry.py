"""Geometries: how the step M(z, d, η) is taken.

Each is a mirror step: go to the coordinates in which steps add up, add −ηd, settle back into the
feasible set, and return.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..prox._base import is_elementwise
from ..prox._entropic import EntropicSimplex
from . import checks
from .directions import Direction
from .sharding import gather, local, placed_like
from .types import Scalar
from .vector import Vector


class Euclidean:
    """M(z, d, η) = z − ηd"""

    def __init__(self, prox: Any, owners: list[Tensor]) -> None:
        self.prox = prox
        self.owners = owners

    def to_mirror(self, z: Vector) -> None:
        """Change to the coordinates in which steps add up."""

    def settle(self, z: Vector, lr: Scalar) -> None:
        """Make a point in those coordinates feasible."""

    def from_mirror(self, z: Vector) -> None:
        """Undo `to_mirror`."""

    def move(self, z: Vector, d: Direction, lr: Scalar, origin: Vector | None = None) -> None:
        """z = M(origin, d, lr), where origin is z unless it is given"""
        d.add_to(z, -lr, origin)
        self.settle(z, lr)

    def _map_whole(self, z: Vector, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        """Replace each tensor by `function` of all of it, also where a rank holds one shard."""
        for part, owner in zip(z, self.owners, strict=True):
            result = function(gather(part.detach(), owner), owner)
            part.copy_(local(placed_like(result, owner)))


class Proximal(Euclidean):
    """M(z, d, η) = prox(z − ηd, η)"""

    def settle(self, z: Vector, lr: Scalar) -> None:
        if is_elementwise(self.prox):
            for part in z:
                self.prox._apply_in_place(part, lr)
        else:
            self._map_whole(z, lambda point, owner: apply(self.prox, point.to(owner.dtype), lr))


class Entropic(Euclidean):
    """M(z, d, η) = z·exp(−ηd), normalised"""

    def to_mirror(self, z: Vector) -> None:
        torch._foreach_log_(z)

    def settle(self, z: Vector, lr: Scalar) -> None:
        self._map_whole(z, lambda logits, _: logits.log_softmax(self.prox.dim))

    def from_mirror(self, z: Vector) -> None:
        torch._foreach_exp_(z)

    def move(self, z: Vector, d: Direction, lr: Scalar, origin: Vector | None = None) -> None:
        if origin is not None:
            z.assign(origin)
        self.to_mirror(z)
        super().move(z, d, lr)
        self.from_mirror(z)


def apply(prox: Any, point: Tensor, step: Scalar) -> Tensor:
    return checks.returned_point("prox", prox(point, step), point)


def geometry_of(prox: Any) -> type[Euclidean]:
    if prox is None:
        return Euclidean
    return Entropic if isinstance(prox, EntropicSimplex) else Proximal
