"""Undoes an update if a function of the user's, such as a prox, raises part of the way through."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._interop.sharding import local
from .._kernels.signature import tensor_guard
from .._kernels.vector import Blocks
from .._types import Entry


class Rollback:
    """Holds backups of parameters and state, which are reused so that a step allocates nothing."""

    def __init__(self) -> None:
        self.backups: list[Tensor] = []
        self._blocks = Blocks()
        self._matches: Callable[..., bool] = lambda *_: False

    @contextmanager
    def guard(self, params: list[Tensor], state: dict[Tensor, Entry]) -> Iterator[None]:
        """Restore `params` and their `state` if the body raises."""
        entries = {param: dict(state[param]) for param in params if param in state}
        owned = params + [v for e in entries.values() for v in e.values() if torch.is_tensor(v)]
        tensors = list(map(local, owned))
        if len(tensors) != len(self.backups) or not self._matches(*tensors):
            self.backups = [torch.empty_like(tensor) for tensor in tensors]
            self._matches = tensor_guard(tensors)
        self._copy(self.backups, tensors)
        try:
            yield
        except BaseException:
            self._copy(tensors, self.backups)
            for param in params:
                state.pop(param, None)
            state.update(entries)
            raise

    def _copy(self, targets: list[Tensor], sources: list[Tensor]) -> None:
        for _, (target, source) in self._blocks(targets, sources):
            target.assign(source)
