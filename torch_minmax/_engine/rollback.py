"""Undoes an update whose user-supplied hook fails part of the way through."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


class Rollback:
    """Keeps its backups between steps, so that guarding an update allocates nothing."""

    def __init__(self) -> None:
        self._backups: dict[int, Tensor] = {}

    @contextmanager
    def guard(self, params: list[Tensor], state: dict[Tensor, dict[str, Any]]) -> Iterator[None]:
        """Restore `params` and their `state` if the body raises."""
        entries = {param: dict(state[param]) for param in params if param in state}
        tensors = params + [v for e in entries.values() for v in e.values() if torch.is_tensor(v)]
        backups = [self._backup(index, tensor) for index, tensor in enumerate(tensors)]
        try:
            yield
        except BaseException:
            for tensor, backup in zip(tensors, backups, strict=True):
                tensor.copy_(backup)
            for param in params:
                state.pop(param, None)
            state.update(entries)
            raise

    def _backup(self, index: int, tensor: Tensor) -> Tensor:
        old = self._backups.get(index)
        if old is not None and _layout(old) == _layout(tensor):
            return old.copy_(tensor)
        self._backups[index] = tensor.detach().clone()
        return self._backups[index]


def _layout(tensor: Tensor) -> tuple[object, ...]:
    return tensor.shape, tensor.dtype, tensor.device, getattr(tensor, "placements", None)
