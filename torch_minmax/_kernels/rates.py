"""A step size for each tensor of a block, which a rule can use as it would use one number."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from torch import Tensor

from .._types import Scalar


@dataclass(slots=True)
class Rates:
    """One number for each tensor. Arithmetic acts on each of them."""

    # A list on the CPU, where reading is free. Elsewhere a vector, which is never read.
    values: list[float] | Tensor
    # Turns such a vector into tensors shaped like the block's, each filled with its number.
    spread: Callable[[Tensor], list[Tensor]] = list

    def numbers(self) -> list[Any]:
        """Return each tensor's number, as a float or as a tensor without dimensions."""
        return list(self.values)

    def operand(self) -> list[Any]:
        """Return the numbers in a form for which multi-tensor kernels keep their fast path.

        Those kernels take a list of floats, or of tensors with the other operands' shapes. The
        tensors share scratch space, so use them before the next call.
        """
        if isinstance(self.values, list) or len(self.values) == 1:
            return self.numbers()
        return self.spread(self.values)

    def _map(self, function: Callable[[Any], Any]) -> "Rates":
        values = self.values
        new = list(map(function, values)) if isinstance(values, list) else function(values)
        return Rates(new, self.spread)

    def __mul__(self, factor: Scalar) -> "Rates":
        if type(factor) is float and factor == 1:
            return self
        return self._map(lambda value: value * factor)

    __rmul__ = __mul__

    def __neg__(self) -> "Rates":
        return self * -1.0

    def __radd__(self, term: float) -> "Rates":
        return self._map(lambda value: term + value)

    def __truediv__(self, other: Any) -> "Rates":
        if not isinstance(other, Rates):
            return self._map(lambda value: value / other)
        if isinstance(self.values, list):
            pairs = zip(self.values, other.numbers(), strict=True)
            return Rates([value / divisor for value, divisor in pairs], self.spread)
        return self._map(lambda values: values / other.values)


# What a rule passes as a step size.
Step: TypeAlias = float | Tensor | Rates


def numbers_of(step: Step, count: int) -> list[Any]:
    """Return the step size of each of a block's `count` tensors."""
    return step.numbers() if isinstance(step, Rates) else [step] * count
