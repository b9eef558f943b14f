"""Reads the tensors out of whatever a user passes as a player."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn


def tensors_of(player: Any, name: str) -> list[Tensor]:
    if isinstance(player, nn.Module):
        player = player.parameters()
    listed = isinstance(player, Iterable) and not isinstance(player, Tensor)
    tensors = list(player) if listed else [player]
    if not all(isinstance(tensor, Tensor) for tensor in tensors):
        raise TypeError(f"{name} must be a module, a tensor or an iterable of tensors")
    if not tensors:
        raise ValueError(
            f"{name} has no parameters; an iterator such as module.parameters() can be read only "
            "once, so pass the module or a list"
        )
    return tensors
