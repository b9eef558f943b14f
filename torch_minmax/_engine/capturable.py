"""Support for `capturable=True`, where all that a CUDA graph reads must stay on the device."""

import warnings
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .._types import Entry, Group


class DeviceFlags:
    """Keeps each parameter's "saved" flag as a tensor, whose value the host must not read.

    All parameters of a block must have equal flags. Two flags are known to be equal if they
    started equal and took the same steps, and such flags carry the same label.
    """

    def __init__(self) -> None:
        self._labels = WeakIdKeyDictionary()

    def on_device(self, flag: Tensor | bool, device: torch.device, dtype: torch.dtype) -> Tensor:
        """Return the flag as a labelled tensor of this device and dtype."""
        known = isinstance(flag, Tensor) and flag in self._labels
        if isinstance(flag, Tensor) and known and (flag.device, flag.dtype) == (device, dtype):
            return flag
        label = self._labels[flag] if known else bool(flag)
        if isinstance(flag, Tensor):
            flag = flag.to(device, dtype)
        else:
            flag = torch.full((), float(flag), dtype=dtype, device=device)
        self._labels[flag] = label
        return flag

    def relabel(self, flags: list[Any]) -> list[Hashable]:
        """Give new labels to flags that are about to step without the others, and return them."""
        if not isinstance(flags[0], Tensor):
            return flags
        fresh: dict[Hashable, object] = {True: True}  # A step cannot change a flag that is set.
        for flag in flags:
            self._labels[flag] = fresh.setdefault(self._labels[flag], object())
        return [self._labels[flag] for flag in flags]

    def load_in_place(self, loaded: Entry, captured: Entry) -> None:
        """Move a loaded entry into the tensors of `captured`, which a CUDA graph points to."""
        for key, value in loaded.items():
            target = captured.get(key)
            if not isinstance(target, Tensor):
                continue
            if key == "saved":
                self._labels[target], loaded[key] = value, target.fill_(value)
            elif isinstance(value, Tensor) and value.shape == target.shape:
                loaded[key] = target.copy_(value)


def move_lr_to_device(group: Group) -> None:
    """Move a tensor `lr` to the parameters' device, since a graph cannot replay a host read.

    The user's own tensor object is moved, so that changing it in place still takes effect.
    """
    rate, first = group["lr"], group["params"][0]
    if isinstance(rate, Tensor) and rate.is_cpu and not first.is_cpu:
        moved = (rate.float() if first.is_mps else rate).to(first.device)
        try:
            torch.utils.swap_tensors(rate, moved)
        except RuntimeError:  # Something holds a view of the tensor.
            group["lr"] = moved
            warnings.warn(
                f"with capturable=True, lr was copied to {first.device}; change group['lr'] in "
                "place from now on, not the tensor that you passed",
                RuntimeWarning,
                stacklevel=2,
            )


def make_lr_a_tensor(group: Group) -> None:
    if not isinstance(group["lr"], Tensor):
        params = group["params"]
        double = any(param.dtype.to_real() == torch.float64 for param in params)
        dtype = torch.float64 if double else torch.float32
        group["lr"] = torch.full((), group["lr"], dtype=dtype, device=params[0].device)
    move_lr_to_device(group)
