"""The optimizer's side of `torch.amp.GradScaler`.

A scaler would skip `step` after an overflow, which leaves one player a stage behind the other.
Our optimizers therefore declare `_step_supports_amp_scaling` and are always called, with the
attributes `grad_scale` and `found_inf` set.
"""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .frameworks import calling_instance
from .sharding import local
from .types import Closure


def gradients(optimizer: Optimizer) -> list[Tensor]:
    return [p.grad for g in optimizer.param_groups for p in g["params"] if p.grad is not None]


def unscale(optimizer: Optimizer) -> bool:
    """Remove the loss scale from `.grad`, and return whether the gradients overflowed."""
    if getattr(optimizer, "found_inf", False):
        return True
    scale = getattr(optimizer, "grad_scale", None)
    if scale is not None:
        for gradient in gradients(optimizer):
            local(gradient).div_(scale.to(gradient.device, non_blocking=True).reshape(()))
    return False


def forget(optimizer: Optimizer) -> None:
    """Drop the scaler's attributes, which it leaves behind when `step` raises."""
    for name in ("grad_scale", "found_inf"):
        vars(optimizer).pop(name, None)


def evaluate(optimizer: Optimizer, closure: Closure) -> tuple[Any, bool]:
    """Call the closure; return its loss, and whether its gradients overflowed.

    Inside `scaler.step(optimizer, closure)` the attributes describe only the gradients from before
    the call. New ones go through the scaler itself, so that it learns of an overflow and so that
    the closure may call `unscale_` in order to clip.
    """
    scaler = calling_instance("GradScaler") if hasattr(optimizer, "found_inf") else None
    if scaler is None:
        with torch.enable_grad():
            loss = closure()
        with torch.no_grad():
            return loss, unscale(optimizer)

    record = scaler._per_optimizer_states[id(optimizer)]
    ready = type(record["stage"]).READY
    status, record["stage"] = record["stage"], ready
    before = [(gradient, gradient._version) for gradient in gradients(optimizer)]
    with torch.enable_grad():
        loss = closure()
    after = gradients(optimizer)
    if not after:
        return loss, False
    if [(id(g), version) for g, version in before] == [(id(g), g._version) for g in after]:
        record["stage"] = status
    if record["stage"] is ready:
        scaler.unscale_(optimizer)
    return loss, any(flag.item() for flag in record["found_inf_per_device"].values())
