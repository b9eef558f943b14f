"""Undoes an update if a function of the user's, such as a prox or a closure, raises in it."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._interop.sharding import local
from .._kernels.signature import tensor_guard
from .._kernels.vector import Blocks
from .._types import Entry


class Rollback:
    """Holds backups for the length of one stage, or of one iteration. None of them is saved."""

    def __init__(self) -> None:
        self.backups: list[Tensor] = []  # These are reused, so that a step allocates nothing.
        self._blocks = Blocks()
        self._matches: Callable[..., bool] = lambda *_: False
        self._remembered: dict[Tensor, Entry] = {}

    # For one stage.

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

    @contextmanager
    def guard_buffers(self, buffers: list[Tensor], state: dict[Tensor, Entry]) -> Iterator[None]:
        """Restore these `buffers`, and what each entry of `state` refers to, if the body raises.

        Use this instead of `guard` if the body writes only a small part of the state. The copies
        are freed afterwards.
        """
        entries = [(entry, dict(entry)) for entry in state.values()]
        copies = [buffer.clone() for buffer in buffers]
        try:
            yield
        except BaseException:
            for buffer, copy in zip(buffers, copies, strict=True):
                buffer.copy_(copy)
            for entry, before in entries:
                entry.update(before)
            raise

    def _copy(self, targets: list[Tensor], sources: list[Tensor]) -> None:
        for _, (target, source) in self._blocks(targets, sources):
            target.assign(source)

    # For one iteration. `Scheme` calls `restore` if it is abandoned, and `forget` when it ends.

    def remember(
        self, params: list[Tensor], state: dict[Tensor, Entry], keys: Iterable[str]
    ) -> None:
        """Copy the values that the state of `params` has under these `keys`."""

        def copied(entry: Entry) -> Entry:
            values = {key: entry[key] for key in keys if key in entry}
            return {k: v.clone() if isinstance(v, Tensor) else v for k, v in values.items()}

        self._remembered = {param: copied(state.get(param, {})) for param in params}

    def restore(self, state: dict[Tensor, Entry]) -> None:
        """Put the remembered values back, and delete the entries that had none."""
        for param, values in self._remembered.items():
            if not values:
                state.pop(param, None)
            elif param in state:
                state[param].update(values)
        self.forget()

    def forget(self) -> None:
        self._remembered = {}
