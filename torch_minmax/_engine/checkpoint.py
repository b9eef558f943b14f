"""The stored form of optimizers and companions.

Format 1 of an optimizer is torch's `{"state", "param_groups"}`. What belongs to the whole optimizer
(`method`, `format_version`, `stage`, a method's own scalars) is repeated in every group, because
`torch.distributed.checkpoint` and ZeRO carry groups and per-parameter state and nothing else.
"""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from . import checks
from .sharding import is_sharded, placed_like, whole
from .types import Group
from .vector import working_dtype

FORMAT_VERSION = 1


def header(method: str) -> dict[str, Any]:
    return {"method": method, "format_version": FORMAT_VERSION}


def check_header(saved: Any, method: str, keys: Sequence[str] = ()) -> None:
    """Refuse a state that another class, or a later release, has written."""
    found = saved.get("method") if isinstance(saved, Mapping) else None
    if found != method:
        raise ValueError(
            f"state_dict was saved by {found or 'a class outside torch_minmax'}, not by {method}; "
            f"load it into the class that saved it, or start {method} afresh"
        )
    if saved.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"state_dict has format_version {saved.get('format_version')!r} and this release reads "
            f"{FORMAT_VERSION}; upgrade torch_minmax"
        )
    check_keys(saved, keys, method)


def check_keys(saved: Mapping[str, Any], keys: Sequence[str], owner: str) -> None:
    missing = [key for key in keys if key not in saved]
    if missing:
        raise ValueError(f"state_dict lacks {missing} for {owner}; pass all that was saved")


def new_buffer(param: Tensor) -> Tensor:
    return torch.zeros_like(param, dtype=working_dtype(param.dtype), requires_grad=False)


def check_shape(saved: Any, param: Tensor, name: str) -> None:
    if not isinstance(saved, Tensor) or saved.shape != param.shape:
        found = tuple(saved.shape) if isinstance(saved, Tensor) else saved
        raise ValueError(
            f"state_dict has shape {found} for {name}, whose shape is {tuple(param.shape)}; "
            "build the same model that it was saved from"
        )


def restored_buffer(saved: Any, param: Tensor, name: str) -> Tensor:
    """A copy of `saved` on the device of `param` and in its layout."""
    check_shape(saved, param, name)
    value = saved.detach() if is_sharded(param) else whole(saved.detach())
    return new_buffer(param).copy_(placed_like(value.to(param.device), param))


def restored_buffers(saved: Sequence[Any], params: list[Tensor]) -> list[Tensor]:
    if len(saved) != len(params):
        raise ValueError(
            f"state_dict holds {len(saved)} tensors for {len(params)} parameters; "
            "build the same model and parameter groups that it was saved from"
        )
    pairs = enumerate(zip(saved, params, strict=True))
    return [restored_buffer(value, param, f"parameter {index}") for index, (value, param) in pairs]


def without_callables(group: Group) -> Group:
    return {key: None if callable(value) else value for key, value in group.items()}


def restored_groups(
    state_dict: Mapping[str, Any], groups: list[Group], method: str, keys: Sequence[str]
) -> list[Group]:
    """The saved settings, joined with the parameters and callables of the receiving `groups`."""
    if "state" not in state_dict or not state_dict.get("param_groups"):
        raise ValueError("state_dict lacks 'state' or 'param_groups'; pass optimizer.state_dict()")
    saved_groups = state_dict["param_groups"]
    for saved in saved_groups:
        check_header(saved, method, keys)
    sizes = [[len(group["params"]) for group in side] for side in (saved_groups, groups)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"state_dict has groups of {sizes[0]} parameters and the optimizer has {sizes[1]}; "
            "build the same parameter groups that it was saved from"
        )
    result = []
    for saved, own in zip(saved_groups, groups, strict=True):
        kept = {k: v for k, v in own.items() if k in ("params", "prox") or callable(v)}
        result.append({**deepcopy(without_callables(saved)), **kept})
        checks.hyperparameters(result[-1], " in state_dict")
    return result
