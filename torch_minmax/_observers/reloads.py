"""Notices that an optimizer was loaded with another state, and its companion was not."""

import weakref
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._interop.sharding import local
from .._interop.wrappers import layers_of


class _LoadCounter:
    """Counts an optimizer's loads, except those of the state that it already has.

    Frameworks make such a round trip to move the state to another device. For an optimizer without
    any state, such as plain SGD, the two cannot be told apart.
    """

    def __init__(self, optimizer: Optimizer) -> None:
        self.count = 0
        self._sample: tuple[Tensor, dict[str, Any]] | None = None
        optimizer.register_load_state_dict_pre_hook(self._before_load)
        optimizer.register_load_state_dict_post_hook(self._after_load)

    def _before_load(self, optimizer: Optimizer, _: Any) -> None:
        self._sample = None
        for param, entry in optimizer.state.items():
            if isinstance(entry, dict) and any(isinstance(v, Tensor) for v in entry.values()):
                self._sample = param, dict(entry)
                break

    def _after_load(self, optimizer: Optimizer) -> None:
        sample, self._sample = self._sample, None
        self.count += sample is None or not _are_equal(
            sample[1], optimizer.state.get(sample[0], {})
        )


def _are_equal(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Compare the tensors of two states of one parameter."""
    pairs = [(value, new.get(key)) for key, value in old.items() if isinstance(value, Tensor)]
    return all(
        isinstance(b, Tensor) and torch.equal(local(a).to(local(b)).to_dense(), local(b).to_dense())
        for a, b in pairs
    )


_counters: "weakref.WeakKeyDictionary[Optimizer, _LoadCounter]" = weakref.WeakKeyDictionary()


class Reloads:
    """Tells one companion whether its optimizer has been loaded since the two last stepped."""

    def __init__(self, optimizer: Optimizer) -> None:
        inner = layers_of(optimizer)[-1]
        if inner not in _counters:
            _counters[inner] = _LoadCounter(inner)
        self._counter = _counters[inner]
        self._seen: int | None = None

    def start(self) -> None:
        """Record that the companion's state belongs to the optimizer's present one."""
        self._seen = self._counter.count

    def stop(self) -> None:
        """Accept any load until the next `start`, so that the two can be loaded in either order."""
        self._seen = None

    def happened(self) -> bool:
        """Return True, once, if the optimizer has been loaded since `start`."""
        if self._seen is None or self._seen == self._counter.count:
            return False
        self._seen = None
        return True
