"""A parameter's entry in the state of a method: made, kept on its device, and restored."""

from collections.abc import Hashable, Mapping
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .._interop.sharding import whole
from .._kernels.blocks import WRITTEN
from .._tensors import working_dtype
from .._types import Entry, Group
from . import checkpoint
from .method import ANCHOR, Method

# What the methods remember. Which of them a parameter has can depend on its group's prox.
_MEMORY = (ANCHOR, "previous", "center", "log_center", WRITTEN)
_MOMENTS = ("momentum_buffer", "exp_avg", "exp_avg_sq", "max_exp_avg_sq")


class Flags:
    """With capturable=True, "saved" is a tensor that the host must not read.

    Flags that began alike and took the same steps are equal, so they can share a block.
    """

    def __init__(self) -> None:
        self._labels = WeakIdKeyDictionary()

    def placed(self, flag: Tensor | bool, device: torch.device, dtype: torch.dtype) -> Tensor:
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

    def set_apart(self, flags: list[Any]) -> list[Hashable]:
        """Labels for flags that are about to take steps without the others."""
        if not isinstance(flags[0], Tensor):
            return flags
        fresh: dict[Hashable, object] = {True: True}  # a step cannot change one that is set
        for flag in flags:
            self._labels[flag] = fresh.setdefault(self._labels[flag], object())
        return [self._labels[flag] for flag in flags]


def complete(entry: Entry, method: Method, group: Group, param: Tensor, flags: Flags) -> None:
    """Make what is missing, and cast and move the rest as the parameter was."""
    memory, device, wide = method.memory_of(group), param.device, working_dtype(param.dtype)
    if not memory or memory[0] not in entry:  # a new parameter, or its group has another prox
        entry["saved"] = False
        for name in _MEMORY:
            entry.pop(name, None)
    for name in method.buffers_of(group):
        if name not in entry:
            entry[name] = (
                param.detach().clone() if name == WRITTEN else checkpoint.new_buffer(param)
            )
        entry[name] = entry[name].to(device, param.dtype if name == WRITTEN else wide)
    if method.direction.counts_steps:
        entry["step"] = _counter(entry.get("step", 0), device)
    saved = entry.get("saved", False)
    capturable = group.get("capturable")
    entry["saved"] = flags.placed(saved, device, wide.to_real()) if capturable else bool(saved)


def _counter(value: Tensor | float, device: torch.device) -> Tensor:
    if isinstance(value, Tensor):
        return value.to(device, torch.float32)
    return torch.full((), value, dtype=torch.float32, device=device)


def restored(
    saved: Mapping[str, Any], method: Method, group: Group, param: Tensor, name: str
) -> Entry:
    """A checked copy of a saved entry. What others have put into it is kept as it is."""
    own, buffers = method.memory_of(group)[:1], method.buffers_of(group)
    if not any(key in saved for key in own) and any(key in saved for key in _MEMORY):
        raise ValueError(
            f"state_dict was saved with another kind of prox for {name}; callables are not "
            "stored, so build the optimizer with the prox that it was saved with"
        )
    needed = ["saved", *(own if saved.get("saved") else ())]
    if method.direction.counts_steps:
        needed += ["step", *method.direction.buffers(group)]
    checkpoint.check_keys(saved, needed, name)
    entry: Entry = {"saved": bool(saved["saved"])}
    for key, value in saved.items():
        if key == "step":
            entry[key] = _counter(value, param.device).clone()
        elif key in (*buffers, *_MEMORY, *_MOMENTS) or getattr(value, "shape", 0) == param.shape:
            entry.setdefault(key, checkpoint.restored_buffer(value, param, name))
        else:
            entry.setdefault(key, deepcopy(value))
    written = entry.pop(WRITTEN, None)
    if written is not None and not whole(written).isnan().any():
        entry[WRITTEN] = written.to(param.dtype)
    return entry
