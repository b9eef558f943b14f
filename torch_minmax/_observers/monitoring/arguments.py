"""Sorts the monitor's first argument into optimizers and multipliers, each with its name."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch.optim import Optimizer

from ..._interop.wrappers import layers_of
from .multiplier_charts import HasReadings


def sort_players(given: Any) -> tuple[dict[Optimizer, str], dict[str, HasReadings]]:
    """Return each optimizer's name, which is empty if it has none, and the multipliers by name."""
    optimizers: dict[Optimizer, str] = {}
    multipliers: dict[str, HasReadings] = {}
    for name, player in _named(given):
        if isinstance(player, HasReadings):
            multipliers[name or f"multipliers{len(multipliers)}"] = player
            continue
        optimizer = layers_of(player, f"optimizer[{name!r}]" if name else "optimizer")[0]
        if optimizers.setdefault(optimizer, name) != name:
            raise ValueError(
                f"optimizer has the same optimizer under {optimizers[optimizer]!r} and {name!r}; "
                'give it once, and name its players with "name" in its parameter groups'
            )
    if not optimizers:
        raise ValueError(
            "optimizer must be an optimizer, or a list or a mapping with at least one, since the "
            f"monitor counts an optimizer's steps; got {given!r}"
        )
    return optimizers, multipliers


def _named(given: Any) -> list[tuple[str, Any]]:
    if not isinstance(given, Mapping):
        return [("", player) for player in (given if isinstance(given, Iterable) else [given])]
    for name in given:
        if not isinstance(name, str) or not name:
            raise TypeError(
                f'the keys of optimizer must be names, as in {{"critic": optimizer}}, got {name!r}'
            )
    return list(given.items())
