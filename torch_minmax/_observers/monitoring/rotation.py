"""The angle between the gradients of two successive iterations."""

import math
from collections.abc import Collection

from torch import Tensor
from torch.nn.parameter import is_lazy

from ..._interop.sharding import norm

# The norms of two successive fields, and the distance between their unit vectors.
Turn = tuple[float, float, float]


class Rotation:
    """Holds one optimizer's field, by parameter, at this iteration and at the one before."""

    def __init__(self) -> None:
        self.last_field: dict[Tensor, Tensor] = {}
        self.field: dict[Tensor, Tensor] = {}

    def end_iteration(self, keep: bool) -> None:
        """Keep this iteration's field for the next one, or free the memory."""
        self.last_field = {**self.last_field, **self.field} if keep else {}
        self.field = {}

    def turn(self) -> Turn:
        """Compare this iteration's field with the last one."""
        pairs = [
            (self.last_field[param].to(new), new)
            for param, new in self.field.items()
            if param in self.last_field and alike(self.last_field[param], new)
        ]
        a, b = (norm(pair[side] for pair in pairs) for side in (0, 1))
        if not 0 < a * b < math.inf:
            return a, b, 0.0
        return a, b, norm((old / a).sub_(new, alpha=1 / b) for old, new in pairs)


def degrees(turns: Collection[Turn]) -> float | None:
    """Return the angle of the fields together, by a formula that is accurate near 0 and 180."""
    old, new = (math.hypot(*(turn[side] for turn in turns)) for side in (0, 1))
    if not 0 < old * new < math.inf:
        return None
    square = sum((a / old - b / new) ** 2 + a / old * b / new * chord**2 for a, b, chord in turns)
    return math.degrees(2 * math.atan2(math.sqrt(square), math.sqrt(max(4 - square, 0.0))))


def alike(old: Tensor, new: Tensor) -> bool:
    """Return True if a kept tensor can still be compared with its successor."""
    return not is_lazy(new) and old.shape == new.shape
