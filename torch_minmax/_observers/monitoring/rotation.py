"""The angle between the gradients of two successive iterations."""

import math

from torch import Tensor
from torch.nn.parameter import is_lazy

from ..._interop.sharding import norm


class Rotation:
    """Holds one optimizer's field, by parameter, at this iteration and at the one before."""

    def __init__(self) -> None:
        self.last_field: dict[Tensor, Tensor] = {}
        self.field: dict[Tensor, Tensor] = {}

    def end_iteration(self, keep: bool) -> None:
        """Keep this iteration's field for the next one, or free the memory."""
        self.last_field = {**self.last_field, **self.field} if keep else {}
        self.field = {}

    def degrees(self) -> float | None:
        """Return the angle, by the half-angle formula, which is accurate near 0 and 180."""
        pairs = [
            (self.last_field[param].to(new), new)
            for param, new in self.field.items()
            if param in self.last_field and alike(self.last_field[param], new)
        ]
        a, b = (norm(pair[side] for pair in pairs) for side in (0, 1))
        if not 0 < a * b < math.inf:
            return None
        chord = norm((old / a).sub_(new, alpha=1 / b) for old, new in pairs)
        return math.degrees(2 * math.atan2(chord, math.sqrt(max(4 - chord**2, 0.0))))


def alike(old: Tensor, new: Tensor) -> bool:
    """Return True if a kept tensor can still be compared with its successor."""
    return not is_lazy(new) and old.shape == new.shape
