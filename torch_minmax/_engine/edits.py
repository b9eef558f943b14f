"""Notices that the user has changed parameters between two stages, where the change is lost.

A method that looks ahead takes its last stage from the saved iterate, so it overwrites whatever
was written into the look-ahead point. That is right for clipping, which is repeated after the last
stage, and for weights that are swapped out and back in. It is wrong for weights that are loaded.

A tensor's version counter counts the writes into it, and reading it does not wait for the device.
So the writes between two stages are compared with those between two iterations:

- As many are a habit, such as clipping at every step.
- An odd number more cannot all be pairs that undo each other, so a change is being lost.
- With two or more, the counts cannot tell. If those recur, the values are compared, once.

A write through `.data` is not counted.
"""

from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._interop.callers import warn_caller
from .._interop.sharding import local, read
from . import anchor_sync
from .parameters import name_of

# The number of stages for which the look-ahead point is copied, in wait for an edit to recur.
_PATIENCE = 8
_version_of = attrgetter("_version")


class EditWatch:
    """Call `before_stage` and `after_stage` around each stage. It warns at most once."""

    def __init__(self) -> None:
        self._has_warned = self._has_compared = False
        self.reset()

    def reset(self) -> None:
        """Forget the past, after the optimizer itself has replaced parameters or state."""
        self._params: list[Tensor] = []
        self._versions: list[int] | None = None
        # The writes between the last two iterations, or None before the second iteration.
        self._usual: dict[Tensor, int] | None = None
        # The writes in the middle of the first iteration, which await that comparison.
        self._early: dict[Tensor, int] = {}
        # The parameters whose values are to be compared, and their offsets from the iterate.
        self._suspects: list[Tensor] = []
        self._offsets: dict[Tensor, Tensor] = {}
        self._patience = 0

    def after_stage(self, optimizer: Optimizer, params: list[Tensor]) -> None:
        self._params = params
        try:
            self._versions = list(map(_version_of, params))
        except RuntimeError:  # Tensors that were made in inference mode have no counter.
            self._versions = None
        if self._suspects:
            self._copy_offsets(optimizer)

    def before_stage(self, optimizer: Optimizer, stage: int) -> None:
        if self._versions is None:
            return
        versions, writes = list(map(_version_of, self._params)), {}
        if versions != self._versions and not self._has_warned:
            rows = zip(self._params, versions, self._versions, strict=True)
            writes = {param: new - old for param, new, old in rows if new != old}
        if stage == 0:
            self._usual = writes
            if self._early:
                early, self._early = self._early, {}
                self._compare_counts(optimizer, early, writes)
        elif writes:
            self._judge(optimizer, writes)

    def _judge(self, optimizer: Optimizer, writes: dict[Tensor, int]) -> None:
        moved = [param for param in writes if anchor_sync.anchor_of(optimizer, param) is not None]
        # The steps of another optimizer are kept, and take an unknown number of writes.
        stepped = anchor_sync.stepped_by_others(optimizer)
        counted = {param: writes[param] for param in moved if id(param) not in stepped}
        if self._usual is None:
            self._early = counted
        else:
            self._compare_counts(optimizer, counted, self._usual)
        if self._has_warned or self._has_compared:
            return
        if recurring := [param for param in moved if param in self._offsets]:
            self._compare_values(optimizer, recurring)
        else:
            self._suspects = [param for param in moved if counted.get(param) != 1]
            self._patience = _PATIENCE

    def _compare_counts(
        self, optimizer: Optimizer, writes: dict[Tensor, int], usual: dict[Tensor, int]
    ) -> None:
        for param, count in writes.items():
            if max(count - usual.get(param, 0), 0) % 2:
                self._warn(optimizer, param)
                return

    def _copy_offsets(self, optimizer: Optimizer) -> None:
        self._patience -= 1
        if self._patience < 0:
            self._suspects = []
        anchors = {param: anchor_sync.anchor_of(optimizer, param) for param in self._suspects}
        self._offsets = {
            param: local(param) - local(anchor)
            for param, anchor in anchors.items()
            if anchor is not None and local(anchor).numel()
        }

    def _compare_values(self, optimizer: Optimizer, params: list[Tensor]) -> None:
        offsets, self._offsets, self._suspects, self._has_compared = self._offsets, {}, [], True
        flags = []
        for param in params:
            anchor = local(anchor_sync.anchor_of(optimizer, param))
            offset = offsets[param].to(anchor)
            flags.append(_was_changed(local(param), anchor + offset, offset).reshape(1))
        if any(read(flags)):
            self._warn(optimizer, next(p for p, flag in zip(params, flags, strict=True) if flag))

    def _warn(self, optimizer: Optimizer, param: Tensor) -> None:
        self._has_warned = True
        warn_caller(
            f"{name_of(optimizer, param)} was changed between two stages of an iteration of "
            f"{type(optimizer).__name__}, when it held a look-ahead point. The change is lost, "
            "since the iteration goes on from the weights at its start. Load or edit weights when "
            "optimizer.stage is 0, as it always is after step(closure), and give a constraint as "
            "prox"
        )


def _was_changed(found: Tensor, expected: Tensor, offset: Tensor) -> Any:
    """Return whether `found` differs from `expected` by more than rounding and clipping."""
    if found.is_complex():
        found, expected = torch.view_as_real(found), torch.view_as_real(expected)
    rounding = 8 * torch.finfo(found.dtype).eps * expected.abs().max() + offset.abs().max() / 100
    clipped = expected.clamp(found.min().to(expected.dtype), found.max().to(expected.dtype))
    return (found - clipped).abs().max() > rounding
