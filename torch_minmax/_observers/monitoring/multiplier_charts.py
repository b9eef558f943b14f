"""The charts of a `Multipliers`: its values, and the violations that last moved them."""

import math
from typing import Protocol, runtime_checkable

from torch import Tensor

# With more multipliers than this, their mean and their largest are charted in place of each one.
_MOST_CHARTED_SINGLY = 4


@runtime_checkable
class HasReadings(Protocol):
    """What the monitor needs of `Multipliers`, which lies in a higher layer."""

    @property
    def prox(self) -> object:
        """The multipliers' set, which is None for equalities."""

    def _readings(self) -> tuple[Tensor, Tensor]:
        """Return the values and the latest violations, which are NaN where there was none yet."""


def charts_of(name: str, multipliers: HasReadings) -> dict[str, float]:
    """Return the value of each chart, by its tag."""
    values, violations = multipliers._readings()
    if len(values) > _MOST_CHARTED_SINGLY:
        # An equality is violated on both sides, and only an equality's multiplier can be negative.
        is_equality = (values < 0) | (multipliers.prox is None)
        violations = violations.abs().where(is_equality, violations)
    charts = {}
    for tag, numbers in (f"multiplier/{name}", values), (f"violation/{name}", violations):
        if len(numbers) <= _MOST_CHARTED_SINGLY:
            for index, number in enumerate(numbers.tolist()):
                if not math.isnan(number):
                    charts[tag if len(numbers) == 1 else f"{tag}/{index}"] = number
        elif len(known := numbers[~numbers.isnan()]):
            charts[f"{tag}/mean"], charts[f"{tag}/largest"] = (
                known.mean().item(),
                known.max().item(),
            )
    return charts
