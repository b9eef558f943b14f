"""The stored form of optimizers and companions.

Format 1 of an optimizer is torch's `{"state", "param_groups"}`. What belongs to the whole optimizer
(`method`, `format_version`, `stage`, a method's own scalars) is repeated in every group, because
`torch.distributed.checkpoint` and ZeRO carry groups and per-parameter state and nothing else.
"""

import warnings
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .. import _checks as checks
from .._ambient import Neutral
from .._interop.sharding import full_tensor, is_sharded, placed_like
from .._tensors import wide_copy, working_dtype
from .._types import Group

FORMAT_VERSION = 1
# These options choose how a step runs, not what it computes. They are never saved.
EXECUTION_OPTIONS = ("capturable", "differentiable", "foreach", "fused")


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


def snapshot(param: Tensor) -> Tensor:
    """Return a copy of a parameter in the working dtype, or an empty tensor if it is still lazy."""
    return torch.empty(0, dtype=torch.float32, device="cpu") if is_lazy(param) else wide_copy(param)


def check_shape(saved: Any, param: Tensor, name: str) -> None:
    if is_lazy(param):
        raise ValueError(f"{name} belongs to a lazy layer; load the model's state_dict first")
    if not isinstance(saved, Tensor) or saved.shape != param.shape:
        found = tuple(saved.shape) if isinstance(saved, Tensor) else saved
        raise ValueError(
            f"state_dict has shape {found} for {name}, whose shape is {tuple(param.shape)}; "
            "build the same model that it was saved from"
        )


def restored_buffer(saved: Any, param: Tensor, name: str) -> Tensor:
    """Return a copy of `saved` on the device of `param` and in its layout."""
    check_shape(saved, param, name)
    value = saved.detach() if is_sharded(param) else full_tensor(saved.detach())
    with Neutral(lambda: [param]):
        if param.is_mps:  # MPS has no float64.
            value = value.to(working_dtype(param.dtype))
        return new_buffer(param).copy_(placed_like(value.to(param.device), param))


def restored_buffers(saved: Sequence[Any], params: list[Tensor]) -> dict[int, Tensor]:
    """Restore a tensor for each parameter, by position. Snapshots of lazy ones are left out."""
    if len(saved) != len(params):
        raise ValueError(
            f"state_dict holds {len(saved)} tensors for {len(params)} parameters; "
            "build the same model and parameter groups that it was saved from"
        )
    return {
        index: restored_buffer(value, param, f"parameter {index}")
        for index, (value, param) in enumerate(zip(saved, params, strict=True))
        if getattr(value, "shape", None) != (0,) or not (is_lazy(param) or param.numel())
    }


def without_repeats(group: Group) -> Group:
    """Return the group's parameters and names without duplicates, or {} if there are none."""
    rows = sorted(
        {param: row for row, param in reversed(list(enumerate(group["params"])))}.values()
    )
    if len(rows) == len(group["params"]):
        return {}
    return {k: [group[k][row] for row in rows] for k in ("params", "param_names") if k in group}


def storable(group: Group) -> Group:
    settings = ((key, value) for key, value in group.items() if key not in EXECUTION_OPTIONS)
    return {key: None if callable(value) else checks.plain(value) for key, value in settings}


def converted_from_torch(state_dict: dict[str, Any], method: str, option: str) -> dict[str, Any]:
    """Convert the state of a stock optimizer to ours. Return any other unchanged.

    The optimizer is recognised by an `option` of its groups: "amsgrad" for `Adam` and `AdamW`, or
    "nesterov" for `SGD`.
    """
    groups = state_dict.get("param_groups") or [{}]
    if "method" not in groups[0] and option not in groups[0]:
        _refuse_the_other_stock_optimizer(groups[0], method)
    if "state" not in state_dict or any(option not in g or "method" in g for g in groups):
        return state_dict
    is_unclear = any(g.get("weight_decay") and "decoupled_weight_decay" not in g for g in groups)
    if option == "amsgrad" and is_unclear:
        warnings.warn(
            "this state_dict does not say whether Adam or AdamW saved it, so the optimizer keeps "
            "its own decoupled_weight_decay; build it with True if the state is AdamW's",
            RuntimeWarning,
            stacklevel=2,
        )
    if option == "nesterov" and any("dampening" not in group for group in groups):
        return state_dict  # Other optimizers, such as Muon, have Nesterov's momentum too.
    # Older versions of SGD store None as the buffer of a group without momentum.
    entries = {
        key: {name: value for name, value in entry.items() if value is not None}
        for key, entry in state_dict["state"].items()
        if entry
    }
    return {
        "state": {key: {**entry, "saved": False} for key, entry in entries.items()},
        "param_groups": [{**group, **header(method), "stage": 0} for group in groups],
    }


def _refuse_the_other_stock_optimizer(group: Group, method: str) -> None:
    """Name the class that fits, if an Adam method is given SGD's state or the reverse."""
    if "amsgrad" in group:
        saver, loaded, fitting = "Adam or AdamW", "SGD", "SharpnessAwareAdam"
    elif "nesterov" in group and "dampening" in group:
        saver, loaded, fitting = "SGD", "Adam or AdamW", "SharpnessAwareSGD"
    else:
        return
    remedy = f"load it into {fitting}, or " if method.startswith("SharpnessAware") else ""
    raise ValueError(
        f"state_dict was saved by torch's {saver}, but of the classes outside torch_minmax, "
        f"{method} can continue only {loaded}; {remedy}start {method} afresh"
    )


def restored_groups(
    state_dict: Mapping[str, Any],
    optimizer: Optimizer,
    method: str,
    keys: Sequence[str],
    optional: Sequence[str] = (),
) -> list[Group]:
    """Return the saved groups, with the parameters and callables of the receiving optimizer.

    The saved groups must have the `keys`. An `optional` flag that they lack was not set.
    """
    if "state" not in state_dict or not state_dict.get("param_groups"):
        raise ValueError("state_dict lacks 'state' or 'param_groups'; pass optimizer.state_dict()")
    for saved in state_dict["param_groups"]:
        check_header(saved, method, keys)
    groups = optimizer.param_groups
    saved_groups = [{**saved, **without_repeats(saved)} for saved in state_dict["param_groups"]]
    sizes = [[len(group["params"]) for group in side] for side in (saved_groups, groups)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"state_dict has groups of {sizes[0]} parameters and the optimizer has {sizes[1]}; "
            "build the same parameter groups that it was saved from"
        )
    result = []
    for saved, own in zip(saved_groups, groups, strict=True):
        kept = {k: v for k, v in own.items() if k in ("params", "prox") or callable(v)}
        unset = {key: False for key in optional if own.get(key)}
        result.append({**own, **unset, **deepcopy(storable(saved)), **kept})
        checks.saved_hyperparameters(result[-1], [*optimizer.defaults, *optional])
    return result
