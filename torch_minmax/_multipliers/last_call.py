"""Remembers what the last call of `Multipliers` saw and wrote."""

import math

import torch
from torch import Tensor

from .._interop.torch_calls import is_in_func_transform


def read(tensor: Tensor, rows: Tensor | None) -> Tensor:
    """Return the entries of the multipliers `rows`, or of all multipliers if it is None."""
    return tensor if rows is None else tensor.index_select(-1, rows)


def write(tensor: Tensor, rows: Tensor | None, value: Tensor) -> None:
    value = value.to(tensor.dtype)
    tensor.copy_(value) if rows is None else tensor.index_copy_(-1, rows, value)


class LastCall:
    """Each multiplier's center, value and violation, as of the last call that moved it.

    The first two show whether the user has since written into `values`, and the violation is for
    `ConvergenceMonitor`. None of this is saved. It is not a buffer either, because
    `functional_call(strict=True)` asks for every buffer, even one that `state_dict` leaves out.
    """

    def __init__(self, center: Tensor, values: Tensor) -> None:
        self.table = torch.stack([center, values, torch.full_like(center, math.nan)]).detach()

    def follow(self, center: Tensor, values: Tensor) -> None:
        """Take the buffers' device and dtype, which FSDP and loaders change without `Module.to`."""
        is_movable = not center.is_meta
        if is_movable and (self.table.device, self.table.dtype) != (center.device, center.dtype):
            with torch.inference_mode(False):
                table = LastCall(center, values).table if self.table.is_meta else self.table
                self.table = table.to(center.device, center.dtype)

    def center_after_edits(
        self, center: Tensor, values: Tensor, rows: Tensor | None, separable: bool
    ) -> Tensor:
        """Return `values` where only they were changed from outside, and otherwise `center`."""
        last_center, last_values, _ = read(self.table, rows)
        is_new, is_kept = values != last_values, center == last_center
        if not separable:
            is_new, is_kept = is_new.any(), is_kept.all()
        return torch.where(is_new & is_kept, values, center)

    def record(
        self, center: Tensor, values: Tensor, rows: Tensor | None, e: Tensor, is_seen: Tensor
    ) -> None:
        """Store the new center and values of `rows`, and their violations `e` where `is_seen`."""
        if not is_in_func_transform():  # There only the function's own arguments may be changed.
            e = torch.where(is_seen, e, read(self.table[2], rows))
            write(self.table, rows, torch.stack([center, values, e]))
