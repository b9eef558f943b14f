"""Applies an elementwise prox to a whole block, with a fixed number of kernel launches."""

from typing import cast

from .._types import Prox
from ..prox._base import Operator
from .rates import Step, numbers_of
from .vector import ShortVector, Vector


def apply_to_block(prox: Prox | None, z: Vector, step: Step) -> None:
    """Set z = prox(z, step), for a prox for which `is_elementwise` is True."""
    if prox is None:
        return
    operator = cast(Operator, prox)
    if len(z) == 1 or type(z) is ShortVector:
        for part, own in zip(z, numbers_of(step, len(z)), strict=True):
            operator._apply_in_place(part, own)
    else:
        operator._apply_to_block(z, step)
