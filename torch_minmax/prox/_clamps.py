"""Recognises a prox of the user's that only clamps each entry between two bounds."""

import torch
from torch import Tensor

from .._checks import apply_prox
from .._types import Scalar
from ._base import Operator
from ._structure import Derivative


class FoundBox(Operator):
    """The box that a user's prox appears to project onto.

    Probes cannot prove that. So whoever solves a problem on this box must confirm, at the solution,
    that the user's prox gives the same result.
    """

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self._low, self._high = low, high

    def _coupled_dims(self) -> tuple[int, ...] | None:
        return ()

    def _apply(self, point: Tensor, step: Scalar) -> Tensor:
        return point.clamp(self._low.to(point), self._high.to(point))

    def _derivative(self, point: Tensor, result: Tensor, step: Scalar) -> Derivative | None:
        return Derivative(((point == result) & (self._low < self._high)).to(point))


def box_behind(prox: Operator, start: Tensor, step: Scalar) -> FoundBox | None:
    """Return the box if `prox` equals a clamp, bit for bit, at probes near `start` and far from it.

    Far probes show a ball or a budget that is slack nearby, and long steps show a small penalty.
    """
    far, start = torch.finfo(start.dtype).max ** 0.4, start.detach().nan_to_num(0.0, 0.0, 0.0)
    random = torch.Generator().manual_seed(0)
    noise = torch.randn(2, *start.shape, generator=random, dtype=torch.float32, device="cpu")
    first, second = noise.to(start)

    def at(point: Tensor, stretch: float = 1.0) -> Tensor:
        return apply_prox(prox, point.clone(), stretch * step).detach().to(start)

    # Most other proxes mix their entries nearby already, and are spared the far probes.
    near, other, is_first = start + first, start + 10 * second, first > second
    if not torch.equal(at(near.where(is_first, other)), at(near).where(is_first, at(other))):
        return None
    corner = torch.full_like(start, far)
    low, high = at(-corner), at(corner)
    box = FoundBox(
        low.masked_fill(low == -far, -torch.inf), high.masked_fill(high == far, torch.inf)
    )
    probes = near, other, far * first, -far * first, far * second
    return box if all(torch.equal(at(each, far), box(each)) for each in probes) else None
