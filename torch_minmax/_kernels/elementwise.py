"""Applies an elementwise prox to a whole block, with a fixed number of kernel launches."""

import math
from typing import Any, cast

from torch import Tensor

from .._types import Prox
from ..prox import L1, Box, SquaredL2
from ..prox._base import Operator
from .rates import Step, numbers_of
from .vector import ShortVector, Vector


def apply_to_block(prox: Prox | None, z: Vector, step: Step) -> None:
    """Set z = prox(z, step), for a prox for which `is_elementwise` is True."""
    if prox is None:
        return
    if len(z) == 1 or type(z) is ShortVector:
        for part, own in zip(z, numbers_of(step, len(z)), strict=True):
            cast(Operator, prox)._apply_in_place(part, own)
    elif isinstance(prox, Box):
        if prox._least > -math.inf:
            z.each.clamp_min_(z, prox._least)
        if prox._most < math.inf:
            z.each.clamp_max_(z, prox._most)
    elif isinstance(prox, L1):
        size, threshold = z.each.abs(z), z.cast(-prox.weight * step)
        # Without `alpha`, torch takes a tensor for a number, and reads it back to the host.
        z.each.add_(size, threshold, **({"alpha": 1} if isinstance(threshold, Tensor) else {}))
        z.each.clamp_min_(size, 0.0)
        z.each.sign_(z)
        z.each.mul_(z, size)
    else:
        penalty = cast(SquaredL2, prox)
        shrink = 1 + penalty.weight * step
        z.each.div_(z, z.cast(shrink))
        apply_to_block(penalty.within, z, cast(Any, step) / shrink)
