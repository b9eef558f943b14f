"""Undoes an update whose user-supplied hook fails part of the way through."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._interop.sharding import local
from .._kernels.signature import recogniser
from .._kernels.vector import Blocks
from .._types import Entry


class Rollback:
    """Keeps its backups between steps, so that guarding an update allocates nothing."""

    def __init__(self) -> None:
        self._backups: list[Tensor] = []
        self._blocks = Blocks()
        self._recognises: Callable[..., bool] = lambda *_: False

    @contextmanager
    def guard(self, params: list[Tensor], state: dict[Tensor, Entry]) -> Iterator[None]:
        """Restore `params` and their `state` if the body raises."""
        entries = {param: dict(state[param]) for param in params if param in state}
        owned = params + [v for e in entries.values() for v in e.values() if torch.is_tensor(v)]
        tensors = list(map(local, owned))
        if len(tensors) != len(self._backups) or not self._recognises(*tensors):
            self._backups = [torch.empty_like(tensor) for tensor in tensors]
            self._recognises = recogniser(tensors)
        self._copy(self._backups, tensors)
        try:
            yield
        except BaseException:
            self._copy(tensors, self._backups)
            for param in params:
                state.pop(param, None)
            state.update(entries)
            raise

    def _copy(self, targets: list[Tensor], sources: list[Tensor]) -> None:
        for _, (target, source) in self._blocks(targets, sources):
            target.assign(source)
