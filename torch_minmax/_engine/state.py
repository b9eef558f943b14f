"""Creates a parameter's entry in `optimizer.state`, and restores it from a checkpoint."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from .._interop.sharding import full_tensor
from .._kernels.blocks import WRITTEN
from .._kernels.normalization import STATISTICS, statistics_dtype
from .._tensors import working_dtype
from .._types import Entry, Group
from . import checkpoint
from .capturable import DeviceFlags
from .method import ANCHOR, Method

# The buffers of the built-in rules. Which ones a parameter has can depend on its group's prox.
_RULE_BUFFERS = (ANCHOR, "previous", "center", "log_center", WRITTEN)
_MOMENTS = ("momentum_buffer", "exp_avg", "exp_avg_sq", "max_exp_avg_sq")


def complete(entry: Entry, method: Method, group: Group, param: Tensor, flags: DeviceFlags) -> None:
    """Create the buffers that the entry lacks, and cast and move the others to fit `param`."""
    keys, device, wide = method.state_keys_of(group), param.device, working_dtype(param.dtype)
    if not keys or keys[0] not in entry:  # The parameter is new, or its group has a new prox.
        entry["saved"] = False
        for name in _RULE_BUFFERS:
            entry.pop(name, None)
    for name in method.buffers_of(group):
        if name not in entry:
            entry[name] = (
                param.detach().clone() if name == WRITTEN else checkpoint.new_buffer(param)
            )
        entry[name] = entry[name].to(device, param.dtype if name == WRITTEN else wide)
    if method.direction.counts_steps:
        entry["step"] = _counter(entry.get("step", 0), device)
    if method.normalizes and group.get("normalize"):
        if STATISTICS not in entry:
            entry[STATISTICS] = torch.zeros(3, dtype=statistics_dtype(param), device=device)
        entry[STATISTICS] = entry[STATISTICS].to(device, statistics_dtype(param))
    saved = entry.get("saved", False)
    capturable = group.get("capturable")
    entry["saved"] = flags.on_device(saved, device, wide.to_real()) if capturable else bool(saved)


def _counter(value: Tensor | float, device: torch.device) -> Tensor:
    if isinstance(value, Tensor):
        return value.to(device, torch.float32)
    return torch.full((), value, dtype=torch.float32, device=device)


def _restored_statistics(value: Any, param: Tensor, name: str) -> Tensor:
    if getattr(value, "shape", None) != (3,):
        raise ValueError(
            f"state_dict must hold 3 numbers as {STATISTICS!r} for {name}; pass it as it was saved"
        )
    statistics: Tensor = value.detach().to(dtype=statistics_dtype(param), copy=True)
    return statistics.to(param.device)


def restored(
    saved: Mapping[str, Any], method: Method, group: Group, param: Tensor, name: str
) -> Entry:
    """Return a checked copy of a saved entry. Keys that the user added are copied unchanged."""
    own, buffers = method.state_keys_of(group)[:1], method.buffers_of(group)
    if not any(key in saved for key in own) and any(key in saved for key in _RULE_BUFFERS):
        raise ValueError(
            f"state_dict was saved with another kind of prox for {name}; callables are not "
            "stored, so build the optimizer with the prox that it was saved with"
        )
    needed = ["saved", *(own if saved.get("saved") else ())]
    if method.direction.counts_steps:
        needed += ["step", "exp_avg", "exp_avg_sq"]
    checkpoint.check_keys(saved, needed, name)
    entry: Entry = {"saved": bool(saved["saved"])}
    for key, value in saved.items():
        if key == "step":
            entry[key] = _counter(value, param.device).clone()
        elif key == STATISTICS and method.normalizes:
            entry[key] = _restored_statistics(value, param, name)
        elif (
            key in (*buffers, *_RULE_BUFFERS, *_MOMENTS)
            or getattr(value, "shape", 0) == param.shape
        ):
            entry.setdefault(key, checkpoint.restored_buffer(value, param, name))
        else:
            entry.setdefault(key, deepcopy(value))
    written = entry.pop(WRITTEN, None)
    if written is not None and not full_tensor(written).isnan().any():
        entry[WRITTEN] = written.to(param.dtype)
    return entry
