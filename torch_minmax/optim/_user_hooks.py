"""Calls the user's hooks that work on whole players: coupling proxes and resolvents."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .. import _checks as checks
from .._interop.sharding import full_tensor, write
from .._types import Group


def copies(params: list[Tensor]) -> list[Tensor]:
    """Return unsharded copies of the parameters, which a hook is free to overwrite."""
    return [full_tensor(param.detach()).clone() for param in params]


def replace(params: list[Tensor], hook: Callable[[list[Tensor]], Any], name: str) -> None:
    """Set `params` to `hook(params)`. If the hook raises, they are unchanged."""
    points = checks.returned_points(name, hook(copies(params)), params)
    for param, point in zip(params, points, strict=True):
        write(param, point)


def constrain(
    points: dict[Tensor, Tensor],
    params: list[Tensor],
    hook: Callable[[list[Tensor]], Any],
    name: str,
) -> None:
    """Apply `hook` to the values that `points` holds for `params`, and store the results there."""
    values = [points[param].to(param.dtype, copy=True) for param in params]
    replace(values, hook, name)
    for param, value in zip(params, values, strict=True):
        # A value that the hook left alone keeps the digits that its parameter cannot hold.
        points[param] = points[param].where(points[param].to(param.dtype) == value, value)


def common_lr(groups: list[Group], who: str) -> float:
    rates = {float(group["lr"]) for group in groups}
    if len(rates) > 1:
        raise ValueError(f"{who} take one step together; give them one lr, not {sorted(rates)}")
    return rates.pop()
